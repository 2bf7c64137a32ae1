"""Named volumes: what each has of its own, and how they are named and shown."""

import errno
import json
import struct
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbd
import pytest

from helpers.disks import (BLOCK, Serve, assert_same, connected, contents, create_small, fails_with, noise, refusal,
                           restart)
from helpers.export_names import clients
from helpers.harness import KIB, MIB, Argument, Server, logdisk, run, wait_until
from helpers.host import on_terminal
from helpers.volume_model import HISTORY, Model, await_stored, export_of, metrics, option, points, space, volumes


@pytest.fixture
def image(folder: Path) -> Path:
    return create_small(folder, "1M", "--store-size", "32M")


def populate(server: Server) -> Model:
    """The main disk and `a` of 1 MiB, and `b` of 2 MiB, all full."""
    model = Model(server, bytes(MIB))
    model.create("a", MIB)
    model.create("b", 2 * MIB)
    for name in "", "a", "b":
        model.write(name)
    return model


@pytest.fixture
def model(server: Server) -> Model:
    return populate(server)


def reaches(uri: str) -> bytes:
    handle = nbd.NBD()
    handle.connect_uri(uri)
    data = bytes(handle.pread(BLOCK, 0))
    handle.shutdown()
    return data


@pytest.mark.parametrize("served", [True, False], ids=["served", "offline"])
def test_each_volume_has_its_own_size_and_contents(server: Server, model: Model, served: bool) -> None:
    if not served:
        server.stop()
    model.create("empty", 3 * MIB)
    model.create("odd", 100_001, "--exact")
    if not served:
        server.start()
    model.write("odd", 5000, 95_001)
    model.trim("a", 64 * KIB)
    with connected(server, "a") as handle, fails_with(errno.EINVAL):
        handle.set_strict_mode(0)
        handle.pread(BLOCK, MIB)
    model.verify()
    restart(server)
    model.verify()


def test_snapshots_belong_to_one_volume(server: Server, model: Model) -> None:
    model.snapshot("a", "old")
    model.write("b")
    model.write("")
    assert space(server) == (4 * MIB, 0)
    assert [points(server, name) for name in ("", "a", "b")] == [[], ["old"], []]
    assert "no snapshot" in refusal("snapshot", "delete", server.image, "old", "--volume", "b")
    for name in "", "b":
        model.snapshot(name, "old")
    for name in "", "a", "b":
        model.write(name)
    assert space(server) == (4 * MIB, 4 * MIB)
    with connected(server, "a@old") as reader:
        with fails_with(errno.EPERM):
            reader.set_strict_mode(0)
            reader.pwrite(b"x", 0)
        assert "being read" in refusal("snapshot", "delete", server.image, "old", "--volume", "a")
        model.delete_snapshot("b", "old")
    assert space(server) == (4 * MIB, 2 * MIB)
    model.verify()


def test_history_belongs_to_one_volume(image: Path, serve: Serve) -> None:
    server = serve(image, *HISTORY)
    model = Model(server, bytes(MIB))
    for name in "a", "b", "idle":
        model.create(name, MIB)
    first = model.record("a")
    model.record("b")
    model.record("a")
    assert points(server, "idle", "history") == points(server, "", "history") == []
    with pytest.raises(nbd.Error):
        server.connect("b" + first)
    logdisk("snapshot", "create", image, "kept", "--at", first, "--volume", "a")
    model.exports["a@kept"] = model.exports["a" + first]
    server.stop()
    model.server = serve(image)  # It neither adds points nor thins them.
    model.write("b")
    model.roll_back("b", points(server, "b", "history")[-1])
    model.verify()


