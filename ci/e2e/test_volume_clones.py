"""Writable clones: what they show, what they cost, and what they survive."""

import errno
import re
from pathlib import Path

import nbd
import pytest

from helpers.damage import flip_bit_in, places_of
from helpers.disks import (BLOCK, Serve, assert_same, connected, contents, create_small, extents, fails_with, noise,
                           restart)
from helpers.export_names import describe
from helpers.harness import KIB, MIB, Server, logdisk
from helpers.volume_model import HISTORY, Model, await_stored, export_of, space, volumes

HOLE = nbd.STATE_HOLE | nbd.STATE_ZERO
either_origin = pytest.mark.parametrize("origin", ["", "gold"], ids=["main", "volume"])


@pytest.fixture
def image(folder: Path) -> Path:
    return create_small(folder, "2M", "--store-size", "32M")


def template(server: Server, origin: str = "gold") -> Model:
    """The origin has 2 MiB of data, and the image no other."""
    model = Model(server, bytes(2 * MIB))
    if origin:
        model.create(origin, 2 * MIB)
    model.write(origin)
    return model


@either_origin
def test_clones_of_a_snapshot_a_time_and_the_present(image: Path, serve: Serve, origin: str) -> None:
    server = serve(image, *HISTORY)
    model = template(server, origin)
    model.snapshot(origin, "old")
    model.scatter(origin)
    time = model.record(origin)
    server.stop()
    model.server = serve(image)  # It neither adds points nor thins them.
    model.scatter(origin)
    sources = {"of-snapshot": export_of(origin, "old"), "of-time": origin + time, "of-present": origin}
    for name, source in sources.items():
        model.clone(name, source)
    assert {name: volumes(server)[name]["origin"] for name in sources} == sources
    model.verify()
    for name in origin, *sources:
        model.scatter(name)
        model.write(name, 5000, 1001)
    model.verify()


def test_a_clone_of_the_present_has_unflushed_writes_and_is_durable(server: Server) -> None:
    model = template(server)
    handle = server.connect("gold")
    handle.pwrite(noise(BLOCK), 0)
    model.exports["gold"][:BLOCK] = noise(BLOCK)
    model.clone("clone", "gold")
    server.cut_power()
    server.start()
    model.verify()


def test_shared_blocks_are_stored_once_even_after_cleaning(server: Server) -> None:
    model = template(server)
    before = server.status()["writes"]["total_bytes"]
    model.clone("first", "gold")
    assert server.status()["writes"]["total_bytes"] - before < 64 * KIB
    for number in range(20):  # Copies would not fit.
        model.clone(f"c{number}", "gold")
    assert space(server) == (2 * MIB, 0)
    assert len(places_of(server.image, model.exports["gold"][:BLOCK])) == 1
    model.scatter("first", 2500, 4 * BLOCK)
    model.write("first")
    logdisk("compact", server.image)
    assert server.status()["cleaner"]["segments_cleaned"] > 0
    assert sum(space(server)) == 4 * MIB
    model.verify()


def test_what_a_clone_trims_reads_as_zeroes(server: Server) -> None:
    model = template(server)
    model.trim("gold", 256 * KIB, 1792 * KIB)
    model.clone("clone", "gold")
    model.snapshot("clone", "whole")
    model.write("clone", 64 * KIB, 256 * KIB)
    model.trim("clone", 256 * KIB, 256 * KIB)
    with connected(server, "clone") as handle:
        handle.zero(256 * KIB, 512 * KIB)
        handle.zero(100, MIB + 1)
    model.exports["clone"][512 * KIB:768 * KIB] = bytes(256 * KIB)
    model.exports["clone"][MIB + 1:MIB + 101] = bytes(100)
    model.clone("child", "clone")
    restart(server, kill=True)
    trimmed = [(256 * KIB, 0), (512 * KIB, HOLE), (MIB, 0), (256 * KIB, HOLE)]
    whole = [(1792 * KIB, 0), (256 * KIB, HOLE)]
    for name, expected in ("clone", trimmed), ("child", trimmed), ("gold", whole), ("clone@whole", whole):
        with connected(server, name) as handle:
            assert extents(handle, 2 * MIB) == expected, name
    model.verify()
    model.roll_back("clone", "whole")
    model.verify()


