"""Images that the previous release made, by running that release."""

import errno
import json
import os
import subprocess
from pathlib import Path

import pytest

from helpers.backups import backup, two_days
from helpers.client import Client
from helpers.damage import flip_bit_in, overwrite
from helpers.disks import BLOCK, Serve, assert_same, contents, fails_with, fill, put, refusal, scatter
from helpers.harness import (KIB, LOGDISK, PREVIOUS_LOGDISK, ROOT, WAIT_SECONDS, Argument, Server, logdisk, run,
                             wait_until)
from helpers.hoarding import hoard


def previous(*args: Argument, check: bool = True) -> "subprocess.CompletedProcess[str]":
    assert PREVIOUS_LOGDISK.exists(), "run `ci/build previous` first"
    return run(PREVIOUS_LOGDISK, *args, check=check)


def serve_old(serve: Serve, folder: Path, *sizes: Argument, parameters: tuple[str, ...] = ()) -> Server:
    previous("create", folder / "disk.img", "--size", *sizes)
    return serve(folder / "disk.img", *parameters, command=PREVIOUS_LOGDISK)


def all_exports(server: Server) -> dict[str, bytearray]:
    points = json.loads(logdisk("snapshot", "list", server.image, "--json").stdout)
    names = ["", *(point["name"] for point in points["snapshots"] + points["history"])]
    return {name: contents(server, name) for name in names}


def assert_same_exports(server: Server, expected: dict[str, bytearray]) -> None:
    found = all_exports(server)
    assert found.keys() == expected.keys()
    for name in expected:
        assert_same(found[name], expected[name], name)


@pytest.mark.parametrize("killed", [False, True])
def test_snapshots_and_history_come_whole_through_an_upgrade_under_writes(folder: Path, serve: Serve,
                                                                          killed: bool) -> None:
    old = serve_old(serve, folder, "8M", "--store-size", "96M", "--segment-size", "256K",
                    parameters=("history=1h", "history-interval=100ms"))
    model = fill(old)
    for name in "abc":
        previous("snapshot", "create", old.image, name)
        points = old.status()["history"]["points"]
        scatter(old, model, 600, seed=name)
        wait_until(lambda: old.status()["history"]["points"] > points, "a recovery point")
    previous("snapshot", "rollback", old.image, "b", "--force")
    previous("snapshot", "delete", old.image, "a")
    assert "run `logdisk upgrade`" in logdisk("status", old.image).stdout
    assert "restart it if logdisk was upgraded" in refusal("upgrade", old.image)
    live, kept = contents(old), contents(old, "c")
    old.kill() if killed else old.stop()
    reader = serve(old.image, "--read-only", command=PREVIOUS_LOGDISK)
    expected = all_exports(reader)
    reader.kill()
    assert (expected[""], expected["c"]) == (live, kept) and len(expected) > 5

    server = serve(old.image)
    assert_same_exports(server, expected)
    before = server.status()
    assert before["upgrade_left_bytes"] == before["space"]["live_bytes"] + before["space"]["pinned_bytes"]
    with subprocess.Popen([LOGDISK, "upgrade", server.image], stdout=subprocess.DEVNULL) as upgrade:
        scatter(server, expected[""], 3000)
    assert upgrade.returncode == 0
    assert server.status()["upgrade_left_bytes"] == 0
    assert "upgrade" not in logdisk("status", server.image).stdout.replace(str(server.image), "")
    server.kill()
    assert_same_exports(server.start(), expected)
    logdisk("check", server.image)


def test_the_previous_releases_backups_take_increments(folder: Path, serve: Serve) -> None:
    old = serve_old(serve, folder, "8M", "--store-size", "32M")
    states = two_days(old, PREVIOUS_LOGDISK)
    # The old server may go on running after the package is upgraded.
    for server in old, None:
        previous("backup", old.image, folder / "copy", "--snapshot", "monday")
        if server:
            assert "own export" in refusal("backup", old.image, old.uri, "--snapshot", "monday")
        assert "1.0 MiB zeroed" in backup(old, folder / "copy", "tuesday", "monday")
        assert_same((folder / "copy").read_bytes(), states["tuesday"])
        old.kill()
    # The previous release leaves the record in place as it overwrites the file.
    previous("backup", old.image, folder / "copy", "--snapshot", "monday")
    backup(old, folder / "copy", "tuesday", "tuesday")
    assert_same((folder / "copy").read_bytes(), states["tuesday"])
    logdisk("backup", old.start().image, folder / "copy")
    assert_same((folder / "copy").read_bytes(), contents(old))


