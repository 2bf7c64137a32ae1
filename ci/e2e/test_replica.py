"""A replica in a folder: what it gets, what it keeps, and what comes back."""

import os
import shutil
import time
from pathlib import Path

import pytest

from helpers.bases import create_on, raw_base
from helpers.disks import BLOCK, Serve, connected, contents, create_small, fill, noise, put, refusal
from helpers.harness import KIB, MIB, Server, logdisk, run, wait_until
from helpers.host import NOBODY
from helpers.replicas import QUICK, RARE, assert_restores, listing, make_key, restore, size_of, state, sync
from helpers.volume_model import HISTORY, Model, metrics, points, space, volumes


@pytest.fixture
def replica(folder: Path) -> Path:
    return folder / "the replica é"


@pytest.fixture
def model(folder: Path, serve: Serve, replica: Path) -> Model:
    """An 8 MiB disk full of noise, whose server uploads only when asked to."""
    server = serve(create_small(folder, "8M", "--store-size", "64M"), f"replica={replica}", RARE)
    return Model(server, fill(server))


def live(model: Model, *names: str) -> dict[str, bytearray]:
    return {name: model.exports[name].copy() for name in ("", *names)}


def test_every_point_and_snapshot_of_every_volume_comes_back(model: Model, serve: Serve, replica: Path,
                                                             folder: Path) -> None:
    model.snapshot("", "first ☃")
    model.clone("clone", "first ☃", "--quota", "6M")
    model.create("odd", MIB + 1001, "--exact")
    for name in "", "clone", "odd":
        model.scatter(name)
    model.write("odd", 1001, MIB)
    model.snapshot("clone", "own")
    early, at_early = sync(model.server), live(model, "clone", "odd")
    assert size_of(replica) < 10 * MIB, "a clone must share its origin's data"
    model.trim("clone", MIB, 2 * MIB)
    model.roll_back("", "first ☃")
    model.delete("odd")
    logdisk("snapshot", "create", model.server.image, "all", "--all")
    at_all = live(model, "clone")
    model.scatter("")
    sync(model.server)
    assert [each["name"] for each in listing(replica)["snapshots"]] == ["first ☃", "clone@own", "all", "clone@all"]
    assert "sound" in logdisk("replica", "verify", model.server.image).stdout
    model.server.kill()
    model.server.image.unlink()

    assert_restores(serve, replica, folder, at_early, "--at", early)
    assert_restores(serve, replica, folder, at_all, "--at", "all")
    assert_restores(serve, replica, folder, {"": model.exports["first ☃"]}, "--at", "first ☃")
    assert_restores(serve, replica, folder, {"": model.exports["clone@own"]}, "--at", "clone@own")
    assert_restores(serve, replica, folder, {"": at_early["odd"]}, "--at", "odd" + early)
    assert_restores(serve, replica, folder, live(model, "clone"))
    restored = volumes(serve(folder / "restored.img"))["clone"]
    assert restored["quota_bytes"] == 6 * MIB and restored["own_bytes"] < MIB
    assert "no snapshot or volume 'third'" in refusal("restore", replica, folder / "new", "--at", "third")
    assert "before the replica's oldest point" in refusal("restore", replica, folder / "new", "--at", "@2001-01-01")
    assert "already exists" in refusal("restore", replica, make_key(folder / "precious"))
    assert not (folder / "new").exists() and "horse" in (folder / "precious").read_text()


def test_uploads_follow_by_themselves_and_an_idle_disk_makes_no_request(folder: Path, serve: Serve,
                                                                        replica: Path) -> None:
    server = serve(create_small(folder), f"replica={replica}", QUICK, *HISTORY)
    data = fill(server)
    wait_until(lambda: state(server)["lag_seconds"] == 0 and state(server)["points"], "the replica to catch up")
    time.sleep(0.3)
    before = state(server)
    contents(server)
    time.sleep(0.5)
    assert state(server) == before and before["sent_bytes"] > 8 * MIB and before["fenced"] and not before["errors"]
    assert metrics(server)["logdisk_replica_requests_total", ""] == before["requests"]
    assert "up to date" in logdisk("status", server.image).stdout
    assert all(time != "@" for time in points(server, "", "history")) and not points(server, "")
    assert_restores(serve, replica, folder, {"": data})


@pytest.mark.parametrize("how", ["kill", "power", "unreplicated"])
def test_after_a_break_only_the_difference_is_sent(model: Model, serve: Serve, replica: Path, folder: Path,
                                                   how: str) -> None:
    server = model.server
    sync(server)
    if how == "unreplicated":
        server.stop()
        model.server = serve(server.image)
    model.scatter("", 20)
    model.trim("", MIB, 3 * MIB)
    model.server.cut_power() if how == "power" else model.server.kill()
    sync(server.start())
    assert ("has no replica=" in server.log()) == (how == "unreplicated")
    assert state(server)["sent_bytes"] < 30 * BLOCK
    assert_restores(serve, replica, folder, live(model))


