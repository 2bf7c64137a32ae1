"""The names by which clients resume: tokens, claims, and connections that were given up."""

import os
import signal
import socket
import struct
import time
from contextlib import suppress
from pathlib import Path

import nbd
import pytest

from helpers.disks import BLOCK, Serve, connected, contents, create, refusal, restart
from helpers.export_names import assert_cut_off, clients, describe, resumable, seated, why_refused
from helpers.harness import MIB, WAIT_SECONDS, Server, logdisk, run, wait_until
from helpers.interruptions import halt


@pytest.fixture
def live(server: Server) -> str:
    return resumable(server)


@pytest.mark.parametrize("verb", [None, "attach", "claim"])
def test_a_write_held_back_on_an_abandoned_connection_is_never_applied(server: Server, live: str,
                                                                       verb: str | None) -> None:
    name = seated(live, verb) if verb else live
    abandoned = server.connect(name)
    request = struct.pack(">IHHQQI", 0x25609513, 0, 1, 7, 0, BLOCK) + b"o" * BLOCK
    with socket.fromfd(abandoned.aio_get_fd(), socket.AF_UNIX, socket.SOCK_STREAM) as wire:
        wire.settimeout(WAIT_SECONDS)
        wire.sendall(request[:-1])
        with connected(server, name) as successor:
            successor.pwrite(b"n" * BLOCK, 0)
        with suppress(ConnectionError):
            wire.sendall(request[-1:])
            assert wire.recv(16) == b"", "the abandoned connection got a reply"
    assert contents(server)[:BLOCK] == b"n" * BLOCK
    assert server.log() == ""


@pytest.mark.parametrize("tcp", [False, True])
def test_a_write_to_a_paused_server_is_dropped_if_its_client_has_given_up(image: Path, serve: Serve,
                                                                          tcp: bool) -> None:
    with socket.create_server(("127.0.0.1", 0)) as held:
        server = serve(image, held=held if tcp else None)
    handle = server.connect()
    handle.pwrite(b"a" * BLOCK, 0)
    halt(server, signal.SIGSTOP)
    time.sleep(0.2)
    handle.aio_pwrite(nbd.Buffer.from_bytearray(bytearray(b"o" * BLOCK)), 0)
    with socket.socket(fileno=os.dup(handle.aio_get_fd())) as wire:
        wire.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    del handle
    os.kill(server.pid, signal.SIGCONT)
    wait_until(lambda: not clients(server), "the connection to end")
    assert contents(server)[:BLOCK] == b"a" * BLOCK


def test_writes_queued_on_an_abandoned_connection_are_dropped(image: Path, folder: Path, serve: Serve) -> None:
    """The filter holds the first of them inside nbdkit, and the others wait in the socket's buffer."""
    server = serve(image, "delay-zero=300ms", f"logfile={folder / 'requests'}", filters=["log", "delay"])
    live = resumable(server)
    abandoned = server.connect(seated(live, "claim"))
    for _ in range(3):
        abandoned.aio_zero(BLOCK, 0)
    wait_until(lambda: " Zero " in (folder / "requests").read_text(), "nbdkit to read the first request")
    with connected(server, seated(live, "resume")) as successor:
        successor.pwrite(b"n" * BLOCK, 0)
        wait_until(lambda: "...Zero " in (folder / "requests").read_text(), "the held request to end")
        assert successor.pread(BLOCK, 0) == b"n" * BLOCK


def test_a_claim_survives_a_kill_and_names_its_holder(server: Server, live: str) -> None:
    assert not server.connect(seated(live, "claim")).can_multi_conn()
    restart(server, kill=True)
    assert "mounted on host1, which is not connected" in why_refused(server, seated(live, "claim", 2, 2))
    assert "mounted on    host1, which is not connected" in logdisk("status", server.image).stdout
    with connected(server, seated(live, "resume")):
        assert (server.status()["mounted_by"], server.status()["mount_connected"]) == ("host1", True)
    server.connect(seated(live, "release")).shutdown()
    restart(server, kill=True)
    assert server.status()["mounted_by"] is None


