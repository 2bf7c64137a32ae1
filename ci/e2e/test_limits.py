"""Many clients and many errors: the server's memory, its limits and its log."""

import errno
import os
import re
import signal
import socket
from contextlib import ExitStack
from pathlib import Path

import nbd
import pytest

from helpers.disks import BLOCK, Serve, assert_same, connected, create, fails_with, noise, put
from helpers.harness import MIB, WAIT_SECONDS, Argument, Server, run, wait_until
from helpers.host import as_user, hand_over


def resident_bytes(server: Server) -> int:
    return int(Path(f"/proc/{server.pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


def knock(server: Server, stack: ExitStack) -> bool:
    """Connects without answering the greeting, until `stack` ends. Returns whether there was a greeting."""
    client = stack.enter_context(socket.socket(socket.AF_UNIX))
    client.settimeout(WAIT_SECONDS)
    client.connect(str(server.socket))
    return client.recv(8) == b"NBDMAGIC"


def has_room(server: Server) -> bool:
    with ExitStack() as stack:
        return knock(server, stack)


def assert_counted(log: str, text: str, total: int) -> None:
    """Few lines have `text`, and they account for all of the messages."""
    lines = [line for line in log.splitlines() if text in line]
    counts = [int(found[1]) if (found := re.search(r"left out (\d+) more", line)) else 1 for line in lines]
    assert sum(counts) == total and len(lines) < 20, log


@pytest.mark.parametrize("count, length", [(60, MIB), (12, 6 * MIB)])
def test_memory_goes_back_when_clients_leave(image: Path, serve: Serve, count: int, length: int) -> None:
    server = serve(image, "cache=1M")
    data = noise(MIB) * (length // MIB)
    with connected(server) as handle:
        handle.pwrite(data, 0, nbd.CMD_FLAG_FUA)
    # Twice, since malloc by itself keeps more once it has seen large blocks freed.
    for _ in range(2):
        clients = [server.connect() for _ in range(count)]
        for client in clients:
            assert client.pread(length, 0) == data
        assert resident_bytes(server) > 80 * MIB
        for client in clients:
            client.shutdown()
        wait_until(lambda: resident_bytes(server) < 56 * MIB, "the memory to go back")


def test_max_clients_counts_unfinished_handshakes(image: Path, serve: Serve) -> None:
    server = serve(image, "max-clients=3")
    with connected(server) as handle, ExitStack() as stack:
        assert [knock(server, stack) for _ in range(102)] == [True] * 2 + [False] * 100
        assert server.status()["clients"] == 1
        handle.pwrite(b"x", 0)
        assert server.log().count("a client was refused, since 3 are connected") == 10
        assert "max-clients=" in server.log()
    wait_until(lambda: has_room(server), "the seats to come free")


@pytest.mark.parametrize("limit, name", [
    ("--nofile=64", "open files"), ("--nproc=40", "threads"), (f"--as={1100 * MIB}", "address space"),
])
def test_clients_beyond_the_process_limits(folder: Path, serve: Serve, limit: str, name: str) -> None:
    # Threads are counted by user, so this one must have no others.
    user = 2_000_000 + os.getpid()
    command = hand_over(folder, user)
    image = create(folder, "16M")
    os.chown(image, user, user)
    prefix: list[Argument] = ["prlimit", limit, *as_user(user)]
    server = serve(image, "cache=16M", prefix=prefix, command=command)
    with connected(server) as handle, ExitStack() as stack:
        assert 4 < sum(knock(server, stack) for _ in range(100)) < 64
        run(command, "snapshot", "create", image, "full")
        assert server.status()["snapshots"] == 1
        handle.pwrite(noise(8 * MIB), 0, nbd.CMD_FLAG_FUA)
        assert_same(b"".join(handle.pread(MIB, i * MIB) for i in range(8)), noise(8 * MIB))
        lines = server.log().splitlines()
        assert 0 < len(lines) < 30 and f"raise the limit on {name}" in lines[0]
    wait_until(lambda: has_room(server), "the seats to come free")
    server.stop()


def test_the_soft_limit_on_open_files_is_raised(image: Path, serve: Serve) -> None:
    server = serve(image, prefix=["prlimit", "--nofile=64:1024"])
    with ExitStack() as stack:
        assert all(knock(server, stack) for _ in range(100))


def test_a_flood_is_counted_and_hides_nothing_else(image: Path, folder: Path, serve: Serve, shim: Path) -> None:
    (folder / "no-uring").touch()
    server = serve(image, env={"LD_PRELOAD": str(shim), "FAULTY_IO": str(folder)})
    put(server, noise(MIB))
    for number in range(300):
        with pytest.raises(nbd.Error):
            server.connect("it's " + "".join(chr(ord("a") + int(digit)) for digit in str(number)))
    with connected(server) as handle:
        (folder / "bad-read").touch()
        for number in range(100):
            with fails_with(errno.EIO):
                handle.pread(BLOCK, 2 * number * BLOCK)
        (folder / "bad-read").unlink()
        (folder / "bad-write").touch()
        with fails_with(errno.EIO):
            handle.pwrite(b"x" * BLOCK, 0, nbd.CMD_FLAG_FUA)
    assert "the disk takes no more writes" in server.log()
    os.kill(server.pid, signal.SIGTERM)
    server.wait()
    assert_counted(server.log(), "there is no snapshot", 300)
    assert_counted(server.log(), "cannot be read at all", 100)
    assert len(server.log().splitlines()) < 50


def test_nbdkits_own_messages_cannot_flood(server: Server) -> None:
    with connected(server) as handle:
        handle.set_strict_mode(0)
        for number in range(300):
            with fails_with(errno.EINVAL):
                handle.pread(BLOCK, 64 * MIB + number)
    server.stop()
    assert_counted(server.log(), "out of range", 300)


def test_debug_messages_are_not_limited(image: Path, serve: Serve) -> None:
    server = serve(image, "--verbose")
    with connected(server) as handle:
        for number in range(50):
            handle.pread(1, number)
    assert server.log().count("pread count=1 ") == 50


def test_a_limit_that_leaves_no_room_for_clients_gets_a_warning(image: Path, serve: Serve) -> None:
    assert "(ulimit -v or -d) is too low" in serve(image, prefix=["prlimit", f"--as={500 * MIB}"]).log()


def test_the_cache_does_not_grow_for_blocks_that_replace_others(image: Path, serve: Serve) -> None:
    server = serve(image, "parallel=off")  # Each further thread would add buffers of its own.
    data = noise(4 * MIB)
    with connected(server) as handle:
        for round_number in range(30):
            handle.pwrite(data, 0, nbd.CMD_FLAG_FUA)
            for offset in reversed(range(0, len(data), MIB // 4)):
                handle.pread(MIB // 4, offset)
            if round_number == 9:
                early = resident_bytes(server)
        assert server.status()["cache_used_bytes"] >= len(data)
        assert resident_bytes(server) < early + 40 * MIB
