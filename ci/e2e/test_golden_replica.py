"""Holds the code, and docs/replica-format.md, to two replicas of format version 1. Run this file to make them."""

import ctypes
import struct
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path

import pytest
import xxhash

from helpers.disks import BLOCK, Serve, assert_same, connected, create_small
from helpers.harness import Server, logdisk
from helpers.replicas import RARE, assert_restores, listing, make_key, objects, sync

GOLDEN = Path(__file__).with_name("golden") / "replica-version-1.tar.xz"
BLOCKS = 512

# Each export's runs of blocks, as a tag and a length. The tag 0 stands for zeroes.
EXPECTED = {
    "": [(2, 10), (0, 20), (1, 270), (0, 212)],
    "kept": [(1, 300), (0, 212)],
    "clone": [(1, 250), (3, 10), (1, 40), (0, 212)],
}


def blocks(first: int, tag: int, count: int) -> bytes:
    return b"".join(struct.pack("<II", tag, first + i if tag else 0) * (BLOCK // 8) for i in range(count))


def expected(export: str) -> bytearray:
    data = bytearray()
    for tag, count in EXPECTED[export]:
        data += blocks(len(data) // BLOCK, tag, count)
    return data


class Reader:
    """Knows only what the page says."""

    def __init__(self, replica: Path, passphrase: bytes | None) -> None:
        self.replica, self.sodium = replica, ctypes.CDLL("libsodium.so.23")
        newest = objects(replica, "heads")[-1]
        self.preamble = newest.read_bytes()[:64]
        magic, version, encrypted, _, salt, passes, kib, check = struct.unpack("<8sIIQ16sII16s", self.preamble)
        assert (magic, version, encrypted) == (b"LD-HEAD\n", 1, passphrase is not None)
        self.key = b""
        if passphrase:
            derived, size = ctypes.create_string_buffer(48), ctypes.c_uint64
            assert self.sodium.crypto_pwhash(derived, size(48), passphrase, size(len(passphrase)), salt, size(passes),
                                             size(kib << 10), 2) == 0 and derived.raw[32:] == check
            self.key = derived.raw[:32]
        head = self.open(newest.read_bytes()[64:], 1, int(newest.name, 16))
        lists, at = [], 440
        forms = "<16x16sQ8x", "<I4xII32x64s", "<q8x", "<I4xIIq32x64s"
        for count, form in zip(struct.unpack_from("<4I", head, 424), forms):
            lists.append(list(struct.iter_unpack(form, head[at:(at := at + count * struct.calcsize(form))])))
        assert at == len(head)
        self.runs, lines, self.instants, self.stops = lists
        self.lines = {line: ((origin, fork), name.rstrip(b"\0").decode()) for line, origin, fork, name in lines}

    def open(self, sealed: bytes, kind: int, number: int, offset: int = 0) -> bytes:
        context, size = self.preamble + struct.pack("<3Q", kind, number, offset), ctypes.c_uint64
        frame = sealed[16:]
        if self.key:
            clear = ctypes.create_string_buffer(len(sealed) - 40)
            assert self.sodium.crypto_aead_xchacha20poly1305_ietf_decrypt_detached(
                clear, None, sealed[40:], size(len(clear)), sealed[:16], context, size(len(context)), sealed[16:40],
                self.key) == 0
            frame = clear.raw
        else:
            assert xxhash.xxh3_128_digest(frame, xxhash.xxh64_intdigest(context)) == sealed[:16]
        plain = ctypes.create_string_buffer(1 << 16)
        length = ctypes.CDLL("libzstd.so.1").ZSTD_decompress(plain, size(len(plain)), frame, size(len(frame)))
        return plain.raw[:length]

    def unit(self, reference: bytes) -> bytes:
        pack, offset, size = struct.unpack("<QII", reference)
        return self.open((self.replica / f"packs/{pack:016x}").read_bytes()[offset:offset + size], 0, pack, offset)

    def pieces(self) -> Iterator[tuple[int, int, int, int, int, bytes]]:
        for root, level in self.runs:
            assert level == 0
            yield from struct.iter_unpack("<QIBBBx16s", self.unit(root))

    def read(self, line: int, version: int) -> bytearray:
        data = self.read(*self.lines[line][0]) if line else bytearray(BLOCKS * BLOCK)
        for key, born, content, more, slot, reference in sorted(self.pieces(), key=lambda piece: piece[1]):
            if key >> 35 == line and born <= version:
                start, size = key % (1 << 35) * BLOCK, (more + 1) * BLOCK
                data[start:start + size] = self.unit(reference)[slot * BLOCK:][:size] if content else bytes(size)
        return data


@pytest.mark.parametrize("name", ["plain", "encrypted"])
def test_a_golden_replica_restores_and_is_as_documented(folder: Path, serve: Serve, name: str) -> None:
    with tarfile.open(GOLDEN) as archive:
        archive.extractall(folder)
    replica, key = folder / name, ("--key", folder / "key") if name == "encrypted" else ()
    reader = Reader(replica, (folder / "key").read_bytes().strip() if key else None)
    newest = {snapshot.rstrip(b"\0").decode() or reader.lines[line][1]: edition
              for line, *edition, _, snapshot in reader.stops}
    assert set(newest) == set(EXPECTED) and len(reader.instants) == len(listing(replica, *key)["points"]) > 1
    for export, edition in newest.items():
        assert_same(reader.read(*edition), expected(export), f"'{export}'")
    logdisk("replica", "verify", replica, *key)
    assert_restores(serve, replica, folder, {"": expected(""), "clone": expected("clone")}, *key)
    assert_restores(serve, replica, folder, {"": expected("kept")}, *key, "--at", "kept", "--lazy")


def make(target: Path) -> None:
    with tempfile.TemporaryDirectory(dir="/var/tmp") as name, tarfile.open(target, "w:xz") as archive:
        folder = Path(name)
        for kind, key in ("plain", "none"), ("encrypted", make_key(folder / "key")):
            server = Server(create_small(folder, BLOCKS * BLOCK, name=f"{kind}.img"), f"replica={folder / kind}",
                            f"replica-key={key}", RARE, prefix=("unshare", "--uts", "sh", "-c",
                                                                'hostname golden && exec "$@"', "sh")).start()
            with connected(server) as disk:
                disk.pwrite(blocks(0, 1, 300), 0)
                logdisk("snapshot", "create", server.image, "kept")
                sync(server)
                logdisk("volume", "create", server.image, "clone", "--from", "kept")
                disk.pwrite(blocks(0, 2, 10), 0)
                disk.trim(20 * BLOCK, 10 * BLOCK)
            with connected(server, "clone") as disk:
                disk.pwrite(blocks(250, 3, 10), 250 * BLOCK)
            server.stop()
        for each in "plain", "encrypted", "key":
            archive.add(folder / each, each)


if __name__ == "__main__":
    make(Path(sys.argv[1]))