def test_a_grown_clone_does_not_show_what_its_origin_grew_by(server: Server) -> None:
    model = template(server)
    model.snapshot("gold", "small")
    logdisk("resize", server.image, "--volume", "gold", "--size", "3M")
    model.exports["gold"] += bytes(MIB)
    model.write("gold")
    model.clone("clone", "gold@small")
    logdisk("resize", server.image, "--volume", "clone", "--size", "4M")
    model.exports["clone"] += bytes(2 * MIB)
    model.verify()


def test_a_clones_backup_has_its_origins_data_and_its_own_trims(folder: Path, server: Server) -> None:
    model = template(server)
    model.clone("clone", "gold")
    for offset in 0, MIB:
        model.trim("clone", 64 * KIB, offset)
        model.scatter("clone")
        model.scatter("gold")
        logdisk("backup", server.image, folder / "copy", "--volume", "clone")
        assert_same((folder / "copy").read_bytes(), model.exports["clone"])


@either_origin
def test_the_origin_may_be_rolled_back_cloned_again_and_deleted(server: Server, origin: str) -> None:
    model = template(server, origin)
    model.snapshot(origin, "old")
    model.scatter(origin, 200)
    model.snapshot(origin, "new")
    model.clone("child", export_of(origin, "new"))
    model.scatter("child")
    model.clone("grandchild", "child")
    model.scatter("grandchild")
    with connected(server, "child") as handle:
        model.roll_back(origin, "old")
        model.clone("sibling", origin)
        model.verify()
        for name in "new", "old":
            model.delete_snapshot(origin, name)
        model.delete(origin) if origin else model.trim("", 2 * MIB)
        assert_same(handle.pread(2 * MIB, 0), model.exports["child"])
    model.delete("child")
    model.verify()
    restart(server, kill=True)
    model.verify()
    model.delete("sibling")
    await_stored(server, 2 * MIB)
    model.verify()


@pytest.mark.parametrize("killed", [False, True])
def test_space_returns_as_the_last_clone_lets_go_of_it(server: Server, killed: bool) -> None:
    def expect(stored: int) -> None:
        if killed:
            restart(server, kill=True)
        await_stored(server, stored)
        model.verify()

    model = template(server)
    model.snapshot("gold", "v1")
    for name in "a", "b":
        model.clone(name, "gold@v1")
    model.write("gold")
    expect(4 * MIB)
    model.delete("gold")
    expect(2 * MIB)
    model.write("a", MIB)
    expect(3 * MIB)
    model.write("b", 512 * KIB)
    expect(3 * MIB)
    model.trim("b", 512 * KIB, 512 * KIB)
    expect(2 * MIB + 512 * KIB)
    model.delete("b")
    expect(2 * MIB)
    model.delete("a")
    expect(0)


@pytest.mark.parametrize("overwritten", [False, True])
def test_what_a_clone_shows_is_pinned_only_if_its_origin_overwrote_it(server: Server, overwritten: bool) -> None:
    model = template(server)
    model.clone("clone", "gold")
    if overwritten:
        model.write("gold")
    model.delete("gold")
    await_stored(server, 2 * MIB)
    assert space(server) == ((0, 2 * MIB) if overwritten else (2 * MIB, 0))


def test_deleting_a_volume_makes_room_in_a_full_store(server: Server) -> None:
    model = template(server)
    model.clone("clone", "gold")
    logdisk("volume", "create", server.image, "runaway", "--size", "64M")
    with connected(server, "runaway") as handle, fails_with(errno.ENOSPC):
        for offset in range(0, 64 * MIB, 64 * KIB):
            handle.pwrite(b"x" * 64 * KIB, offset)
    model.delete("runaway")
    model.write("clone")
    await_stored(server, 4 * MIB)
    model.verify()


