"""`logdisk backup`: what it copies, and to what. test_backup_trust.py has targets that are not what they seem."""

import signal
import subprocess
from pathlib import Path

import pytest

from helpers.backups import backup, snapshots, two_days
from helpers.disks import (BLOCK, Serve, assert_same, connected, contents, create, create_small, fill, noise, put,
                           refusal, scatter)
from helpers.harness import GIB, KIB, LOGDISK, MIB, Server, logdisk, wait_until
from helpers.host import host_bytes, loop_device, sparse_file


@pytest.fixture
def server(folder: Path, serve: Serve) -> Server:
    return serve(create_small(folder, "8M", "--store-size", "32M"))


@pytest.fixture
def states(server: Server) -> dict[str, bytes]:
    return two_days(server)


@pytest.mark.parametrize("served", [True, False], ids=["served", "offline"])
def test_full_then_incremental_to_a_file(server: Server, states: dict[str, bytes], folder: Path, served: bool) -> None:
    if not served:
        server.kill()
    copy = folder / "copie de sûreté"
    backup(server, copy, "monday")
    assert_same(copy.read_bytes(), states["monday"])
    assert copy.stat().st_mode & 0o777 == 0o600
    assert "1.0 MiB zeroed" in backup(server, copy, "tuesday", "monday")
    assert_same(copy.read_bytes(), states["tuesday"])
    assert host_bytes(copy) < 7 * MIB + 64 * KIB
    backup(server, copy, "monday", "tuesday")
    assert_same(copy.read_bytes(), states["monday"])


def test_an_incremental_backup_sends_only_the_changes(server: Server, states: dict[str, bytes], folder: Path,
                                                      serve: Serve) -> None:
    target = serve(create_small(folder, name="target.img"))
    backup(server, target.uri, "monday")
    logdisk("compact", server.image)
    backup(server, target.uri, "tuesday", "monday")
    assert 0 < target.status()["writes"]["client_bytes"] - 8 * MIB <= 100 * BLOCK
    target.kill()
    assert_same(contents(target.start()), states["tuesday"])


def test_a_full_backup_replaces_what_a_target_held(server: Server, states: dict[str, bytes], folder: Path,
                                                   serve: Serve) -> None:
    copy = folder / "copy"
    copy.write_bytes(noise(9 * MIB, "old"))
    with loop_device(copy) as device:
        backup(server, device, "tuesday")
        assert_same(device.read_bytes()[:8 * MIB], states["tuesday"])
    copy.write_bytes(noise(9 * MIB, "old"))
    backup(server, copy, "tuesday")
    assert_same(copy.read_bytes(), states["tuesday"])
    target = serve(create_small(folder, name="target.img"), filters=["nozero"])
    fill(target, "old")
    backup(server, target.uri, "tuesday")
    assert_same(contents(target), states["tuesday"])