def test_the_previous_release_refuses_version_2(folder: Path, image: Path) -> None:
    previous("create", folder / "old.img", "--size", "8M")
    logdisk("snapshot", "create", folder / "old.img", "written")
    for path in image, folder / "old.img":
        before = path.read_bytes()
        for command in ["status"], ["serve", "--socket", folder / "nbd.sock"], ["check", "--repair"]:
            result = previous(*command, path, check=False)
            assert result.returncode != 0 and "has a newer format (version 2" in result.stderr
        assert_same(path.read_bytes(), before, "the file")


def test_an_upgrade_fails_on_a_damaged_block_until_it_is_rewritten(folder: Path, serve: Serve) -> None:
    old = serve_old(serve, folder, "8M")
    model = fill(old)
    old.stop()
    flip_bit_in(old.image, model[:BLOCK])
    assert "4.0 KiB could not be verified" in refusal("upgrade", old.image)
    server = serve(old.image)
    assert (server.status()["upgrade_left_bytes"], server.status()["damage"]["blocks"]) == (BLOCK, 1)
    put(server, model[:BLOCK])
    logdisk("upgrade", server.image)


@pytest.mark.parametrize("data_mib", [64, pytest.param(32, marks=pytest.mark.long)])
def test_an_image_that_rollbacks_wedged_works_again(folder: Path, serve: Serve, data_mib: int) -> None:
    old = serve_old(serve, folder, "128M")
    names, _ = hoard(old, data_mib, PREVIOUS_LOGDISK)
    for name in reversed(names):
        if previous("snapshot", "delete", old.image, name, check=False).returncode == 0:
            names.remove(name)
    if not names:
        with fails_with(errno.ENOSPC):
            fill(old)
    old.kill()
    reader = serve(old.image, "--read-only", command=PREVIOUS_LOGDISK)
    expected = contents(reader)
    reader.kill()
    server = serve(old.image)
    assert_same(contents(server), expected)
    for name in reversed(names):
        logdisk("snapshot", "delete", server.image, name)
    model = fill(server)
    assert_same(contents(server), model)
    logdisk("check", server.image)


def test_the_pages_that_an_earlier_repair_left_behind_come_back(folder: Path, serve: Serve) -> None:
    old = serve_old(serve, folder, "16M", "--store-size", "64M", "--segment-size", "256K")
    for name in "the first", "the second":
        model = fill(old, name)
        previous("snapshot", "create", old.image, name)
    for n in range(20):
        previous("snapshot", "rollback", old.image, ["the first", "the second"][n % 2], "--force")
        previous("snapshot", "create", old.image, n)
    old.stop()
    stored = old.image.read_bytes()
    for at in range(0, len(stored), BLOCK):
        if stored.startswith(b"the first", at + 24):  # A page of points.
            overwrite(old.image, at, b"?")
    assert "all snapshots and history are gone" in previous("check", "--repair", old.image, check=False).stdout
    before = old.status()["space"]["table_bytes"]
    logdisk("compact", old.image)
    server = serve(old.image)
    assert server.status()["space"]["table_bytes"] <= 6 * 256 * KIB < before / 5
    assert_same(contents(server), model)
    logdisk("check", server.image)


def test_quickstart_mount_and_mkfs(folder: Path, serve: Serve, client: Client) -> None:
    old = serve_old(serve, folder, "64M")
    client("mkfs", old.uri)
    with client.mounted(old.uri) as point:
        (point / "letter").write_text("from the previous release")
    old.kill()
    command = [ROOT / "quickstart", "--socket", folder / "new.sock"]
    with subprocess.Popen(command, env={**os.environ, "LOGDISK_IMAGE": str(old.image)}, stdout=subprocess.PIPE,
                          text=True) as quickstart:
        try:
            assert quickstart.stdout
            uri = quickstart.stdout.readline().strip()
            with client.mounted(uri) as point:
                assert (point / "letter").read_text() == "from the previous release"
            client("mkfs", "--force", uri)
            with client.mounted(uri) as point:
                assert not (point / "letter").exists()
        finally:
            quickstart.terminate()
            quickstart.wait(WAIT_SECONDS)
    logdisk("check", old.image)
