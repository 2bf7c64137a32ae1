"""Harms an image file, knowing only its header's layout."""

import os
import struct
from pathlib import Path

from helpers.disks import BLOCK

SUPERBLOCKS = (0, 32 * BLOCK)
ROOTS = (16 * BLOCK, 48 * BLOCK)
SMALL_IMAGE_SPARE_ROOT = 64 * BLOCK


def overwrite(image: Path, offset: int, data: bytes) -> None:
    with image.open("r+b") as file:
        file.seek(offset)
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def zero_blocks(image: Path, *offsets: int) -> None:
    for offset in offsets:
        overwrite(image, offset, bytes(BLOCK))


def places_of(image: Path, block: bytes | bytearray) -> list[int]:
    stored = image.read_bytes()
    places = [at for at in range(0, len(stored), BLOCK) if stored.startswith(block, at)]
    assert places, "the block is not in the image"
    return places


def flip_bit_in(image: Path, block: bytes | bytearray) -> None:
    for place in places_of(image, block):
        overwrite(image, place + 100, bytes([block[100] ^ 1]))


def crc32c(data: bytes | bytearray) -> int:
    crc = 0xFFFFFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0x82F63B78 * (crc & 1)
    return crc ^ 0xFFFFFFFF


def set_superblock_field(image: Path, offset: int, value: int) -> None:
    """Sets 32 bits in both superblocks and seals them again, as a later version would."""
    with image.open("rb") as file:
        block = bytearray(file.read(BLOCK))
    struct.pack_into("<I", block, offset, value)
    struct.pack_into("<I", block, 8, crc32c(block[12:]))
    for place in SUPERBLOCKS:
        overwrite(image, place, block)


def harm_map_page(image: Path, index: int) -> None:
    """Spoils the page that maps mebibyte `index` of a stopped image, by following the pointers from the root."""
    with image.open("rb") as file:
        place = ROOTS[0] + 80
        for shift in 24, 16, 8, 0, None:
            page = struct.unpack("<Q", os.pread(file.fileno(), 8, place))[0] * BLOCK
            place = page if shift is None else page + (index >> shift & 255) * 16
    overwrite(image, place, b"?" * 16)