@pytest.mark.parametrize("victim", ["backup", "target"])
def test_an_interrupted_backup_can_be_run_again(server: Server, states: dict[str, bytes], folder: Path, serve: Serve,
                                                victim: str) -> None:
    target = serve(create_small(folder, name="target.img"))
    backup(server, target.uri, "monday")
    target.stop()
    slow = serve(target.image, "wdelay=500ms", filters=["delay"])
    command = [LOGDISK, "backup", server.image, slow.uri, "--snapshot", "tuesday", "--since", "monday"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        wait_until(lambda: slow.status()["writes"]["client_bytes"] > 0, "the backup to begin")
        process.send_signal(signal.SIGINT) if victim == "backup" else slow.kill()
        message = process.communicate()[1]
    assert process.returncode != 0 and (victim == "backup" or "the target is incomplete" in message)
    slow.kill()
    backup(server, target.start().uri, "tuesday", "monday")
    assert_same(contents(target), states["tuesday"])
    logdisk("snapshot", "delete", server.image, "tuesday")


def test_an_incremental_backup_after_growth(server: Server, states: dict[str, bytes], folder: Path) -> None:
    backup(server, folder / "copy", "monday")
    logdisk("resize", server.image, "--size", "12M")
    put(server, noise(BLOCK), 10 * MIB)
    logdisk("snapshot", "create", server.image, "grown")
    backup(server, folder / "copy", "grown", "monday")
    assert_same((folder / "copy").read_bytes(), contents(server))


def test_targets_and_names_that_are_refused(server: Server, states: dict[str, bytes], folder: Path,
                                            serve: Serve) -> None:
    small = serve(create_small(folder, "4M", name="small.img"))
    locked = serve(create_small(folder, name="locked.img"), "--read-only")
    for target, options, message in [
        (folder / "copy", ["--snapshot", "sunday"], "there is no snapshot 'sunday'"),
        (folder / "copy", ["--snapshot", ""], "needs a snapshot"),
        (folder / "copy", ["--snapshot", "tuesday", "--since", ""], "needs a snapshot"),
        (folder / "copy", ["--snapshot", "tuesday", "--since", "monday"], "make a full backup first"),
        (create_small(folder, name="other.img"), ["--snapshot", "monday"], "is a logdisk image"),
        (server.image, ["--snapshot", "monday"], "is the image itself"),
        ("-", ["--snapshot", "monday"], "standard output"),
        (small.uri, ["--snapshot", "monday"], "give a larger target"),
        (locked.uri, ["--snapshot", "monday"], "is read-only"),
        (f"nbd+unix:///?socket={folder}/none", ["--snapshot", "monday"], "No such file"),
    ]:
        assert message in refusal("backup", server.image, target, *options, cwd=folder)
    assert not (folder / "copy").exists()


def test_a_missing_folder_is_refused_before_a_snapshot_is_taken(server: Server, folder: Path) -> None:
    assert "create it" in refusal("backup", server.image, folder / "none/copy")
    assert "backup-" not in logdisk("snapshot", "list", server.image).stdout
    (folder / "none").mkdir()
    logdisk("backup", server.image, "none/copy", cwd=folder)
    assert "backup-" in logdisk("snapshot", "list", server.image).stdout


def test_a_relative_time_is_reported_by_its_lasting_name(server: Server, states: dict[str, bytes],
                                                         folder: Path) -> None:
    assert "backed up tuesday" in backup(server, folder / "copy", "@-0s")
    assert_same((folder / "copy").read_bytes(), states["tuesday"])
    message = refusal("backup", server.image, folder / "copy", "--snapshot", "monday", "--since", "@-0s")
    assert "the name that the last backup printed" in message


@pytest.mark.parametrize("served", [True, False], ids=["served", "offline"])
@pytest.mark.parametrize("kind", ["file", "nbd"])
def test_the_same_command_each_night(server: Server, folder: Path, serve: Serve, served: bool, kind: str) -> None:
    remote = serve(create_small(folder, name="target.img"))
    target = folder / "copy" if kind == "file" else remote.uri
    model = fill(server)
    logdisk("snapshot", "create", server.image, "backup-mine")
    for night, copied in enumerate(["8.0 MiB", "4.0 KiB", "0 B"]):
        if not served:
            server.stop()
        result = logdisk("backup", server.image, target)
        assert result.stderr == "" and f": {copied} copied" in result.stdout
        assert_same(Path(target).read_bytes() if kind == "file" else contents(remote), model)
        assert snapshots(server) == ["backup-mine", result.stdout.split()[2]]
        assert "verified" in logdisk("backup", server.image, target, "--verify").stdout
        if not served:
            server.start()
        scatter(server, model, 1 - night)


def test_each_target_keeps_its_own_snapshot_up_to_a_limit(server: Server, folder: Path) -> None:
    model = fill(server)
    taken = [logdisk("backup", server.image, folder / f"day-{day}").stdout.split()[2] for day in range(10)]
    assert snapshots(server) == taken[2:]
    scatter(server, model, 1)
    for day in 9, 0:
        assert "4.0 KiB copied" in logdisk("backup", server.image, folder / f"day-{day}").stdout
        assert_same((folder / f"day-{day}").read_bytes(), model)


def test_failed_and_killed_runs_leave_no_pile_of_snapshots(server: Server, folder: Path, serve: Serve) -> None:
    model = fill(server)
    assert "give a larger target" in refusal("backup", server.image, serve(create_small(folder, "4M", name="s")).uri)
    assert snapshots(server) == []
    target = serve(create_small(folder, name="target.img"), "wdelay=60", filters=["delay"])
    for _ in range(3):
        before = snapshots(server)
        with subprocess.Popen([LOGDISK, "backup", server.image, target.uri]) as process:
            wait_until(lambda: set(snapshots(server)) - set(before), "the backup's snapshot")
            assert "is in use" in refusal("backup", server.image, target.uri)
            process.kill()
        target.kill()
        target.start()
    assert len(snapshots(server)) == 2
    target.kill()
    logdisk("backup", server.image, serve(target.image).uri)
    assert len(snapshots(server)) == 1
    assert_same(contents(target), model)


@pytest.mark.parametrize("minimum", ["512", "64K"])
def test_a_targets_block_sizes_are_respected(folder: Path, serve: Serve, minimum: str) -> None:
    size = 8 * MIB - 1000
    server = serve(create_small(folder, size, "--exact", "--store-size", "32M"))
    target = serve(create_small(folder, name="target.img"))
    rest = fill(target, "old")[size:]
    target.stop()
    strict = serve(target.image, f"blocksize-minimum={minimum}", "blocksize-preferred=64K", "blocksize-maximum=128K",
                   "blocksize-error-policy=error", filters=["blocksize-policy"], nbdkit=True)
    model = fill(server)
    for name, since in ("a", None), ("b", "a"):
        scatter(server, model, 50, name)
        with connected(server) as handle:
            for offset, length in (BLOCK, BLOCK), (MIB * (2 if since else 1) - BLOCK, 200 * KIB):
                handle.trim(length, offset)
                model[offset:offset + length] = bytes(length)
        logdisk("snapshot", "create", server.image, name)
        backup(server, strict.uri, name, since)
        logdisk("backup", server.image, strict.uri, "--snapshot", name, "--verify")
        strict.stop()
        assert_same(contents(target.start()), model + rest)
        target.stop()
        strict.start()


def test_the_holes_of_a_huge_disk_are_not_read(folder: Path, serve: Serve) -> None:
    """Reading them would take far longer than a command may."""
    server, remote = (serve(create(folder, "4T", name=name)) for name in ("disk.img", "target.img"))
    put(server, noise(BLOCK), 3000 * GIB)
    with sparse_file(folder / "copy", 4096 * GIB).open("r+b") as file:
        file.seek(2000 * GIB)
        file.write(noise(BLOCK))
    put(remote, noise(BLOCK), 2000 * GIB)
    for target in folder / "copy", remote.uri:
        assert "4.0 KiB copied, 4.0 KiB zeroed" in logdisk("backup", server.image, target).stdout


def test_options_that_do_not_go_together(image: Path, folder: Path) -> None:
    for options in ["--since", "a"], ["--snapshot", "b", "--since", "a", "--verify"]:
        assert "--since" in refusal("backup", image, folder / "copy", *options, code=2)
