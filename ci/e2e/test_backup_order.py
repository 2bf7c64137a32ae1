"""Backups of a disk whose blocks are scattered, on a store that is slow at small reads."""

import random
from pathlib import Path

from helpers.damage import flip_bit_in
from helpers.disks import BLOCK, Serve, assert_same, connected, create, noise, refusal, scatter
from helpers.harness import MIB, Server, logdisk
from helpers.host import read_calls

SIZE = 16 * MIB + 512


def scattered_and_slow(folder: Path, serve: Serve, shim: Path) -> tuple[Server, bytearray]:
    (folder / "no-uring").touch()
    server = serve(create(folder, SIZE, "--exact"), nbdkit=True,
                   env={"LD_PRELOAD": str(shim), "FAULTY_IO": str(folder)})
    model = bytearray(noise(SIZE))
    offsets = range(0, SIZE, BLOCK)
    with connected(server) as handle:
        for offset in random.Random(0).sample(offsets, len(offsets)):
            handle.pwrite(model[offset:offset + BLOCK], offset)
        handle.flush()
    (folder / "slow-read").touch()
    return server, model


def test_a_backup_and_its_increment_share_reads(folder: Path, serve: Serve, shim: Path) -> None:
    server, model = scattered_and_slow(folder, serve, shim)
    for blocks in SIZE // BLOCK, 2000:
        before = read_calls(server.pid)
        logdisk("backup", server.image, folder / "copy")
        assert_same((folder / "copy").read_bytes(), model, "the backup")
        assert read_calls(server.pid) - before < blocks / 2
        scatter(server, model, 2000)


def test_a_target_that_holds_other_data_is_made_equal(folder: Path, serve: Serve, shim: Path) -> None:
    server, model = scattered_and_slow(folder, serve, shim)
    with connected(server) as handle:
        handle.trim(8 * BLOCK, 9 * MIB)
    model[9 * MIB:9 * MIB + 8 * BLOCK] = bytes(8 * BLOCK)
    same = model[6 * MIB:6 * MIB + 16 * BLOCK]
    (folder / "copy").write_bytes(noise(6 * MIB, "other") + same + noise(9 * MIB, "more"))
    before = read_calls(server.pid)
    logdisk("backup", server.image, folder / "copy")
    assert_same((folder / "copy").read_bytes(), model, "the backup")
    assert read_calls(server.pid) - before < SIZE // BLOCK / 2


def test_damage_is_named_in_the_disks_order(folder: Path, serve: Serve, shim: Path) -> None:
    server, model = scattered_and_slow(folder, serve, shim)
    damaged = [2 * MIB, 2 * MIB + BLOCK, 2 * MIB + 2 * BLOCK, 7 * MIB, 9 * MIB]
    for offset in damaged:
        flip_bit_in(server.image, model[offset:offset + BLOCK])
        model[offset:offset + BLOCK] = bytes(BLOCK)
    lines = [line for line in refusal("backup", server.image, folder / "copy").splitlines() if "damaged:" in line]
    assert [str(offset) in line for offset, line in zip((2 * MIB, 7 * MIB, 9 * MIB), lines, strict=True)] == [True] * 3
    assert_same((folder / "copy").read_bytes(), model, "the backup")