def test_a_rollback_concerns_only_its_volume(server: Server, model: Model) -> None:
    model.snapshot("a", "old")
    model.write("a")
    model.snapshot("a", "new")
    uris = {name: logdisk("uri", server.image, *option(name)).stdout.strip() for name in ("", "a", "b")}
    for name, uri in uris.items():
        assert reaches(uri) == model.exports[name][:BLOCK]
    with connected(server, "a"):
        assert "detach first" in refusal("snapshot", "rollback", server.image, "old", "--volume", "a", "--force")
    with connected(server) as main, connected(server, "b") as other:
        model.roll_back("a", "old")
        assert (main.pread(MIB, 0), other.pread(2 * MIB, 0)) == (model.exports[""], model.exports["b"])
    for _ in range(2):
        for name in "", "b":
            assert reaches(uris[name]) == model.exports[name][:BLOCK]
        with pytest.raises(nbd.Error):
            reaches(uris["a"])
        restart(server, kill=True)
    assert reaches(logdisk("uri", server.image, "--volume", "a").stdout.strip()) == model.exports["a"][:BLOCK]
    model.verify()


def test_a_rollback_of_the_main_disk_leaves_volumes_alone(server: Server, model: Model) -> None:
    model.snapshot("", "old")
    model.write("")
    model.write("a")
    uri = logdisk("uri", server.image, "--volume", "a").stdout.strip()
    with connected(server, "a"):
        model.roll_back("", "old")
    assert reaches(uri) == model.exports["a"][:BLOCK]
    model.verify()


def test_each_volume_has_its_own_backups(folder: Path, server: Server, model: Model) -> None:
    def back_up(name: str, *options: str) -> str:
        return logdisk("backup", server.image, folder / f"copy-{name}", *option(name), *options).stdout

    for name in "", "a", "b":
        back_up(name)
        assert_same((folder / f"copy-{name}").read_bytes(), model.exports[name])
    for name in "", "a", "b":
        model.write(name, 3 * BLOCK, 8 * BLOCK)
        model.trim(name, 64 * KIB, 512 * KIB)
        report = back_up(name)
        assert "12.0 KiB" in report and "64.0 KiB zeroed" in report
        assert_same((folder / f"copy-{name}").read_bytes(), model.exports[name])
    for name in "", "a", "b":
        back_up(name, "--verify")
        assert len(points(server, name)) == 1

    # `a` and the main disk have one size, so only the record tells their backups apart.
    for name, owner in ("a", ""), ("", "a"), ("b", "a"):
        assert "--snapshot" in refusal("backup", server.image, folder / f"copy-{owner}", *option(name))
        assert_same((folder / f"copy-{owner}").read_bytes(), model.exports[owner])


def test_backups_of_a_volumes_named_snapshots(folder: Path, server: Server, model: Model) -> None:
    for day in "monday", "tuesday":
        for name in "", "a":
            model.write(name, 3 * BLOCK)
            model.snapshot(name, day)
    words: list[Argument] = ["backup", server.image, folder / "copy", "--volume", "a", "--snapshot"]
    logdisk(*words, "monday")
    assert_same((folder / "copy").read_bytes(), model.exports["a@monday"])
    assert "differ" in logdisk(*words, "tuesday", "--verify", check=False).stderr
    assert "12.0 KiB" in logdisk(*words, "tuesday", "--since", "monday").stdout
    assert_same((folder / "copy").read_bytes(), model.exports["a@tuesday"])
    logdisk(*words, "tuesday", "--verify")
    refusal("backup", server.image, folder / "copy", "--snapshot", "tuesday", "--verify")
    refusal("backup", server.image, server.uri.replace("///", "///a"), "--volume", "a", "--snapshot", "monday")
    model.verify()


def test_a_volume_grows_alone(server: Server, model: Model) -> None:
    model.snapshot("a", "small")
    logdisk("resize", server.image, "--volume", "a", "--size", "+2M")
    model.exports["a"] += bytes(2 * MIB)
    model.write("a", MIB, 2 * MIB)
    model.verify()
    refusal("resize", server.image, "--volume", "a", "--size", "2M")
    model.roll_back("a", "small")
    assert "--store-size" in logdisk("resize", server.image, "--volume", "b", "--size", "1G").stderr
    assert (server.status()["size_bytes"], server.status()["store_bytes"]) == (MIB, 32 * MIB)
    logdisk("resize", server.image, "--volume", "b", "--store-size", "40M")
    restart(server, kill=True)
    assert (volumes(server)["b"]["size_bytes"], server.status()["store_bytes"]) == (1024 * MIB, 40 * MIB)
    with connected(server, "b") as handle:
        assert_same(handle.pread(3 * MIB, 0), model.exports.pop("b") + bytes(MIB))
    model.verify()


