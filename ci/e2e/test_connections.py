"""`logdisk clients`, `logdisk uri`, and how connections end: by eviction, by the peer's death, or by a stop."""

import itertools
import os
import re
import signal
import socket
import subprocess
from contextlib import ExitStack
from pathlib import Path

import nbd
import pytest

from helpers.credentials import make_psk
from helpers.disks import BLOCK, Serve, connected, refusal, restart
from helpers.export_names import assert_cut_off, clients, resumable, seated, why_refused
from helpers.harness import MIB, WAIT_SECONDS, Server, logdisk, run, wait_until
from helpers.network import CLIENT_ADDRESS, SERVER_ADDRESS, two_namespaces


def uri_of(image: Path) -> str:
    return logdisk("uri", image).stdout.strip()


def dial(stack: ExitStack, path: Path) -> socket.socket:
    wire = stack.enter_context(socket.socket(socket.AF_UNIX))
    wire.connect(str(path))
    wire.settimeout(WAIT_SECONDS)
    return wire


def read_to_end(wire: socket.socket) -> bytes:
    with wire.makefile("rb") as stream:
        return stream.read()


def test_clients_are_listed_and_one_is_evicted(server: Server) -> None:
    logdisk("snapshot", "create", server.image, "old")
    assert logdisk("clients", server.image).stdout == "no clients\n"
    plain = server.connect()
    plain.pwrite(b"x", 0)
    reader = server.connect("old")
    mounter = server.connect(seated(resumable(server), "claim"))
    wait_until(lambda: len(clients(server)) == 3, "the look at the description to end")
    me = f"process {os.getpid()}"
    assert re.fullmatch(rf"ID +ADDRESS +HOST +AGE +USE +EXPORT\n1 +{me} +- +\d+s +writing +live disk\n"
                        rf"2 +{me} +- +\d+s +reading +snapshot old\n4 +{me} +host1 +\d+s +mounted +live disk\n",
                        logdisk("clients", server.image).stdout)
    assert logdisk("clients", server.image, "--evict", 2).stdout == "evicted 2\n"
    assert_cut_off(reader)
    assert plain.pread(1, 0) == mounter.pread(1, 0) == b"x"
    assert "there is no client '2'" in refusal("clients", server.image, "--evict", 2)


@pytest.mark.parametrize("verb", ["attach", "claim"])
def test_an_evicted_attachment_stays_out(server: Server, verb: str) -> None:
    live = resumable(server)
    handle = server.connect(seated(live, verb))
    logdisk("clients", server.image, "--evict", clients(server)[-1]["id"])
    assert_cut_off(handle)
    assert "was evicted" in why_refused(server, seated(live, verb))
    server.connect(seated(live, "claim", 2, 2))


@pytest.mark.parametrize("served", [True, False], ids=["served", "offline"])
def test_a_holder_that_is_not_connected_is_listed_and_evicted(server: Server, served: bool) -> None:
    live = resumable(server)
    server.connect(seated(live, "claim"))
    restart(server) if served else server.stop()
    assert re.search("holder +not connected +host1 +- +mounted +live disk", logdisk("clients", server.image).stdout)
    logdisk("clients", server.image, "--evict", "holder")
    restart(server, kill=True)
    assert "evicted or released" in why_refused(server, seated(live, "resume"))
    assert "nobody has the disk mounted" in refusal("clients", server.image, "--evict", "holder")


def test_a_vanished_client_stops_blocking_a_deletion_and_a_rollback(image: Path, serve: Serve) -> None:
    for name in "kept", "old":
        logdisk("snapshot", "create", image, name)
    with two_namespaces() as network:
        server = serve(image, "--insecure", "peer-timeout=1s", listen=f"{SERVER_ADDRESS}:10809",
                       prefix=network.server_side)
        script = f"h.connect_uri('{server.uri}/old'); print(flush=True); input()"
        with subprocess.Popen([*network.client_side, "/usr/bin/python3", "-m", "nbd", "-c", script],
                              stdin=subprocess.PIPE, stdout=subprocess.PIPE) as client:
            try:
                assert client.stdout and client.stdout.readline()
                # This takes a second, so the client outlasts the timeout while it is idle but alive.
                assert "`logdisk clients`" in refusal("snapshot", "delete", image, "old")
                assert [each["address"] for each in clients(server)] == [CLIENT_ADDRESS]
                network.set_link("down")
                wait_until(lambda: not clients(server), "the client to be dropped", 20)
            finally:
                client.kill()
        logdisk("snapshot", "delete", image, "old")
        logdisk("snapshot", "rollback", image, "kept", "--force")


def test_a_silent_handshake_is_dropped_and_an_idle_client_is_not(image: Path, serve: Serve) -> None:
    server = serve(image, "peer-timeout=700ms")
    with connected(server) as idle, ExitStack() as stack:
        assert read_to_end(dial(stack, server.socket)).startswith(b"NBDMAGIC")
        idle.pread(1, 0)


