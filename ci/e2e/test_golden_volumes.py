"""Holds the code, and docs/format.md, to a version 2 image that has volumes. Run this file to make one."""

import lzma
import struct
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from helpers.disks import BLOCK, assert_same, connected, contents
from helpers.harness import Server, logdisk
from helpers.volume_model import volumes

GOLDEN = Path(__file__).with_name("golden") / "version-2-volumes.img.xz"
BLOCKS = 256
ITEM_BYTES = 392

# Each export's runs of blocks, as a tag and a length. The tag 0 stands for zeroes.
EXPECTED = {
    "": [(0, 256)],
    "web": [(2, 10), (4, 10), (0, 10), (1, 170), (0, 56)],
    "web@kept": [(2, 20), (0, 10), (1, 170), (0, 56)],
    "db": [(3, 5), (1, 195), (0, 56)],
    "late": [(5, 1), (2, 19), (0, 10), (1, 170), (0, 56)],
}


def tagged(tag: int, blocks: int) -> bytes:
    return bytes([tag]) * (blocks * BLOCK)


def make(path: Path) -> None:
    """The template is deleted before the checkpoint, and `late` is only in the log's tail."""
    def write(volume: str, tag: int, blocks: int, first: int = 0) -> None:
        with connected(server, volume) as handle:
            handle.pwrite(tagged(tag, blocks), first * BLOCK)
            handle.flush()

    with tempfile.TemporaryDirectory(dir="/var/tmp") as folder:
        image = Path(folder, "disk.img")
        logdisk("create", image, "--size", BLOCK * BLOCKS, "--store-size", "20M", "--segment-size", "256K")
        server = Server(image).start()
        logdisk("volume", "create", image, "template", "--size", BLOCK * BLOCKS)
        write("template", 1, 200)
        logdisk("volume", "create", image, "web", "--from", "template", "--quota", "2M")
        logdisk("volume", "create", image, "db", "--from", "template")
        write("web", 2, 20)
        with connected(server, "web") as handle:
            handle.trim(10 * BLOCK, 20 * BLOCK)
        write("db", 3, 5)
        logdisk("snapshot", "create", image, "kept", "--volume", "web")
        logdisk("volume", "delete", image, "template", "--force")
        server.stop()
        server.start()
        write("web", 4, 10, 10)
        logdisk("volume", "create", image, "late", "--from", "web@kept")
        write("late", 5, 1)
        server.kill()
        path.write_bytes(lzma.compress(image.read_bytes()))


def test_it_opens_whole_and_takes_writes(folder: Path, serve: Callable[..., Server]) -> None:
    golden = folder / "golden.img"
    golden.write_bytes(lzma.decompress(GOLDEN.read_bytes()))
    logdisk("check", golden)
    server = serve(golden)
    assert {name: (item["origin"], item["quota_bytes"]) for name, item in volumes(server).items()} == {
        "web": ("template", 2 << 20), "db": ("template", None), "late": ("web@kept", None)}
    logdisk("volume", "create", golden, "new", "--from", "db")
    server.connect("new").pwrite(tagged(6, BLOCKS), 0)
    for name, runs in EXPECTED.items():
        assert_same(contents(server, name), b"".join(tagged(*run) for run in runs), name)
    server.stop()
    logdisk("check", golden)


def test_the_documented_offsets_lead_to_a_clones_data() -> None:
    image = lzma.decompress(GOLDEN.read_bytes())

    def block(place: int) -> bytes:
        return image[place * BLOCK:(place + 1) * BLOCK]

    def page(table: int, index: int) -> bytes:
        node, offset = root, 80
        for level in 4, 3, 2, 1, 0:
            node = block(struct.unpack_from("<Q", node, offset)[0])
            offset = 16 * ((table << 28 | index) << 8 >> 8 * level & 0xFF)
        return node

    def mappings(index: int) -> dict[int, tuple[int, int]]:
        """The physical address and the birth, by logical block."""
        node = page(9, index)
        count, level = struct.unpack_from("<II", node)
        items = {lba: (word % (1 << 39), birth)
                 for lba, word, _, birth in struct.iter_unpack("<QQII", node[32:32 + 24 * count])}
        return {lba: item for child, _ in items.values() for lba, item in mappings(child).items()} if level else items

    root = block(16)
    assert struct.unpack_from("<III", root, 2776) == (3, 1, 3)
    assert page(7, 0) == page(7, 1 << 27)
    template, web = page(7, 0)[:ITEM_BYTES], page(7, 0)[ITEM_BYTES:]
    assert template[30] == 1 and web[30] == 0
    assert struct.unpack_from("<III", web) == (2, 1, 1)
    name, size, quota = struct.unpack_from("<64sQQ", web, 72)
    assert (name.rstrip(b"\0"), size, quota, web[160:296].rstrip(b"\0")) == (b"web", BLOCKS, 512, b"template")
    volume, epoch, name = struct.unpack_from("<I4xI20x64s", page(8, 0))
    assert (volume, epoch, name.rstrip(b"\0")) == (2, 1, b"kept")

    found = mappings(struct.unpack_from("<I", root, 2760)[0])
    assert block(found[2 << 35 | 3][0]) == tagged(2, 1)
    assert found[2 << 35 | 25] == (0, 1)
    assert 2 << 35 | 50 not in found and block(found[1 << 35 | 50][0]) == tagged(1, 1)


if __name__ == "__main__":
    make(Path(sys.argv[1]))