@pytest.mark.parametrize("log_device", [False, True], ids=["plain", "log-device"])
@pytest.mark.parametrize("power_cut", [False, True], ids=["kill", "power-cut"])
def test_a_crash_keeps_every_volume(folder: Path, image: Path, serve: Serve, power_cut: bool, log_device: bool) -> None:
    """A kill keeps every acknowledged write. A power cut keeps the flushed ones, and of the rest the first so many."""
    server = serve(image, *([f"log-device={folder / 'log'}", "log-size=4M"] if log_device else []))
    model = template(server)
    for turn in range(3):
        model.clone(f"c{turn}", f"c{turn - 1}" if turn else "gold")
        model.snapshot(f"c{turn}", "fresh")
        if turn:
            model.delete(f"c{turn - 1}")
        names = ["", "gold", f"c{turn}"]
        for name in names:
            model.scatter(name, 10)
            model.trim(name, 8 * BLOCK, MIB + turn * 64 * KIB)
        handles = {name: server.connect(name) for name in names}
        writes = [(name, at * BLOCK, noise(BLOCK, (turn, name, at))) for at in range(10) for name in names]
        for name, offset, data in writes:
            handles[name].pwrite(data, offset)
        server.cut_power() if power_cut else server.kill()
        server.start()
        found = {name: contents(server, name) for name in names}
        kept = [found[name].startswith(data, offset) for name, offset, data in writes]
        assert kept == sorted(kept, reverse=True) and (power_cut or all(kept))
        for name, offset, data in writes[:sum(kept)]:
            model.exports[name][offset:offset + BLOCK] = data
        model.verify()


def test_writes_that_only_the_log_device_has_return_to_their_volumes(folder: Path, image: Path, serve: Serve,
                                                                     shim: Path) -> None:
    (folder / "no-uring").touch()
    server = serve(image, f"log-device={folder / 'log'}", "log-size=8M",
                   env={"LD_PRELOAD": str(shim), "FAULTY_IO": str(folder), "FAULTY_IO_ONLY": str(image)})
    model = template(server)
    model.clone("clone", "gold")
    restart(server)
    for name in model.exports:
        describe(server, name)  # The first connection writes to the store.
    (folder / "hung-write").touch()
    for name in model.exports:
        model.write(name, BLOCK)
    model.trim("clone", BLOCK, BLOCK)
    server.cut_power()
    (folder / "hung-write").unlink()
    assert model.exports["clone"][:BLOCK] not in image.read_bytes()
    server.start()
    model.verify()


@pytest.mark.parametrize("origin_deleted", [False, True])
def test_check_names_all_that_share_a_damaged_block(server: Server, origin_deleted: bool) -> None:
    def named() -> set[str]:
        result = logdisk("check", server.image, check=False)
        found = re.findall(r"damaged: bytes (\d+) to (\d+) \(4.0 KiB\) of (.*)", result.stdout)
        assert result.returncode == 4 and {item[:2] for item in found} == {(str(MIB), str(MIB + BLOCK - 1))}
        return {item[2] for item in found}

    model = template(server)
    model.snapshot("gold", "v1")
    for name in "a", "b", "spared":
        model.clone(name, "gold@v1")
    model.snapshot("b", "old")
    model.clone("child", "a")
    for name in "b", "spared":
        model.write(name, BLOCK, MIB)
    block = model.exports["gold"][MIB:MIB + BLOCK]
    if origin_deleted:
        model.delete("gold")
    server.stop()
    flip_bit_in(server.image, block)
    of_origin = set() if origin_deleted else {"volume gold", "snapshot gold@v1"}
    assert named() == {"volume a", "volume child", "snapshot b@old", *of_origin}
    server.start()
    with connected(server, "child") as handle, fails_with(errno.EIO):
        handle.pread(BLOCK, MIB)
    model.write("child", BLOCK, MIB)
    assert named() == {"volume a", "snapshot b@old", *of_origin}
    model.delete_snapshot("b", "old")
    model.delete("a", *([] if origin_deleted else ["gold"]))
    model.verify()