def test_a_takeover_fences_everyone_for_good(server: Server, live: str) -> None:
    others = [server.connect(name) for name in ("", live, seated(live, "claim"))]
    renewed = resumable(server, seated(live, "takeover", 2, 2))
    for handle in others:
        assert_cut_off(handle)
    restart(server, kill=True)
    for name in live, seated(live, "resume"):
        assert "took the disk over, and it is now mounted on host2" in why_refused(server, name)
    server.connect(seated(renewed, "resume", 2, 2)).pwrite(b"x", 0)


def test_a_refusal_does_not_make_an_older_copy_current(server: Server, live: str, folder: Path) -> None:
    server.stop()
    run("cp", server.image, folder / "copy")
    with connected(server.start(), live) as handle:
        handle.pwrite(b"x", 0)
    server.stop()
    run("cp", folder / "copy", server.image)
    for _ in range(2):
        assert "replaced by a copy" in why_refused(server.start(), live)
        server.kill()


def test_a_resize_makes_only_the_client_commands_reconnect(server: Server, live: str) -> None:
    ours, other = server.connect(seated(live, "claim")), server.connect(live)
    logdisk("resize", server.image, "--store-size", "+8M")
    ours.pread(1, 0)
    logdisk("resize", server.image, "--size", "65M")
    assert_cut_off(ours)
    other.pread(1, 0)
    assert server.connect(seated(live, "resume")).get_size() == 65 * MIB


def test_a_point_is_resumed_until_it_is_gone(server: Server) -> None:
    logdisk("snapshot", "create", server.image, "old")
    point = resumable(server, "@-0s")
    assert describe(server, "old") == f"resume as {point}"
    restart(server)
    with connected(server, point) as handle:
        assert handle.is_read_only()
    logdisk("snapshot", "delete", server.image, "old")
    assert "is gone" in why_refused(server, point)


def test_a_read_only_server_ignores_claims(image: Path, serve: Serve) -> None:
    server = serve(image, "--read-only")
    live = resumable(server)
    handles = [server.connect(seated(live, verb, seat, seat))
               for seat, verb in enumerate(("claim", "claim", "takeover", "resume"), 1)]
    assert all(handle.pread(1, 0) == b"\0" for handle in handles)
    assert resumable(server) == live and not any(client["mounted"] for client in clients(server))


def test_a_reader_of_a_read_only_server_resumes_only_while_nobody_could_write(image: Path, serve: Serve) -> None:
    reader = serve(image, "--read-only")
    frozen = resumable(reader)
    restart(reader)
    reader.connect(frozen).shutdown()
    reader.stop()
    writer = serve(image)
    assert "served for writing" in why_refused(writer, frozen)
    writer.connect().pwrite(b"changed", 0)
    writer.stop()
    assert "served for writing" in why_refused(reader.start(), frozen)


def test_why_is_read_only(server: Server, live: str) -> None:
    assert describe(server, f"@why{live}") == "accepted"
    with connected(server, f"@why{live}") as handle:
        assert handle.is_read_only()
        handle.flush()


def test_malformed_names_are_refused(server: Server, live: str) -> None:
    one = f"{1:016x}"
    for name in ("@live-", live[:-1], live + "0", "@live-" + "A" * 16, "@live--" + one[1:], live + "/", "@point-",
                 f"@point-{one}/", f"{live}/claim/{one}/{one}", seated(live, "mount"), seated(live, "claim", 0),
                 seated(live, "claim", 1, 0), seated(live, "claim") + "/", seated(live, "claim") + "\n",
                 f"{live}/claim/{one}/{one}/", f"{live}/claim/{one}/{one}/{'h' * 64}", live + "/" * 4000):
        assert "is malformed" in why_refused(server, name), name
    server.connect(f"{live}/claim/{one}/{one}/{'h' * 63}")
    assert server.status()["mounted_by"] == "h" * 63


def test_a_backup_knows_its_source_and_a_disk_in_use(server: Server, live: str, folder: Path) -> None:
    uri = logdisk("uri", server.image).stdout.strip()
    assert "own export" in refusal("backup", server.image, uri)
    server.connect(seated(live, "claim")).shutdown()
    assert "; also open by host1 (" in describe(server, live)
    server.connect(seated(live, "release")).shutdown()
    wait_until(lambda: not clients(server), "the clients to leave")
    logdisk("backup", create(folder, "1M", name="source.img"), uri)
