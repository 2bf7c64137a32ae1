"""Named snapshots."""

import errno
import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import pytest

from helpers.disks import (BLOCK, Serve, assert_same, connected, contents, create_small, fails_with, fill, noise, put,
                           refusal, restart, scatter)
from helpers.harness import MIB, Server, logdisk, run
from helpers.host import on_terminal


@pytest.fixture
def server(folder: Path, serve: Serve) -> Server:
    return serve(create_small(folder, "4M", "--store-size", "26M"))


def snapshot(server: Server, verb: str, *args: str) -> None:
    logdisk("snapshot", verb, server.image, *args)


def listed(server: Server) -> dict[str, Any]:
    snapshots = json.loads(logdisk("snapshot", "list", server.image, "--json").stdout)["snapshots"]
    return {item["name"]: item for item in snapshots}


def take_three(server: Server) -> dict[str, bytes]:
    """Returns each export's contents."""
    model, states = fill(server), {}
    for name in ("one", "two", "three"):
        snapshot(server, "create", name)
        states[name] = bytes(model)
        scatter(server, model, 100, name, 4 * BLOCK)
    return {**states, "": bytes(model)}


def assert_exports(server: Server, states: dict[str, bytes]) -> None:
    for name, expected in states.items():
        assert_same(contents(server, name), expected, f"export '{name}'")
    logdisk("check", server.image)


def test_snapshots_survive_cleaning_and_kills(server: Server) -> None:
    states = take_three(server)
    model = bytearray(states[""])
    scatter(server, model, 3000, length=4 * BLOCK)
    logdisk("compact", server.image)
    restart(server, kill=True)
    assert_exports(server, {**states, "": bytes(model)})


def test_a_snapshot_holds_unflushed_writes_and_is_durable(server: Server) -> None:
    handle = server.connect()
    handle.pwrite(noise(BLOCK), 0)
    snapshot(server, "create", "now")
    restart(server, kill=True)
    assert_same(contents(server, "now")[:BLOCK], noise(BLOCK))


def test_snapshots_are_listed_read_only_exports(server: Server) -> None:
    names = ["avant l'été", "a/b?c#d%41", "é" * 32]
    for name in names:
        snapshot(server, "create", name)
    exports = json.loads(run("nbdinfo", "--list", "--json", server.uri).stdout)["exports"]
    assert [(item["export-name"], item["is_read_only"]) for item in exports] == [
        ("", False), *((name, True) for name in names)]
    assert all(name in logdisk("snapshot", "list", server.image).stdout for name in names)
    with connected(server, names[1]) as handle, fails_with(errno.EPERM):
        handle.set_strict_mode(0)
        handle.pwrite(b"x", 0)


@pytest.mark.parametrize("words, message", [
    (["create", ""], "cannot name a snapshot"),
    (["create", "@now"], "cannot name a snapshot"),
    (["create", "x" * 65], "1 to 64 bytes"),
    (["create", "a\nb"], "control characters"),
    (["create", "caf\udce9"], "not UTF-8"),
    (["create", "taken"], "exists; delete it"),
    (["delete", "other"], "there is no snapshot 'other'"),
    (["delete", ""], "there is no snapshot"),
    (["rollback", "other", "--force"], "there is no snapshot 'other'"),
    (["rollback", "", "--force"], "there is no snapshot"),
])
def test_bad_names(server: Server, words: list[str], message: str) -> None:
    snapshot(server, "create", "taken")
    assert message in refusal("snapshot", words[0], server.image, *words[1:])
    assert list(listed(server)) == ["taken"]


def test_a_snapshot_is_not_deleted_under_its_reader(server: Server) -> None:
    expected = fill(server)
    snapshot(server, "create", "old")
    fill(server, 1)
    with connected(server, "old") as reader:
        assert "is being read" in refusal("snapshot", "delete", server.image, "old")
        assert_same(reader.pread(len(expected), 0), expected)
    snapshot(server, "delete", "old")
    assert listed(server) == {}


@pytest.mark.parametrize("rolled_back", [False, True])
def test_the_listed_space_is_what_deletion_frees(server: Server, rolled_back: bool) -> None:
    states = take_three(server)
    if rolled_back:
        snapshot(server, "rollback", "one", "--force")
        states[""] = states["one"]
    for name in ("two", "three", "one"):
        promised, before = listed(server)[name]["exclusive_bytes"], server.status()["space"]["pinned_bytes"]
        snapshot(server, "delete", name)
        assert before - server.status()["space"]["pinned_bytes"] == promised
        del states[name]
        assert_exports(server, states)
    assert server.status()["space"]["pinned_bytes"] == 0


@pytest.mark.parametrize("served", [True, False], ids=["served", "offline"])
def test_rollback_keeps_newer_snapshots(server: Server, served: bool) -> None:
    states = take_three(server)
    for name in ("one", "three", "two"):
        if not served:
            server.kill()
        snapshot(server, "rollback", name, "--force")
        restart(server, kill=True)
        assert_exports(server, {**states, "": states[name]})
        put(server, noise(MIB, name))


def test_rollback_needs_consent_and_no_client(server: Server) -> None:
    states = take_three(server)
    words = ("snapshot", "rollback", server.image, "one")
    assert "add --force" in refusal(*words, input="y\n")
    for answer in ("\n", "no\n", "\x04"):
        code, shown = on_terminal(*words, typed=answer)
        assert code == 1 and "nothing was changed" in shown
    with connected(server):
        assert "unmount and detach first" in refusal(*words, "--force")
    assert_exports(server, states)
    assert on_terminal(*words, typed="Y\n")[0] == 0
    assert_same(contents(server), states["one"])


def test_a_mistyped_rollback_is_refused_before_the_question(server: Server) -> None:
    code, shown = on_terminal("snapshot", "rollback", server.image, "typo", typed="n\n")
    assert code == 1 and "there is no snapshot 'typo'" in shown and "[y/N]" not in shown


def test_a_snapshot_never_splits_a_write(server: Server) -> None:
    """Snapshots are taken while a client keeps replacing one mebibyte with a new letter."""
    names = [str(number) for number in range(8)]
    with ThreadPoolExecutor(1) as pool, connected(server) as handle:
        taking = pool.submit(lambda: [snapshot(server, "create", name) for name in names])
        turn = 0
        while not taking.done():
            turn += 1
            handle.pwrite(bytes([1 + turn % 255]) * MIB, 100)
        taking.result()
    for name in names:
        found = contents(server, name)[100:100 + MIB]
        assert_same(found, found[:1] * MIB, f"snapshot {name}")


def test_offline_commands_wait_for_each_other(server: Server) -> None:
    server.stop()
    names = [str(number) for number in range(6)]
    with ThreadPoolExecutor(len(names)) as pool:
        list(pool.map(lambda name: snapshot(server, "create", name), names))
    assert sorted(listed(server)) == names


def test_deleting_several_names_is_refused_whole_if_one_is_wrong(image: Path) -> None:
    def listed() -> list[str]:
        return [item["name"] for item in json.loads(logdisk("snapshot", "list", image, "--json").stdout)["snapshots"]]

    for name in "a", "b c", "d":
        logdisk("snapshot", "create", image, name)
    assert "there is no snapshot 'b'" in refusal("snapshot", "delete", image, "a", "b", "c")
    assert "give a snapshot's name" in refusal("snapshot", "delete", image, "a", "@-0s")
    assert listed() == ["a", "b c", "d"]
    assert logdisk("snapshot", "delete", image, "a", "b c", "a").stdout.count("deleted") == 2
    assert listed() == ["d"]
