"""Raw disks as virtual machines have them, to import."""

import struct
import zlib
from collections.abc import Sequence
from pathlib import Path

from helpers.harness import MIB, run
from helpers.host import sparse_file

# A partition's start and size in MiB, and what it holds: a key of _MAKERS, or "extended", "bios", "lvm" or "".
Part = tuple[int, int, str]

_MAKERS = {
    "ext4": "mke2fs -q -t ext4 -b 4096 -d {files}",
    "ext4-1k": "mke2fs -q -t ext4 -b 1024 -d {files}",
    "xfs": "mkfs.xfs -q -s size=512",
    "btrfs": "mkfs.btrfs --quiet --rootdir {files}",
    "fat": "mkfs.fat -n ESP",
    "swap": "mkswap",
    "luks": "cryptsetup luksFormat -q --type luks1 --pbkdf-force-iterations 1000 --key-file {files}/start",
}
_TYPES = {"extended": "E", "bios": "21686148-6449-6E6F-744E-656564454649"}


def _lvm_label() -> bytes:
    """pvcreate needs a block device. This is the label that it puts in the second sector, with LVM's own CRC."""
    body = (struct.pack("<I", 32) + b"LVM2 001" + b"a" * 32).ljust(492, b"\0")
    crc = ~zlib.crc32(body, ~0xF597A6CF & 0xFFFFFFFF) & 0xFFFFFFFF
    return bytes(512) + b"LABELONE" + struct.pack("<QI", 1, crc) + body


def fill(disk: Path, start: int, size: int, kind: str) -> None:
    """Put contents on the disk. In ext4 and Btrfs, the file `start` says at which MiB they begin."""
    piece, files = disk.with_name("piece"), disk.with_name("files")
    files.mkdir(exist_ok=True)
    (files / "start").write_text(str(start))
    if kind == "lvm":
        piece.write_bytes(_lvm_label())
    else:
        run(*_MAKERS[kind].format(files=files).split(), sparse_file(piece, size * MIB))
    run("dd", f"if={piece}", f"of={disk}", "bs=64K", f"seek={start * 16}", "conv=notrunc,sparse")
    piece.unlink()


def make_disk(path: Path, size: int, table: str, sector: int, parts: Sequence[Part]) -> Path:
    """A disk with a "gpt" or "dos" table, or with none and the one part over all of it."""
    sparse_file(path, size)
    if table:
        script = path.with_name("table")
        script.write_text(f"label: {table}\n" + "".join(
            f"{start * MIB // sector},{length * MIB // sector},{_TYPES.get(kind, 'L')}\n"
            for start, length, kind in parts))
        # sfdisk cannot be told a sector size, but fdisk can load its scripts.
        run("fdisk", "--sector-size", sector, path, input=f"I\n{script}\nw\n")
    for start, length, kind in parts:
        if kind in _MAKERS or kind == "lvm":
            fill(path, start, length, kind)
    return path
