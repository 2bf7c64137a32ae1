"""Mounts by the nbd driver while their server comes and goes.

The cases that mostly wait run in the background of the others, each with a server and a device of its own.
"""

import os
import select
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pytest

from helpers.client import Client, connected_nbd_devices, mounted_device
from helpers.disks import BLOCK
from helpers.export_names import clients
from helpers.harness import MIB, WAIT_SECONDS, Server, logdisk, run, wait_until
from helpers.interruptions import be_refused_after_a_power_cut, halt, mount_new, outlive_kills_and_restarts
from helpers.network import SERVER_ADDRESS, linked_to

# Longer than any timeout of the kernel's driver or of ours.
LONG_SECONDS = 35


def start_server(stack: ExitStack, client: Client, *args: str, **options: Any) -> Server:
    logdisk("create", client.folder / "disk", "--size", "32M")
    server = Server(client.folder / "disk", *args, **options)
    stack.callback(server.kill)
    return server.start()


def put(path: Path, text: bytes) -> None:
    with open(os.open(path, os.O_WRONLY | os.O_CREAT), "wb", 0) as file:
        file.write(text.ljust(BLOCK))
        os.fsync(file.fileno())


def get(path: Path) -> str:
    return run("dd", f"if={path}", "iflag=direct", f"bs={BLOCK}", "count=1", "status=none").stdout.strip()


def overwrite_during(path: Path, begin: Callable[[], object], end: Callable[[], object]) -> None:
    """The first write is held up. If a copy of it arrived late, it would undo the second."""
    put(path, b"first")
    with ThreadPoolExecutor(1) as pool:
        begin()
        writes = pool.submit(lambda: (put(path, b"OLD"), put(path, b"NEW")))
        time.sleep(LONG_SECONDS)
        waited = not writes.done()
        end()
        writes.result()
    assert waited


def outage(stack: ExitStack, client: Client) -> None:
    """Beside the mount is a disk of a foreign server, which lasts as long as its first connection."""
    network = stack.enter_context(linked_to(os.getpid()))
    server = start_server(stack, client, "--insecure", listen=f"{SERVER_ADDRESS}:10809", prefix=network.server_side)
    foreign = stack.enter_context(subprocess.Popen([*network.server_side, "nbdkit", "-f", "-p", "1", "memory", "1M"]))
    stack.callback(foreign.kill)
    path = mount_new(client, server.uri, "nbd")
    with client.attached(f"nbd://{SERVER_ADDRESS}:1", "--wait", 60) as device, ThreadPoolExecutor(1) as pool:
        def cut() -> None:
            run("tc", "qdisc", "add", "dev", "client", "root", "netem", "loss", "100%")
            pool.submit(put, device, b"foreign")

        overwrite_during(path / "file", cut, lambda: run("tc", "qdisc", "del", "dev", "client", "root"))
        pool.shutdown()
        assert get(device) == "foreign"
        foreign.kill()
        with pytest.raises(OSError):
            put(device, b"never")
    wait_until(lambda: len(run("ss", "-Htn", "exclude", "time-wait", "dport", "10809").stdout.splitlines()) == 1,
               "TCP to be done with the abandoned connections")
    assert get(path / "file") == "NEW"
    assert "lost" not in client("umount", path).stderr


def pause(stack: ExitStack, client: Client, method: str) -> None:
    server = start_server(stack, client)
    path = mount_new(client, server.uri, method)
    overwrite_during(path / "file", lambda: halt(server, signal.SIGSTOP),
                     lambda: os.kill(server.pid, signal.SIGCONT))
    assert "lost" not in client("umount", path).stderr
    disk = server.connect().pread(32 * MIB, 0)
    assert b"NEW".ljust(BLOCK) in disk and b"OLD".ljust(BLOCK) not in disk


def kill_helper(client: Client, number: int = signal.SIGKILL) -> None:
    [process] = client.records.glob("*/link.process")
    pid = int(process.read_text().split()[0])
    with open(os.pidfd_open(pid)) as ending:
        os.kill(pid, number)
        assert select.select([ending], [], [], WAIT_SECONDS)[0], "the helper does not end"


def give_up(stack: ExitStack, client: Client, number: int, cause: str, helper: bool = True) -> None:
    server = start_server(stack, client)
    path = mount_new(client, server.uri, "nbd")
    if not helper:
        kill_helper(client)
    halt(server, number)
    with subprocess.Popen(["dd", "if=/dev/zero", f"of={path}/file", "count=1", "conv=fsync", "status=none"]) as writer:
        wait_until(lambda: Path(f"/proc/{writer.pid}/stat").read_text().split()[2] == "D", "the writer to wait")
        assert f"may be lost: the server {cause}" in client("umount", path).stderr
    assert writer.returncode != 0