@pytest.mark.parametrize("transport", ["unix", "tcp"])
def test_a_busy_client_gets_no_error_reply_from_a_stop(image: Path, serve: Serve, transport: str) -> None:
    with socket.create_server(("127.0.0.1", 0)) as held:
        server = serve(image, "stop-timeout=1h", held=held if transport == "tcp" else None)
        for _ in range(5):
            handle = server.connect()
            with pytest.raises(nbd.Error):
                for count in itertools.count():
                    if count == 50:
                        os.kill(server.pid, signal.SIGTERM)
                    handle.pwrite(bytes(BLOCK), 0)
            assert not handle.aio_is_ready(), "the server replied with an error"
            assert server.wait() == 0
            server.start()
    assert "error" not in server.log()


def test_a_stop_waits_for_no_idle_client(image: Path, serve: Serve) -> None:
    """Plain nbdkit has no stop-timeout. Connections that are made at once are the hardest to tell apart."""
    server = serve(image, nbdkit=True)
    idle = server.connect()
    with ExitStack() as stack:
        os.kill(server.pid, signal.SIGSTOP)
        wires = [dial(stack, server.socket) for _ in range(30)]
        os.kill(server.pid, signal.SIGCONT)
        assert all(wire.recv(8) == b"NBDMAGIC" for wire in wires)
        # One that came later must not share their fate.
        later = server.connect()
        logdisk("clients", image, "--evict", 2)
        assert_cut_off(later)
        for wire in wires:
            wire.setblocking(False)
            wire.recv(100)
            with pytest.raises(BlockingIOError):
                wire.recv(1)
        server.stop()
    assert_cut_off(idle)


def test_a_client_that_a_stop_cuts_off_waits_at_a_passed_socket(image: Path, folder: Path, serve: Serve) -> None:
    with socket.create_server(str(folder / "held"), family=socket.AF_UNIX) as held, ExitStack() as stack:
        server = serve(image, held=held, socket=folder / "held")
        first = dial(stack, server.socket)
        first.recv(1)
        os.kill(server.pid, signal.SIGTERM)
        read_to_end(first)
        second = dial(stack, server.socket)
        assert server.wait() == 0
        server.start()
        assert second.recv(8) == b"NBDMAGIC"


@pytest.mark.parametrize("nbdkit", [False, True])
def test_the_uri_lasts_until_a_rollback(image: Path, folder: Path, serve: Serve, nbdkit: bool) -> None:
    server = serve(image, nbdkit=nbdkit, socket=folder / "a &b%é")
    uri = uri_of(image)
    assert re.fullmatch(r"nbd\+unix:///@live-[0-9a-f]{16}\?socket=.*", uri)
    run("qemu-io", "-f", "raw", "-c", "write 0 4k", uri)
    logdisk("snapshot", "create", image, "old")
    restart(server, kill=True)
    assert uri_of(image) == uri and run("nbdinfo", "--size", uri).stdout == f"{64 * MIB}\n"
    logdisk("snapshot", "rollback", image, "old", "--force")
    assert run("nbdinfo", "--size", uri, check=False).returncode == 1 and uri_of(image) != uri


@pytest.mark.parametrize("listen, host", [("127.0.0.1", "127.0.0.1"), ("[::1]", "[::1]"), ("0.0.0.0", "localhost")])
def test_the_uri_of_a_tcp_server(image: Path, serve: Serve, listen: str, host: str) -> None:
    alone = ("unshare", "--net", "--uts", "sh", "-c", 'ip link set lo up && hostname localhost && exec "$@"', "sh")
    server = serve(image, "--insecure", listen=f"{listen}:7000", prefix=alone)
    uri = uri_of(image)
    assert uri.startswith(f"nbd://{host}:7000/@live-")
    for client in ("nbdinfo", "--size"), ("qemu-img", "info"):
        run("nsenter", f"--net=/proc/{server.pid}/ns/net", *client, uri)


def test_the_uri_of_a_passed_socket_with_tls(image: Path, folder: Path, serve: Serve) -> None:
    with socket.create_server(("127.0.0.1", 0)) as held:
        serve(image, "--tls-psk", make_psk(folder / "key"), held=held)
        printed = logdisk("uri", image)
        assert printed.stdout.startswith(f"nbds://127.0.0.1:{held.getsockname()[1]}/@live-") and "TLS" in printed.stderr
        run("nbdinfo", "--size", printed.stdout.strip().replace("//", "//alice@") + f"?tls-psk-file={folder / 'key'}")


def test_an_image_that_is_not_served_has_no_uri_and_no_clients(image: Path) -> None:
    assert "is not served" in refusal("uri", image)
    assert logdisk("clients", image).stdout == "no clients\n"