def test_a_stop_sends_the_rest_and_commands_work_without_a_server(model: Model, serve: Serve, replica: Path,
                                                                  folder: Path) -> None:
    model.server.stop()
    assert_restores(serve, replica, folder, live(model))
    model.snapshot("", "offline")
    logdisk("replica", "sync", model.server.image)
    assert [each["name"] for each in listing(model.server.image)["snapshots"]] == ["offline"]
    model.delete_snapshot("", "offline")
    logdisk("replica", "sync", model.server.image)
    assert not listing(replica)["snapshots"]
    assert "has not served the image with a replica" in refusal("replica", "sync", folder / "restored.img")


def test_a_recovery_point_that_is_named_later_goes_along(folder: Path, serve: Serve, replica: Path) -> None:
    server = serve(create_small(folder), f"replica={replica}", RARE, *HISTORY)
    model = Model(server, fill(server))
    past = model.record("")
    model.scatter("")
    sync(server)
    logdisk("snapshot", "create", server.image, "late", "--at", past)
    sync(server)
    assert size_of(replica) < 10 * MIB
    assert_restores(serve, replica, folder, {"": model.exports[past]}, "--at", "late")


def test_the_replica_does_not_need_the_images_base(folder: Path, serve: Serve, replica: Path) -> None:
    base = raw_base(folder / "base.raw", 3 * MIB + 1001)
    model = Model(serve(create_on(folder, base), f"replica={replica}"), base.read_bytes())
    model.scatter("")
    model.trim("", 128 * KIB, MIB)
    sync(model.server)
    model.server.kill()
    base.unlink()
    assert_restores(serve, replica, folder, live(model))


def test_clients_go_on_while_the_replica_is_away_or_slow(folder: Path, serve: Serve, replica: Path) -> None:
    server = serve(create_small(folder, "8M", "--store-size", "17M"), f"replica={replica}", QUICK, "replica-rate=16M")
    sync(server)
    for seed in range(6):
        data = fill(server, seed)
    replica.rename(folder / "away")
    with connected(server) as disk:
        disk.pwrite(noise(BLOCK), 0)
    data[:BLOCK] = noise(BLOCK)
    assert str(replica) in refusal("replica", "sync", server.image)
    found = state(server)
    assert found["failing"] and found["lag_seconds"] > 0 and str(replica) in found["last_error"]
    assert "FAILING" in logdisk("status", server.image).stdout and not replica.exists()
    assert metrics(server)["logdisk_replica_failing", ""] == 1
    wait_until(lambda: space(server)[1] == 0, "the upload's pin to be freed")
    (folder / "away").rename(replica)
    sync(server)
    assert not state(server)["failing"]
    assert_restores(serve, replica, folder, {"": data})


@pytest.mark.parametrize("restarts", [False, True])
def test_a_replica_that_is_missing_or_put_back_is_not_taken_for_current(model: Model, serve: Serve, replica: Path,
                                                                        folder: Path, restarts: bool) -> None:
    server = model.server
    sync(server)
    shutil.copytree(replica, folder / "older")
    if restarts:
        server.stop()
        server.start()
    for _ in range(2):
        model.scatter("")
        sync(server)
    replica.rename(folder / "newer")
    (folder / "older").rename(replica)
    model.scatter("")
    refusal("replica", "sync", server.image)
    assert "has lost its newest uploads" in refusal("replica", "sync", server.image)
    server.stop()
    shutil.rmtree(replica)
    assert "has gone" in refusal("replica", "sync", server.image)
    assert "has gone" in refusal("replica", "sync", server.start().image) and not replica.exists()
    (folder / "newer").rename(replica)
    sync(server)
    assert_restores(serve, replica, folder, live(model))
    server.stop()
    shutil.rmtree(replica)
    sync(serve(server.image, f"replica={replica}", "--takeover"))
    assert_restores(serve, replica, folder, live(model))


@pytest.mark.parametrize("spelling", ["./{}", "{}/.", "link/{}"])
def test_a_missing_replica_is_known_by_any_name(model: Model, serve: Serve, replica: Path, folder: Path,
                                                spelling: str) -> None:
    model.server.stop()
    (folder / "link").symlink_to(folder)
    replica.rename(folder / "away")
    server = serve(model.server.image, f"replica={folder}/{spelling.format(replica.name)}")
    assert "has gone" in refusal("replica", "sync", server.image) and not replica.exists()


def test_other_files_in_the_folder_stay_and_roots_go_to_its_owner(image: Path, serve: Serve, replica: Path) -> None:
    others = [replica / name / "essay" for name in ("unfinished", "packs", "heads")]
    for path in others:
        path.parent.mkdir(parents=True)
        path.touch()
        os.utime(path, (0, 0))
    os.chown(replica, NOBODY, NOBODY)
    server = serve(image, f"replica={replica}")
    put(server, noise(MIB))
    sync(server)
    assert all(path.exists() for path in others)
    assert {path.stat().st_uid for path in replica.glob("*/0*")} == {NOBODY}