def slow_server(stack: ExitStack, client: Client) -> None:
    """TCP's window stays shut for longer than a dead link is given."""
    held = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
    held.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, BLOCK)
    server = start_server(stack, client, held=held)
    with client.attached(server.uri, "--patience", "4m") as device, ThreadPoolExecutor(1) as pool:
        [before] = clients(server)
        halt(server, signal.SIGSTOP)
        writing = pool.submit(put, device, bytes(MIB))
        time.sleep(LONG_SECONDS)
        os.kill(server.pid, signal.SIGCONT)
        writing.result()
        assert [listed["id"] for listed in clients(server)] == [before["id"]]


def lazy_unmount(stack: ExitStack, client: Client) -> None:
    server = start_server(stack, client)
    path = mount_new(client, server.uri, "nbd")
    with (path / "file").open("w") as file:
        run("umount", "--lazy", path)
        assert "detached lazily" in client.refused("umount", path)
        file.write("kept")
    assert "lost" not in client("umount", path).stderr
    with client.mounted(server.uri) as path:
        assert (path / "file").read_text() == "kept"


def open_device(stack: ExitStack, client: Client) -> None:
    server = start_server(stack, client)
    with client.attached(server.uri) as device, device.open("r+b") as disk:
        assert f"process {os.getpid()}" in client.refused("detach", device)
        disk.write(b"kept")
    assert server.connect().pread(4, 0) == b"kept"


LONG_CASES: dict[str, Callable[[ExitStack, Client], None]] = {
    "an outage does not revert a file": outage,
    "a pause of the server does not revert a file": lambda *given: pause(*given, "nbd"),
    "nor does it with the loop method": lambda *given: pause(*given, "loop"),
    "a slow server keeps its connection": slow_server,
    "umount refuses a file system that is still in use": lazy_unmount,
    "detach refuses a device that is open": open_device,
    "umount gives up on a server that is gone": lambda *given: give_up(*given, signal.SIGKILL, "was gone"),
    "umount gives up on a paused server": lambda *given: give_up(*given, signal.SIGSTOP, "did not answer"),
    "umount needs neither server nor helper": lambda *given: give_up(*given, signal.SIGKILL, "is gone", helper=False),
}


@pytest.fixture(scope="module", autouse=True)
def long_cases() -> Iterator[dict[str, "Future[None]"]]:
    def run_case(number: int, case: Callable[[ExitStack, Client], None]) -> None:
        client = Client(Path(f"/scratch/long-{number}"))
        client.folder.mkdir()
        with ExitStack() as stack:
            case(stack, client)
        assert not client.leftovers()

    with ThreadPoolExecutor(len(LONG_CASES)) as pool:
        yield {name: pool.submit(run_case, number, case) for number, (name, case) in enumerate(LONG_CASES.items())}
    assert not connected_nbd_devices()


def test_mount_outlives_twenty_kills_and_twenty_restarts(server: Server, client: Client) -> None:
    outlive_kills_and_restarts(client, server, "nbd")


def test_mount_is_refused_after_a_power_cut(server: Server, client: Client) -> None:
    be_refused_after_a_power_cut(client, server, "nbd")


def test_mounted_file_system_grows(server: Server, client: Client) -> None:
    path = mount_new(client, server.uri, "nbd")
    device = mounted_device(path)
    logdisk("resize", server.image, "--size", "256M")
    wait_until(lambda: int(Path("/sys/block", Path(device).name, "size").read_text()) * 512 == 256 * MIB, "growth")
    run("resize2fs", device)
    assert os.statvfs(path).f_blocks * BLOCK > 200 * MIB
    client("umount", path)


def test_patience_bounds_a_stalled_flush_and_the_device_stays_failed(server: Server, client: Client) -> None:
    device = Path(client("attach", "--patience", "3s", server.uri).stdout.strip())
    with device.open("r+b", buffering=0) as disk:
        halt(server, signal.SIGSTOP)
        with pytest.raises(OSError):
            os.fsync(disk.fileno())
    os.kill(server.pid, signal.SIGCONT)
    with pytest.raises(OSError, match="Input/output"):
        put(device, b"too late")
    assert "did not answer" in client("detach", device).stderr


def test_data_does_not_pass_through_the_helper(server: Server, client: Client) -> None:
    with client.attached(server.uri) as device:
        kill_helper(client)
        put(device, b"no relay")
    wait_until(lambda: server.status()["clients"] == 0, "the driver to disconnect")


@pytest.mark.parametrize("server_first", [False, True])
def test_after_a_shutdowns_sigterm_io_no_longer_waits(server: Server, client: Client, server_first: bool) -> None:
    device = Path(client("attach", server.uri).stdout.strip())
    if server_first:
        server.kill()
    kill_helper(client, signal.SIGTERM)
    if not server_first:
        put(device, b"still works")
        server.kill()
    with pytest.raises(OSError):
        put(device, b"never")
    server.start()
    client("detach", device)


@pytest.mark.parametrize("name", LONG_CASES)
def test_long_case(name: str, long_cases: dict[str, "Future[None]"]) -> None:
    long_cases[name].result()
