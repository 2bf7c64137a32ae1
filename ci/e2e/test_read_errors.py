"""Reads that fail for a while, after which everything must work without a restart, and sectors that stay bad."""

import errno
import os
import random
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import nbd
import pytest

from helpers.backups import snapshots
from helpers.damage import ROOTS
from helpers.disks import (BLOCK, Serve, assert_same, connected, contents, create, fails_with, fill, refusal, restart,
                           scatter)
from helpers.harness import MIB, Argument, Server, logdisk, wait_until


def faulty(image: Path, shim: Path, **variables: str) -> dict[str, str]:
    (image.parent / "no-uring").touch()
    return {"LD_PRELOAD": str(shim), "FAULTY_IO": str(image.parent), **variables}


def serve_flaky(serve: Serve, image: Path, shim: Path, *args: Argument) -> Server:
    return serve(image, *args, env=faulty(image, shim))


@contextmanager
def reads_failing(folder: Path) -> Iterator[Path]:
    fault = folder / "bad-read"
    fault.touch()
    yield fault
    fault.unlink()


def test_an_outage_is_not_taken_for_damage_by_a_read_or_a_backup(folder: Path, serve: Serve, shim: Path) -> None:
    server = serve_flaky(serve, create(folder, "8M"), shim)
    fill(server)
    logdisk("snapshot", "create", server.image, "a")
    restart(server)
    with connected(server) as handle:
        handle.pread(BLOCK, 0)
        with reads_failing(folder):
            with fails_with(errno.EIO):
                handle.pread(BLOCK, MIB // 2)
            message = refusal("backup", server.image, folder / "copy", "--snapshot", "a")
    assert "cannot be read at all" in message and "damaged" not in message
    status = server.status()
    assert (status["damage"]["known"], status["bad_blocks"]) == (False, 0)


def test_writes_resume_after_the_cleaner_could_not_read(folder: Path, serve: Serve, shim: Path) -> None:
    server = serve_flaky(serve, create(folder, "32M"), shim, "fill-holes=off")
    model, dice = fill(server), random.Random(1)
    scatter(server, model, 10000)
    with connected(server) as handle, reads_failing(folder), fails_with(errno.EIO):
        for _ in range(100000):
            offset, data = dice.randrange(len(model) // BLOCK) * BLOCK, dice.randbytes(BLOCK)
            handle.pwrite(data, offset)
            model[offset:offset + BLOCK] = data
    scatter(server, model, 20000, seed=2)
    assert_same(contents(server), model)
    status = server.status()
    assert (status["failure"], status["bad_blocks"]) == (None, 0)
    assert "the store cannot be read at all" in server.log()


def test_a_checkpoint_that_could_not_read_loses_no_snapshot(folder: Path, serve: Serve, shim: Path) -> None:
    server = serve_flaky(serve, create(folder, "4G"), shim, "cache=1M")
    with connected(server) as handle:
        for at in range(8, 608):
            handle.pwrite(b"x" * BLOCK, at * MIB)
        for name, byte in ("monday", b"A"), ("tuesday", b"B"):
            handle.pwrite(byte * BLOCK, 0)
            logdisk("snapshot", "create", server.image, name)
        handle.pwrite(b"C" * BLOCK, 0)
    restart(server)
    with connected(server) as handle:
        for n in range(1800):  # Pushes the list of points out of the cache.
            handle.pread(BLOCK, (n * 7 % 600 + 8) * MIB)
        logdisk("snapshot", "delete", server.image, "monday")
        with reads_failing(folder) as fault:
            wait_until(lambda: fault.stat().st_size > 0, "the idle checkpoint to read a page")
        handle.pwrite(b"D" * BLOCK, 0)
    restart(server)
    assert snapshots(server) == ["tuesday"]
    with connected(server, "tuesday") as handle:
        assert handle.pread(1, 0) == b"B"


def test_commands_in_an_outage_say_so_and_their_work_is_done_later(folder: Path, serve: Serve, shim: Path) -> None:
    server = serve_flaky(serve, create(folder, "16M", "--store-size", "96M"), shim)
    kept = fill(server)
    logdisk("snapshot", "create", server.image, "kept")
    fill(server, 1)
    logdisk("snapshot", "create", server.image, "gone")
    model = fill(server, 2)
    restart(server)
    with reads_failing(folder):
        assert "cannot be read at all" in refusal("check", server.image, code=8)
        assert "cannot read the store" in refusal("snapshot", "rollback", server.image, "kept", "--force")
        assert "is deleted, but its space returns" in refusal("snapshot", "delete", server.image, "gone")
        with connected(server) as handle, suppress(nbd.Error):
            handle.pwrite(b"x" * BLOCK, 0)
            model[:BLOCK] = b"x" * BLOCK
    wait_until(lambda: server.status()["space"]["pinned_bytes"] == len(kept), "the space to return")
    assert_same(contents(server), model)
    logdisk("snapshot", "rollback", server.image, "kept", "--force")
    assert_same(contents(server), kept)
    logdisk("check", server.image)


@pytest.mark.parametrize("field", [48, 80], ids=["the log's end", "the root page"])
def test_a_bad_sector_that_stops_opening_is_repaired(server: Server, folder: Path, shim: Path, field: int) -> None:
    model = fill(server)
    server.stop()
    [place] = struct.unpack_from("<Q", server.image.read_bytes(), ROOTS[0] + field)
    (folder / "bad-sector").touch()
    env = os.environ | faulty(server.image, shim, FAULTY_IO_SECTOR=str(place * BLOCK))
    refused = logdisk("status", server.image, check=False, env=env)
    assert refused.returncode == 1 and "if that lasts, copy the image and run `logdisk check" in refused.stderr
    assert logdisk("check", server.image, check=False, env=env).returncode == 4
    repaired = logdisk("check", server.image, "--repair", check=False, env=env)
    assert repaired.returncode == 4 and "the tables were rebuilt" in repaired.stdout
    logdisk("check", server.image, env=env)
    assert_same(contents(server.start()), model)


def test_failed_reads_that_pass_neither_end_a_repair_nor_cause_one(server: Server, shim: Path) -> None:
    fill(server)
    server.stop()
    before = server.image.read_bytes()
    for first in range(1, 40):
        logdisk("check", server.image, "--repair",
                env=os.environ | faulty(server.image, shim, FAULTY_IO_READ=str(first)))
    assert_same(server.image.read_bytes(), before)