@pytest.mark.parametrize("kind", ["plain", "lazy", "grown", "deleted"])
def test_clones_share_again_although_their_origin_has_changed(model: Model, serve: Serve, replica: Path, folder: Path,
                                                              kind: str) -> None:
    origin = "template" if kind == "deleted" else ""
    if origin:
        model.create(origin, 8 * MIB)
        model.write(origin)
    names = [f"clone{number}" for number in range(6)]
    for name in names:
        model.clone(name, origin, "--quota", "1M")
        model.scatter(name)
    sync(model.server)
    if kind == "grown":
        logdisk("resize", model.server.image, "--size", "+1M")
        model.exports[""] += bytes(MIB)
    model.delete(origin) if origin else model.write("")
    sync(model.server)
    assert_restores(serve, replica, folder, live(model, *names), *(["--lazy"] if kind == "lazy" else []))
    restored = serve(folder / "restored.img")
    assert sum(space(restored)) < 19 * MIB and all(each["own_bytes"] < MIB for each in volumes(restored).values())


def test_snapshots_of_one_name_are_told_apart(model: Model, serve: Serve, replica: Path, folder: Path) -> None:
    contents_of = []
    for _ in range(2):
        model.create("db", MIB)
        model.write("db")
        model.snapshot("db", "nightly")
        contents_of.append(model.exports["db"])
        sync(model.server)
        model.delete("db")
    older, _ = listing(replica)["snapshots"]
    assert_restores(serve, replica, folder, {"": contents_of[1]}, "--at", "db@nightly")
    assert_restores(serve, replica, folder, {"": contents_of[0]}, "--at", f"db@{older['time']}")


def test_a_restore_that_cannot_work_touches_nothing(model: Model, replica: Path, folder: Path) -> None:
    logdisk("resize", model.server.image, "--size", "48M")
    put(model.server, noise(40 * MIB))
    sync(model.server)
    precious = make_key(folder / "precious")
    for options, words in ((("--store-size", "40M"), "has 40.0 MiB of data"), (("--at", "@2999-01-01"), "future"),
                           (("--at", "2026-01-31T09:30:00Z"), "put @ before it"), (("--at", ""), "is empty"),
                           (("--lazy", "--key", "/dev/stdin"), "a file that lasts")):
        assert words in refusal("restore", replica, precious, "--force", *options)
    assert "since it is a file" in refusal("restore", precious, replica)
    assert "horse" in precious.read_text() and not listing(replica)["holds"]


def test_the_rate_is_capped(folder: Path, serve: Serve, replica: Path) -> None:
    started = time.monotonic()
    server = serve(create_small(folder), f"replica={replica}", "replica-rate=2M")
    put(server, noise(2 * MIB))
    sync(server)
    assert time.monotonic() - started > 0.9


def test_one_writer_owns_the_replica(model: Model, serve: Serve, replica: Path, folder: Path) -> None:
    first = model.server
    sync(first)
    first.stop()
    run("cp", "--sparse=always", first.image, folder / "copy.img")
    before = sync(first.start())

    def refused(image: Path) -> str:
        return refusal("serve", image, "--socket", folder / "refused", f"replica={replica}")

    assert "another copy of this image" in refused(folder / "copy.img")
    assert "another image" in refused(create_small(folder, "4M", name="other.img"))
    second: Server = serve(folder / "other.img", f"replica={replica}", "--takeover")
    data = fill(second, "second")
    sync(second)
    at_before = live(model)
    model.scatter("")
    for _ in range(2):
        assert str(replica) in refusal("replica", "sync", first.image)
    assert "has taken over" in state(first)["last_error"]
    sync(second)
    assert_restores(serve, replica, folder, {"": data})
    assert_restores(serve, replica, folder, at_before, "--at", before)


def test_a_restored_image_takes_over_its_replica(model: Model, serve: Serve, replica: Path, folder: Path) -> None:
    sync(model.server)
    model.server.kill()
    restore(serve, replica, folder / "heir.img", "--lazy").stop()
    model.server = serve(folder / "heir.img", f"replica={replica}", "replica-keep=0", "--takeover")
    model.scatter("")
    sync(model.server)
    assert_restores(serve, replica, folder, live(model))


@pytest.mark.parametrize("parameters, words", [
    (("replica-keep=1d",), "give replica= too"),
    (("replica=s3://bucket/prefix",), "replica-key=none"),
    (("replica=s3://", "replica-key=none"), "names no bucket"),
    (("replica=s3://id:hunter2@bucket", "replica-key=none"), "takes no keys"),
    (("replica=s3://bucket", "replica-key=none"), "there are no keys for S3"),
    (("replica=https://host/bucket",), "no kind of replica"),
    (("replica=here", "replica=there"), "given twice"),
    (("replica=disk.img",), "since it is a file"),
    (("replica=",), "cannot name a replica"),
    (("replica=here", "replica-key=missing"), "does not exist"),
    (("replica=here", "replica-key=/dev/null"), "is empty"),
    (("replica=here", "replica-interval=1ms"), "at least 100ms"),
    (("replica=here", "replica-rate=1"), "at least 16K"),
    (("replica=here", "--read-only"), "read-only server")])
def test_bad_parameters_are_refused(image: Path, folder: Path, parameters: tuple[str, ...], words: str) -> None:
    message = refusal("serve", image, "--socket", folder / "refused", *parameters, cwd=folder)
    assert words in message and "hunter2" not in message and not (folder / "here").exists()
