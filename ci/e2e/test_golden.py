"""Holds the code, and docs/format.md, to an image of each released format version.

A golden image is never made again. For a new version, run this file to add one.
"""

import lzma
import random
import struct
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import pytest

from harness import MIB, Server, logdisk

BLOCK, BLOCKS = 4096, 1024
GOLDEN = Path(__file__).with_name("golden")


def history() -> Iterator[tuple[int, bytes] | str]:
    """Writes, and the names of snapshots. The image's checkpoint is at `checkpoint`; the rest is its log's tail."""
    chooser = random.Random(1)
    for writes, name in (6000, "first"), (300, "checkpoint"), (200, "in the tail, with a long näme"), (200, ""):
        for _ in range(writes):
            tag = chooser.getrandbits(32)
            yield chooser.getrandbits(10), struct.pack("<I", tag if tag % 8 else 0) * (BLOCK // 4)
        yield name


def make(path: Path) -> None:
    with tempfile.TemporaryDirectory(dir="/var/tmp") as folder:
        image = Path(folder, "disk.img")
        logdisk("create", image, "--size", BLOCK * BLOCKS, "--store-size", "20M", "--segment-size", "256K")
        server = Server(image, "fill-holes=off").start()
        handle = server.connect()
        for step in history():
            if isinstance(step, tuple):
                handle.pwrite(step[1], step[0] * BLOCK)
            elif step:
                logdisk("snapshot", "create", image, step)
            if step == "checkpoint":
                server.stop()
                handle = server.start().connect()
        handle.flush()
        server.kill()
        path.write_bytes(lzma.compress(image.read_bytes()))


@pytest.fixture
def golden(folder: Path) -> Path:
    path = folder / "golden.img"
    path.write_bytes(lzma.decompress((GOLDEN / "version-1.img.xz").read_bytes()))
    return path


def expected_exports() -> dict[str, bytes]:
    disk, exports = bytearray(BLOCK * BLOCKS), {}
    for step in history():
        if isinstance(step, tuple):
            disk[step[0] * BLOCK:(step[0] + 1) * BLOCK] = step[1]
        else:
            exports[step] = bytes(disk)
    return exports


def crc32c(data: bytes) -> int:
    value = 0xFFFFFFFF
    for byte in data:
        value ^= byte
        for _ in range(8):
            value = value >> 1 ^ (0x82F63B78 if value & 1 else 0)
    return value ^ 0xFFFFFFFF


def test_version_1_opens_whole_and_takes_writes(golden: Path, serve: Callable[..., Server]) -> None:
    logdisk("check", golden)
    server = serve(golden)
    for name, contents in expected_exports().items():
        assert server.connect(name).pread(len(contents), 0) == contents, name
    server.connect().pwrite(b"x" * MIB, 0)
    server.stop()
    logdisk("check", golden)


def test_the_documented_offsets_lead_to_the_data(golden: Path) -> None:
    image = golden.read_bytes()

    def block(place: int) -> bytes:
        return image[place * BLOCK:(place + 1) * BLOCK]

    def sealed(place: int, magic: bytes) -> bytes:
        assert struct.unpack_from("<8sII", block(place)) == (magic, crc32c(block(place)[12:]), 1)
        return block(place)

    assert struct.unpack_from("<QQII", sealed(32, b"LOGDISK\n"), 24) == (0, 0, BLOCK, 64)
    root = sealed(16, b"LD-ROOT\n")
    assert root == block(48) == block(64)
    assert struct.unpack_from("<Q", root, 32) + struct.unpack_from("<I", root, 104) == (BLOCKS, 2)

    page, offset = root, 80
    for level in 4, 3, 2, 1, 0:
        place, checksum = struct.unpack_from("<QI", page, offset)
        page, offset = block(place), 0
        assert checksum == crc32c(struct.pack("<II", level, 0) + page)
    place, checksum = struct.unpack_from("<QI", page, 16)
    assert block(place) == expected_exports()["checkpoint"][BLOCK:2 * BLOCK]
    assert checksum == crc32c(block(place))

    # The record after the checkpoint shows that the tail is still to be replayed.
    summary = sealed(struct.unpack_from("<Q", root, 48)[0], b"LD-LOG \n")
    assert summary[24:48] == root[48:72]
    steps = list(history())
    kind, flags, _, checksum, lba, place = struct.unpack_from("<BBHIQQ", summary, 88)
    assert (kind, flags, checksum) == (1, 3, crc32c(block(place)))
    assert (lba, block(place)) == steps[steps.index("checkpoint") + 1]


if __name__ == "__main__":
    make(Path(sys.argv[1]))
