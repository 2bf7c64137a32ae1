"""Many requests in flight on one connection, under both of nbdkit's thread models."""

import errno
import os
import random
import socket
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import pytest

from helpers.damage import flip_bit_in
from helpers.disks import BLOCK, Serve, assert_same, contents, create, fill, refusal
from helpers.harness import MIB, WAIT_SECONDS, Server, wait_until

READ, WRITE, FLUSH, TRIM = 0, 1, 3, 4
SIZE = 16 * MIB
# The command, the offset, and a length or a write's data.
Request = tuple[int, int, int | bytes]


@contextmanager
def wire_to(server: Server) -> Iterator[socket.socket]:
    """A connection past its handshake, which sends as many requests at once as a test likes."""
    with socket.socket(socket.AF_UNIX) as wire:
        wire.connect(str(server.socket))
        receive(wire, 18)
        fixed_and_no_zeroes, export_name = 3, 1
        wire.sendall(struct.pack(">I8sII", fixed_and_no_zeroes, b"IHAVEOPT", export_name, 0))
        receive(wire, 10)
        yield wire


def receive(wire: socket.socket, length: int) -> bytes:
    wire.settimeout(WAIT_SECONDS)
    with wire.makefile("rb", 0) as stream:
        data = b""
        while len(data) < length:
            piece = stream.read(length - len(data))
            assert piece, "the server hung up"
            data += piece
    return data


def encode(requests: Sequence[Request]) -> bytes:
    return b"".join(
        struct.pack(">IHHQQI", 0x25609513, 0, command, cookie, offset, what if isinstance(what, int) else len(what))
        + (b"" if isinstance(what, int) else what) for cookie, (command, offset, what) in enumerate(requests))


def exchange(wire: socket.socket, requests: Sequence[Request]) -> list[bytes | int]:
    """Returns for each request a read's data, or else the error number."""
    wire.sendall(encode(requests))
    replies: dict[int, bytes | int] = {}
    for _ in requests:
        _, error, cookie = struct.unpack(">IIQ", receive(wire, 16))
        command, _, what = requests[cookie]
        replies[cookie] = receive(wire, what) if command == READ and error == 0 and isinstance(what, int) else error
    return [replies[cookie] for cookie in range(len(requests))]


