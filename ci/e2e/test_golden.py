"""Holds the code, and docs/format.md, to an image of each released format version.

A released version's golden image is never made again. For a new version, run this file to add one.
"""

import lzma
import random
import struct
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path

import pytest
import xxhash

from helpers.damage import crc32c
from helpers.disks import assert_same, contents, refusal
from helpers.harness import MIB, Server, logdisk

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


@cache
def golden_bytes(version: int) -> bytes:
    return lzma.decompress((GOLDEN / f"version-{version}.img.xz").read_bytes())


def unpack(folder: Path, version: int) -> Path:
    path = folder / "golden.img"
    path.write_bytes(golden_bytes(version))
    return path


@cache
def expected_exports() -> dict[str, bytes]:
    disk, exports = bytearray(BLOCK * BLOCKS), {}
    for step in history():
        if isinstance(step, tuple):
            disk[step[0] * BLOCK:(step[0] + 1) * BLOCK] = step[1]
        else:
            exports[step] = bytes(disk)
    return exports


def assert_whole(server: Server) -> None:
    for name, expected in expected_exports().items():
        assert_same(contents(server, name), expected, name)


@pytest.mark.parametrize("version", [1, 2])
def test_it_opens_whole_and_takes_writes(folder: Path, serve: Callable[..., Server], version: int) -> None:
    golden = unpack(folder, version)
    logdisk("check", golden)
    server = serve(golden)
    assert_whole(server)
    assert server.status()["format_version"] == version
    server.connect().pwrite(b"x" * MIB, 0)
    assert server.status()["format_version"] == 2
    server.stop()
    logdisk("check", golden)


def test_version_1_is_not_changed_until_it_is_written(folder: Path, serve: Callable[..., Server]) -> None:
    golden = unpack(folder, 1)
    before = golden.read_bytes()
    for command in ["status"], ["check"], ["snapshot", "list"]:
        logdisk(*command, golden)
    logdisk("backup", golden, folder / "copy", "--snapshot", "first")
    for refused in (["delete", "mistyped"], ["create", "first"], ["create", "x", "--at", "@2001-01-01"],
                    ["rollback", "mistyped", "--force"]):
        refusal("snapshot", refused[0], golden, *refused[1:])
    refusal("resize", golden, "--size", "1M")
    server = serve(golden)
    reader = server.connect("first")
    assert "being read" in refusal("snapshot", "delete", golden, "first")
    assert "detach first" in refusal("snapshot", "rollback", golden, "first", "--force")
    reader.shutdown()
    assert_whole(server)
    server.connect().flush()
    server.stop()
    assert_same(golden.read_bytes(), before, "the file")


def test_version_1_survives_a_kill_at_each_step_of_its_upgrade(folder: Path, serve: Callable[..., Server],
                                                               shim: Path) -> None:
    (folder / "no-uring").touch()
    for step in range(1, 100):
        golden = unpack(folder, 1)
        env = {"LD_PRELOAD": str(shim), "FAULTY_IO": str(folder), "FAULTY_IO_KILL": str(step)}
        result = logdisk("upgrade", golden, check=False, env=env)
        assert result.returncode in (0, -9), result.stderr
        logdisk("check", golden)
        server = serve(golden)
        assert_whole(server)
        logdisk("upgrade", golden)
        assert server.status()["upgrade_left_bytes"] == 0
        assert_whole(server)
        server.kill()
        if result.returncode == 0:
            break
    assert 10 < step < 99


def test_the_documented_offsets_of_version_2_lead_to_the_data(folder: Path) -> None:
    image = unpack(folder, 2).read_bytes()
    [image_id] = struct.unpack_from("<Q", image, 16)

    def block(place: int) -> bytes:
        return image[place * BLOCK:(place + 1) * BLOCK]

    def checksum(data: bytes, subject: int, address: int, bits: int) -> int:
        top = 1 << bits - 1
        return xxhash.xxh3_64_intdigest(data, image_id ^ (subject << 56 | address)) % top + top

    def sealed(place: int, magic: bytes) -> bytes:
        found, low, word = struct.unpack_from("<8sII", block(place))
        assert (found, word & 0xFF, word >> 8 << 32 | low) == (magic, 2, checksum(block(place)[16:], 2, 2, 56))
        return block(place)

    def page(number: int) -> bytes:
        node, offset = root, 80
        for level in 4, 3, 2, 1, 0:
            place, expected = struct.unpack_from("<QQ", node, offset)
            node, offset = block(place), 16 * (number << 8 >> 8 * level & 0xFF)
            assert expected == checksum(node, 1, level << 48 | number >> 8 * level << 8 * level, 64)
        return node

    def data(word: int, low: int, lba: int) -> bytes:
        found = block(word % (1 << 39))
        assert (word >> 39) % (1 << 24) << 32 | low == checksum(found, 0, lba, 56)
        return found

    assert struct.unpack_from("<8sII", block(32)) == (b"LOGDISK\n", crc32c(block(32)[12:]), 2)
    root = sealed(16, b"LD-ROOT\n")
    assert root == block(48) == block(64)
    assert data(*struct.unpack_from("<QI", page(0), 16), 1) == expected_exports()["checkpoint"][BLOCK:2 * BLOCK]

    # The first item of the index names a version that the first snapshot shows.
    deaths = page(5 << 28 | struct.unpack_from("<I", root, 200)[0])
    first, blocks, birth, death = struct.unpack_from("<QQII", deaths, 32)
    versions = page(4 << 28 | struct.unpack_from("<I", root, 112)[0])
    lba, place, *lifetime, expected = struct.unpack_from("<QQIIQ", page(4 << 28 | versions[40]), 32)
    assert (lba, lifetime) == (first + (blocks & -blocks).bit_length() - 1, [birth, death])
    assert block(place) == expected_exports()["first"][lba * BLOCK:(lba + 1) * BLOCK]
    assert expected == checksum(block(place), 0, lba, 56)

    summary = sealed(struct.unpack_from("<Q", root, 48)[0], b"LD-LOG \n")
    assert summary[24:48] == root[48:72]
    steps = list(history())
    kind, flags, _, low, lba, word = struct.unpack_from("<BBHIQQ", summary, 88)
    assert (kind, flags, (lba, data(word, low, lba))) == (1, 3, steps[steps.index("checkpoint") + 1])


def test_the_documented_offsets_of_version_1_lead_to_the_data(folder: Path) -> None:
    image = unpack(folder, 1).read_bytes()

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