def test_all_volumes_are_taken_at_one_instant(server: Server, model: Model) -> None:
    """A client writes each number to three disks in turn, so the last is never ahead, nor more than one behind."""
    order, names = ("a", "b", ""), [f"s{number}" for number in range(12)]
    handles = [server.connect(volume) for volume in order]
    for handle in handles:
        handle.pwrite(bytes(BLOCK), 0)
    with ThreadPoolExecutor(1) as pool:
        taking = pool.submit(lambda: [logdisk("snapshot", "create", server.image, name, "--all") for name in names])
        turn = 0
        while not taking.done():
            turn += 1
            for handle in handles:
                handle.pwrite(struct.pack("<Q", turn) * (BLOCK // 8), 0)
        taking.result()
    seen = set()
    for name in names:
        a, b, main = (struct.unpack_from("<Q", contents(server, export_of(volume, name)))[0] for volume in order)
        assert a >= b >= main >= a - 1, name
        seen.add(a)
    assert len(seen) > 1


def test_all_is_refused_whole_if_one_volume_cannot_take_the_name(server: Server, model: Model) -> None:
    model.snapshot("b", "taken")
    assert "'b'" in refusal("snapshot", "create", server.image, "taken", "--all")
    assert "time" in refusal("snapshot", "create", server.image, "2026-01-31", "--all")
    assert [points(server, name) for name in ("", "a", "b")] == [[], [], ["taken"]]


def test_a_quota_stops_only_its_volume_until_a_trim_or_more_quota(server: Server, model: Model) -> None:
    def assert_full() -> None:
        with connected(server, "q") as handle, fails_with(errno.ENOSPC):
            handle.pwrite(noise(BLOCK), 3 * MIB)

    model.create("q", 4 * MIB, "--quota", "1M")
    model.write("q", MIB)
    assert_full()
    assert "'q'" in server.log() and "--quota" in server.log()
    for name in "", "a":
        model.write(name)
    model.write("q", MIB)  # Overwriting adds nothing.
    restart(server, kill=True)
    assert_full()
    model.trim("q", 256 * KIB)
    model.write("q", 256 * KIB, MIB)
    assert_full()
    logdisk("resize", server.image, "--volume", "q", "--quota", "+1M")
    model.write("q", MIB, 2 * MIB)
    assert_full()
    logdisk("resize", server.image, "--volume", "q", "--quota", "0")
    model.write("q")
    model.verify()


def test_a_quota_counts_snapshots_but_not_what_a_clone_shares(server: Server, model: Model) -> None:
    model.clone("q", "b", "--quota", "1M")
    model.write("q", MIB)
    model.snapshot("q", "kept")
    with connected(server, "q") as handle, fails_with(errno.ENOSPC):
        handle.pwrite(noise(BLOCK), 0)
    model.verify()
    model.delete_snapshot("q", "kept")
    model.write("q", MIB)
    model.verify()


def test_only_the_volumes_own_history_gives_way_to_its_quota(image: Path, serve: Serve) -> None:
    server = serve(image, *HISTORY)
    model = Model(server)
    model.create("other", MIB)
    model.create("q", MIB, "--quota", "1536K")
    model.record("other")
    model.write("q")
    oldest = model.record("q")
    del model.exports["q" + oldest]
    for _ in range(2):
        model.write("q")
    assert oldest not in points(server, "q", "history")
    assert volumes(server)["q"]["own_bytes"] <= 1536 * KIB
    model.verify()


def test_deleting_needs_consent_and_no_client(server: Server, model: Model) -> None:
    model.snapshot("a", "old")
    words = ("volume", "delete", server.image, "a")
    assert "--force" in refusal(*words, input="y\n")
    code, shown = on_terminal(*words, typed="n\n")
    assert code == 1 and "nothing was changed" in shown
    for export in "a", "a@old":
        with connected(server, export):
            assert "connection" in refusal(*words, "--force")
            assert on_terminal(*words, typed="y\n")[0] == 1
    assert "no volume 'typo'" in refusal(*words, "typo", "--force")
    model.verify()
    assert on_terminal(*words, typed="y\n")[0] == 0
    assert list(volumes(server)) == ["b"]
    await_stored(server, 3 * MIB)


def test_a_new_volume_inherits_nothing_from_a_deleted_one_of_its_name(folder: Path, server: Server,
                                                                      model: Model) -> None:
    model.snapshot("a", "old")
    logdisk("backup", server.image, folder / "copy", "--volume", "a")
    uri, saved = logdisk("uri", server.image, "--volume", "a").stdout.strip(), model.exports["a"]
    model.delete("a")
    with pytest.raises(nbd.Error):
        server.connect("a")
    model.create("a", MIB)
    assert points(server, "a") == []
    with pytest.raises(nbd.Error):
        reaches(uri)
    refusal("backup", server.image, folder / "copy", "--volume", "a")
    assert_same((folder / "copy").read_bytes(), saved)
    model.verify()


def test_lists_and_metrics_show_each_volume(server: Server, model: Model) -> None:
    model.snapshot("b", "gold")
    model.clone("c", "b@gold", "--quota", "1M")
    model.write("c", 512 * KIB)
    exports = json.loads(run("nbdinfo", "--list", "--json", server.uri).stdout)["exports"]
    assert sorted((item["export-name"], item["export-size"], item["is_read_only"]) for item in exports) == [
        ("", MIB, False), ("a", MIB, False), ("b", 2 * MIB, False), ("b@gold", 2 * MIB, True), ("c", 2 * MIB, False)]
    wait_until(lambda: not clients(server), "the connections to end")

    with connected(server, "c"), connected(server, "c"), connected(server, "b@gold"), connected(server):
        listed, values, connections = volumes(server), metrics(server), clients(server)
        table = [" ".join(line.split()) for line in logdisk("volume", "list", server.image).stdout.splitlines()]
        assert "volume b@gold" in logdisk("clients", server.image).stdout
    keys = ("size_bytes", "own_bytes", "shared_bytes", "quota_bytes", "snapshots", "clients")
    expected = {"a": (MIB, MIB, 0, None, 0, 0), "b": (2 * MIB, 2 * MIB, 0, None, 1, 1),
                "c": (2 * MIB, 512 * KIB, 1536 * KIB, MIB, 0, 2)}
    assert {name: tuple(item[key] for key in keys) for name, item in listed.items()} == expected
    assert {name: tuple(values.get((f"logdisk_volume_{key}", name)) for key in keys) for name in listed} == expected
    assert [item["origin"] for item in listed.values()] == [None, None, "b@gold"]
    assert table[-1] == "c 2.0 MiB 512.0 KiB 1.5 MiB 1.0 MiB 2 b@gold"
    assert values["logdisk_volume_written_bytes_total", "c"] == 512 * KIB
    assert [(item["volume"], item["export"]) for item in connections] == [
        ("c", "c"), ("c", "c"), ("b", "b@gold"), (None, "")]
    assert server.status()["volumes"] == 3


def test_a_plain_disk_shows_nothing_of_volumes_or_a_base(server: Server) -> None:
    assert (server.status()["volumes"], server.status()["base"], volumes(server)) == (0, None, {})
    assert not [name for name, _ in metrics(server) if name.startswith(("logdisk_volume_", "logdisk_base_"))]
    topics = [line.split()[0] for line in logdisk("status", server.image).stdout.splitlines()]
    assert "volumes" not in topics and "base" not in topics