def random_reads(rng: random.Random, count: int) -> list[Request]:
    return [(READ, rng.randrange(SIZE // BLOCK) * BLOCK, BLOCK) for _ in range(count)]


@pytest.fixture
def cold(folder: Path, serve: Serve) -> tuple[Path, bytearray]:
    """A full image that is not served, and its contents."""
    server = serve(create(folder, SIZE))
    model = fill(server)
    server.stop()
    return server.image, model


def test_reads_that_begin_early_see_the_writes_before_them(cold: tuple[Path, bytearray], serve: Serve) -> None:
    image, model = cold
    server = serve(image, "parallel=off", "cache=1M")
    rng = random.Random(0)
    with wire_to(server) as wire:
        for _ in range(100):
            requests: list[Request] = []
            expected: list[bytes | int] = []
            spots = [rng.randrange(SIZE - 4 * BLOCK) for _ in range(12)]
            for command in rng.choices([READ, WRITE, TRIM, FLUSH], [30, 8, 2, 1], k=32):
                offset, length = (0, 0) if command == FLUSH else (rng.choice(spots), rng.randint(1, 2 * BLOCK))
                # Data that looks like requests must not be taken for any.
                data = (encode(random_reads(rng, 4)) * BLOCK)[:length] if command == WRITE else bytes(length)
                requests.append((command, offset, data if command == WRITE else length))
                expected.append(bytes(model[offset:offset + length]) if command == READ else 0)
                if command != READ:
                    model[offset:offset + length] = data
            assert exchange(wire, requests) == expected
    assert server.status()["early_reads"] > 100
    assert_same(contents(server), model)


@pytest.mark.parametrize("parallel", ["off", "on"])
def test_a_bad_read_among_many_fails_alone(cold: tuple[Path, bytearray], serve: Serve, parallel: str) -> None:
    image, model = cold
    flip_bit_in(image, model[:BLOCK])
    server = serve(image, f"parallel={parallel}")
    good = [(READ, offset, BLOCK) for offset in range(SIZE - MIB, 0, -MIB)]
    bad = [(READ, 0, BLOCK), (READ, SIZE, BLOCK), (READ, 2**64 - 1, 2), (READ, MIB, 0), (READ, 0, 2**32 - 1)]
    with wire_to(server) as wire:
        replies = exchange(wire, [*good[:5], *bad, *good[5:]])
    assert replies[5:10] == [errno.EIO, *[errno.EINVAL] * 4]
    assert replies[:5] + replies[10:] == [model[offset:offset + BLOCK] for _, offset, _ in good]
    status = server.status()
    assert (status["bad_blocks"], status["parallel"]) == (1, parallel == "on")


def test_clients_that_die_with_reads_in_flight_leave_nothing(cold: tuple[Path, bytearray], serve: Serve) -> None:
    """With parallel=on, this aborts Debian 12's nbdkit."""
    server = serve(cold[0], "cache=1M")
    rng = random.Random(0)

    def descriptors() -> int:
        """Idle rings are kept for reuse, up to sixteen."""
        return len(os.listdir(f"/proc/{server.pid}/fd"))

    before = descriptors()
    for _ in range(60):
        with wire_to(server) as wire:
            wire.sendall(encode(random_reads(rng, 200)))
            receive(wire, rng.randrange(1, 20 * BLOCK))
    wait_until(lambda: server.status()["clients"] == 0 and descriptors() <= before + 16, "the connections to end")
    assert_same(contents(server), cold[1])


def test_nothing_begins_early_behind_a_filter(cold: tuple[Path, bytearray], serve: Serve) -> None:
    image, model = cold
    server = serve(image, "parallel=off", "offset=4096", filters=["offset"])
    requests = [(READ, offset, BLOCK) for offset in range(SIZE - MIB, 0, -MIB)]
    with wire_to(server) as wire:
        assert exchange(wire, requests) == [model[offset + BLOCK:offset + 2 * BLOCK] for _, offset, _ in requests]
    assert server.status()["early_reads"] == 0


def test_reads_work_without_io_uring(cold: tuple[Path, bytearray], folder: Path, serve: Serve, shim: Path) -> None:
    image, model = cold
    (folder / "no-uring").touch()
    server = serve(image, "parallel=off", nbdkit=True, env={"LD_PRELOAD": str(shim), "FAULTY_IO": str(folder)})
    requests = random_reads(random.Random(0), 64)
    with wire_to(server) as wire:
        assert exchange(wire, requests) == [model[offset:offset + BLOCK] for _, offset, _ in requests]


@pytest.mark.parametrize("newer, choice, parallel, warns", [
    (False, "auto", False, False), (False, "on", True, True), (True, "auto", True, False), (True, "off", False, False)])
def test_the_thread_model_follows_the_running_nbdkit(image: Path, serve: Serve, newer_nbdkit: dict[str, str],
                                                     newer: bool, choice: str, parallel: bool, warns: bool) -> None:
    server = serve(image, f"parallel={choice}", env=newer_nbdkit if newer else None)
    before = len(os.listdir(f"/proc/{server.pid}/task"))
    with wire_to(server) as wire:
        exchange(wire, [(FLUSH, 0, 0)])
        if parallel:
            wait_until(lambda: len(os.listdir(f"/proc/{server.pid}/task")) >= before + 16, "nbdkit's workers")
        else:
            assert len(os.listdir(f"/proc/{server.pid}/task")) < before + 8
    assert server.status()["parallel"] == parallel
    assert ("may abort" in server.log()) == warns


def test_an_unknown_thread_model_is_refused(image: Path, folder: Path) -> None:
    assert "use auto, on or off" in refusal("serve", image, "--socket", folder / "socket", "parallel=yes")
