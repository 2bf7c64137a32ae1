"""What a lazily restored image needs in its replica, and the hold that keeps that."""

import shutil
import time
from pathlib import Path

import pytest

from helpers.disks import BLOCK, Serve, assert_same, connected, contents, create, fill, noise, put, refusal
from helpers.harness import MIB, Server, logdisk, run, wait_until
from helpers.replicas import RARE, listing, objects, size_of, sync, unchangeable


@pytest.fixture
def replica(folder: Path) -> Path:
    return folder / "replica"


@pytest.fixture
def origin(folder: Path, serve: Serve, replica: Path) -> Server:
    return serve(create(folder, "32M"), f"replica={replica}", RARE, "replica-keep=0")


def restore_lazily(origin: Server, replica: Path) -> Path:
    sync(origin)
    logdisk("restore", replica, replica.parent / "lazy.img", "--lazy")
    return replica.parent / "lazy.img"


def test_dead_data_is_collected_but_not_what_a_lazy_restore_needs(origin: Server, serve: Serve, replica: Path) -> None:
    first = fill(origin)
    image = restore_lazily(origin, replica)
    assert image.stat().st_blocks * 512 < 8 * MIB and len(listing(replica)["holds"]) == 1
    for seed in 1, 2, 3:
        last = fill(origin, seed)
        sync(origin)
    wait_until(lambda: size_of(replica) < 70 * MIB, "the middle versions to be collected")

    lazy = serve(image)
    put(lazy, b"new", 5)
    first[5:8] = b"new"
    assert_same(contents(lazy), first)
    wait_until(lambda: lazy.status()["base"] is None and not listing(replica)["holds"], "the rest to arrive")
    sync(origin)
    wait_until(lambda: size_of(replica) < 40 * MIB, "the first version to be collected")
    logdisk("restore", replica, replica.parent / "last.img")
    assert_same(contents(serve(replica.parent / "last.img")), last)
    shutil.rmtree(replica)
    lazy.stop()
    assert_same(contents(lazy.start()), first)


def test_what_a_hold_kept_is_collected_after_a_restart_too(origin: Server, replica: Path) -> None:
    fill(origin)
    image = restore_lazily(origin, replica)
    with connected(origin) as disk:
        disk.trim(31 * MIB, MIB)
    origin.stop()
    logdisk("replica", "sync", origin.image)
    assert size_of(replica) > 32 * MIB
    logdisk("flatten", image)
    logdisk("replica", "sync", origin.image)
    assert size_of(replica) < 2 * MIB


def test_what_a_hold_kept_is_collected_although_an_older_hold_stays(origin: Server, replica: Path) -> None:
    put(origin, noise(MIB, "older"), 0)
    restore_lazily(origin, replica).rename(replica.parent / "older.img")
    fill(origin)
    image = restore_lazily(origin, replica)
    with connected(origin) as disk:
        disk.trim(31 * MIB, MIB)
    sync(origin)
    wait_until(lambda: len(objects(replica, "heads")) <= 5, "a collection")
    logdisk("flatten", image)
    sync(origin)
    wait_until(lambda: size_of(replica) < 4 * MIB, "the newer image's data to be collected")
    logdisk("flatten", replica.parent / "older.img")


def test_a_copy_reads_only_a_replica_that_was_named_and_has_its_own_hold(origin: Server, serve: Serve, replica: Path,
                                                                         folder: Path) -> None:
    data = fill(origin)
    image = restore_lazily(origin, replica)
    holds = objects(replica, "holds")
    run("cp", "--sparse=always", image, folder / "copy.img")
    assert "nobody here has agreed" in refusal("serve", folder / "copy.img", "--socket", folder / "refused")
    copy = serve(folder / "copy.img", f"base={replica}")
    assert_same(contents(copy), data)
    wait_until(lambda: copy.status()["base"] is None and objects(replica, "holds") == holds, "the copy to be whole")
    assert "a hold of its own" in copy.log()
    fill(origin, "later")
    origin.stop()
    logdisk("replica", "sync", origin.image)
    assert_same(contents(serve(image)), data)


def test_a_hold_that_is_missing_is_put_again(origin: Server, replica: Path) -> None:
    fill(origin)
    image = restore_lazily(origin, replica)
    hold, = objects(replica, "holds")
    hold.unlink()
    logdisk("check", image)
    assert objects(replica, "holds") == [hold]


def test_another_head_with_the_same_number_is_refused(origin: Server, replica: Path) -> None:
    fill(origin)
    sync(origin)
    put(origin, noise(BLOCK, "newer"), 0)
    image = restore_lazily(origin, replica)
    origin.stop()
    head = objects(replica, "heads")[-1]
    head.unlink()
    logdisk("replica", "sync", origin.image)
    assert f"{head}' is not the head" in refusal("flatten", image)
    head.unlink()
    assert "it is missing; put the original back, or restore again" in refusal("flatten", image)


def test_a_replica_that_is_put_back_gives_no_pack_an_earlier_name(origin: Server, serve: Serve, replica: Path,
                                                                  folder: Path) -> None:
    sync(origin)
    origin.stop()
    run("cp", "-a", replica, folder / "older")
    names = []
    for seed in 1, 2:
        time.sleep(1)  # The names follow the clock's seconds.
        server = serve(origin.image, f"replica={replica}", RARE, "--takeover")
        put(server, noise(BLOCK, seed), 0)
        sync(server)
        server.stop()
        names.append({each.name for each in objects(replica, "packs")})
        shutil.rmtree(replica)
        run("cp", "-a", folder / "older", replica)
    assert names[0] and names[1] and not names[0] & names[1]


def test_a_hold_that_cannot_be_removed_goes_later(origin: Server, serve: Serve, replica: Path, folder: Path) -> None:
    fill(origin)
    image = restore_lazily(origin, replica)
    origin.stop()
    hold, = objects(replica, "holds")
    with unchangeable(replica / "holds"):
        assert str(hold) in logdisk("flatten", image).stderr
    replica.rename(folder / "away")
    assert str(hold) in logdisk("flatten", image).stderr
    lazy = serve(image)
    wait_until(lambda: str(hold) in lazy.log(), "the server to try")
    (folder / "away").rename(replica)
    wait_until(lambda: not hold.exists(), "the hold to go")
    lazy.stop()
    assert not logdisk("flatten", image).stderr


def test_a_replica_whose_objects_cannot_be_replaced_restores(origin: Server, serve: Serve, replica: Path,
                                                             folder: Path) -> None:
    data = fill(origin)
    origin.stop()
    with unchangeable(replica / "holds"):
        logdisk("replica", "verify", replica)
        for name, *options in ("plain.img",), ("lazy.img", "--lazy"):
            logdisk("restore", replica, folder / name, *options)
            assert_same(contents(serve(folder / name)), data)
