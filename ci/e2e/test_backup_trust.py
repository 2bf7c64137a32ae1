"""A backup that exits with 0 is right: wrong bases, damage on either side, and targets that are in use."""

import os
import re
import shutil
import subprocess
from collections.abc import Callable
from pathlib import Path

import pytest

from helpers.backups import backup, snapshots, two_days
from helpers.client import Client
from helpers.damage import flip_bit_in, harm_map_page, overwrite
from helpers.disks import (BLOCK, Serve, assert_same, connected, contents, create_small, fill, noise, put, refusal,
                           scatter)
from helpers.harness import LOGDISK, MIB, Server, logdisk, run, wait_until
from helpers.host import holding, loop_device, mounted, sparse_file

BAD = 3 * MIB + BLOCK
BAD_BLOCK = slice(BAD, BAD + BLOCK)


@pytest.fixture
def server(folder: Path, serve: Serve) -> Server:
    return serve(create_small(folder, "8M", "--store-size", "48M"))


@pytest.fixture
def states(server: Server) -> dict[str, bytes]:
    days = two_days(server)
    logdisk("snapshot", "create", server.image, "wednesday")
    return {**days, "wednesday": bytes(contents(server))}


def skipped_day(server: Server, copy: Path) -> None:
    backup(server, copy, "monday")


def skipped_day_whose_snapshot_is_gone(server: Server, copy: Path) -> None:
    backup(server, copy, "monday")
    logdisk("snapshot", "delete", server.image, "monday")


def name_used_again(server: Server, copy: Path) -> None:
    backup(server, copy, "tuesday")
    logdisk("snapshot", "delete", server.image, "tuesday")
    logdisk("snapshot", "create", server.image, "tuesday")


def blank(_server: Server, copy: Path) -> None:
    sparse_file(copy, 8 * MIB)


def changed_at_once(server: Server, copy: Path) -> None:
    backup(server, copy, "tuesday")
    overwrite(copy, 5 * MIB, b"a mount's journal")
    overwrite(copy, 7 * MIB, b"and in a hole")


def earlier_failure(server: Server, copy: Path) -> None:
    backup(server, copy, "monday")
    limited = ["prlimit", f"--fsize={4 * MIB}", "env", "--ignore-signal=XFSZ", LOGDISK]
    result = run(*limited, "backup", server.image, copy, "--snapshot", "tuesday", "--since", "monday", check=False)
    assert "the target is incomplete" in result.stderr


def made_by_a_copy_of_the_image(server: Server, copy: Path) -> None:
    server.stop()
    twin = shutil.copy(server.image, copy.with_name("twin.img"))
    logdisk("snapshot", "rollback", twin, "monday", "--force")
    for image in twin, server.image:
        logdisk("snapshot", "create", image, "same name")
    logdisk("backup", twin, copy, "--snapshot", "same name")


@pytest.mark.parametrize("history", [skipped_day, skipped_day_whose_snapshot_is_gone, name_used_again, blank,
                                     changed_at_once, earlier_failure, made_by_a_copy_of_the_image])
def test_an_increment_mends_a_file_that_lacks_its_base(server: Server, states: dict[str, bytes], folder: Path,
                                                       history: Callable[[Server, Path], None]) -> None:
    history(server, folder / "copy")
    backup(server, folder / "copy", "wednesday", "tuesday")
    assert_same((folder / "copy").read_bytes(), states["wednesday"])


def test_an_increment_mends_a_device_or_an_export_that_was_swapped(server: Server, states: dict[str, bytes],
                                                                   folder: Path, serve: Serve) -> None:
    remote = serve(create_small(folder, name="target.img"))
    backup(server, remote.uri, "tuesday")
    fill(remote, "another disk")
    backup(server, remote.uri, "wednesday", "tuesday")
    assert_same(contents(remote), states["wednesday"])
    with loop_device(sparse_file(folder / "disk", 9 * MIB)) as device:
        backup(server, device, "tuesday")
        overwrite(device, 7 * MIB, noise(2 * MIB))
        backup(server, device, "wednesday", "tuesday")
        assert_same(device.read_bytes(), states["wednesday"] + noise(2 * MIB)[MIB:])


def test_a_file_system_without_extended_attributes(server: Server, states: dict[str, bytes], folder: Path) -> None:
    with mounted(folder / "plain", "-t", "ramfs", "none") as point:
        backup(server, point / "copy", "monday")
        assert os.listxattr(point / "copy") == []
        backup(server, point / "copy", "wednesday", "tuesday")
        assert_same((point / "copy").read_bytes(), states["wednesday"])


def test_a_trusted_file_is_not_read_and_only_verify_finds_its_rot(server: Server, states: dict[str, bytes],
                                                                  folder: Path) -> None:
    copy = folder / "copy"
    backup(server, copy, "tuesday")
    before = copy.stat()
    overwrite(copy, BAD + 9, b"rot")
    overwrite(copy, 8 * MIB - 1, b"!")
    os.utime(copy, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert "1.0 MiB copied, 0 B zeroed" in backup(server, copy, "wednesday", "tuesday")
    rotten = copy.read_bytes()
    message = refusal("backup", server.image, copy, "--verify")
    assert re.findall(r"differs: bytes (\d+)", message) == [str(BAD), str(8 * MIB - BLOCK)]
    assert_same(copy.read_bytes(), rotten)
    backup(server, copy, "wednesday")
    copy.chmod(0o400)
    assert "it holds wednesday" in logdisk("backup", server.image, copy, "--verify").stdout
    assert "differs from monday" in refusal("backup", server.image, copy, "--verify", "--snapshot", "monday")


def test_verify_refuses_what_it_cannot_compare(server: Server, states: dict[str, bytes], folder: Path) -> None:
    copy = folder / "copy"
    assert "No such file" in refusal("backup", server.image, copy, "--verify", "--snapshot", "monday")
    copy.write_bytes(states["monday"] + b"x")
    assert "give --snapshot" in refusal("backup", server.image, copy, "--verify")
    assert f"has {8 * MIB + 1} bytes" in refusal("backup", server.image, copy, "--verify", "--snapshot", "monday")


def test_the_backup_of_another_image_is_overwritten_only_on_purpose(server: Server, folder: Path) -> None:
    model = fill(server)
    logdisk("backup", server.image, folder / "copy")
    server.stop()
    create_small(folder, "8M", "--force")
    logdisk("snapshot", "create", server.image, "new")
    for options in [], ["--snapshot", "new", "--since", "new"]:
        assert "a backup of another image" in refusal("backup", server.image, folder / "copy", *options)
    assert_same((folder / "copy").read_bytes(), model)
    assert snapshots(server) == ["new"]
    backup(server, folder / "copy", "new")
    logdisk("backup", server.image, folder / "copy")


@pytest.mark.parametrize("served", [True, False], ids=["served", "offline"])
def test_a_damaged_block_is_named_and_the_rest_is_copied(server: Server, folder: Path, served: bool) -> None:
    model = fill(server)
    logdisk("snapshot", "create", server.image, "a")
    backup(server, folder / "earlier", "a")
    server.stop()
    flip_bit_in(server.image, model[BAD_BLOCK])
    if served:
        server.start()
    for name in "new", "earlier":
        message = refusal("backup", server.image, folder / name, "--snapshot", "a")
        assert re.findall(r"damaged: (.*)", message) == [f"bytes {BAD} to {BAD + BLOCK - 1} (4.0 KiB)"]
    assert_same((folder / "new").read_bytes(), model[:BAD] + bytes(BLOCK) + model[BAD + BLOCK:])
    assert_same((folder / "earlier").read_bytes(), model)
    # The map's checksum can vouch for the one sound copy. The other target must never pass for whole.
    backup(server, folder / "earlier", "a", "a")
    for options in ["--snapshot", "a", "--verify"], ["--snapshot", "a", "--since", "a"], []:
        assert "damaged: " in refusal("backup", server.image, folder / "new", *options)
    put(server if served else server.start(), model[BAD_BLOCK], BAD)
    logdisk("backup", server.image, folder / "new")
    assert_same((folder / "new").read_bytes(), model)


def test_a_damaged_map_page_costs_only_its_own_blocks(server: Server, folder: Path) -> None:
    model = fill(server)
    logdisk("snapshot", "create", server.image, "a")
    server.stop()
    harm_map_page(server.image, 5)
    message = refusal("backup", server.image, folder / "copy", "--snapshot", "a")
    assert re.findall(r"damaged: (.*)", message) == [f"bytes {5 * MIB} to {6 * MIB - 1} (1.0 MiB)"]
    assert_same((folder / "copy").read_bytes(), model[:5 * MIB] + bytes(MIB) + model[6 * MIB:])


@pytest.mark.parametrize("options, description", [([], "keep"), (["--snapshot", "old"], "none")])
def test_the_images_own_export_is_refused_by_any_name(folder: Path, serve: Serve, options: list[str],
                                                      description: str) -> None:
    server = serve(create_small(folder), f"exportdesc={description}", filters=["exportname"])
    (folder / "alias").symlink_to(server.socket)
    logdisk("snapshot", "create", server.image, "old")
    model = fill(server)
    assert "own export" in refusal("backup", server.image, f"nbd+unix:///?socket={folder}/alias", *options)
    assert_same(contents(server), model)
    assert snapshots(server) == ["old"]


def test_an_export_that_is_attached_is_refused_and_a_served_copy_is_not(server: Server, folder: Path,
                                                                        serve: Serve) -> None:
    model = fill(server)
    server.stop()
    twin = serve(Path(shutil.copy(server.image, folder / "twin.img")))
    before = bytes(model)
    scatter(server.start(), model, 10)
    with connected(twin):
        assert f"in use by process {os.getpid()}" in refusal("backup", server.image, twin.uri)
    assert_same(contents(twin), before)
    logdisk("backup", server.image, twin.uri)
    assert_same(contents(twin), model)


@pytest.mark.parametrize("method", ["loop", "fuse"])
def test_an_attached_disk_is_a_target_unless_it_is_the_images_own(server: Server, folder: Path, serve: Serve,
                                                                  client: Client, method: str) -> None:
    logdisk("snapshot", "create", server.image, "blank")
    model = fill(server)
    other = serve(create_small(folder, name="target.img"))
    with client.attached(server.uri, "--method", method) as own, client.attached(other.uri, "--method", method) as disk:
        assert "the image's own export" in refusal("backup", server.image, own, "--snapshot", "blank")
        logdisk("backup", server.image, disk)
    assert_same(contents(server), model)
    assert_same(contents(other), model)


def test_a_file_that_another_program_serves_is_refused(server: Server, folder: Path) -> None:
    held = folder / "vm.raw"
    held.write_bytes(noise(8 * MIB))
    with holding(held, "file = open(path, 'r+')") as pid:
        assert f"in use by process {pid}" in refusal("backup", server.image, held)
    with loop_device(held) as device:
        assert str(device) in refusal("backup", server.image, held)
    assert_same(held.read_bytes(), noise(8 * MIB))
    assert snapshots(server) == []


def test_a_temporary_file_that_the_calling_script_holds_open_is_taken(server: Server, folder: Path) -> None:
    model = fill(server)
    with (folder / "copy").open("w+b") as file:
        for _ in range(2):
            logdisk("backup", server.image, file.name)
        assert_same(file.read(), model)
        logdisk("create", file.name, "--size", "4M", "--force")


@pytest.mark.parametrize("meddling", ["write", "remove", "second backup"])
def test_a_file_that_is_meddled_with_during_the_backup(image: Path, folder: Path, serve: Serve, shim: Path,
                                                       meddling: str) -> None:
    (folder / "no-uring").touch()
    server = serve(image, env={"LD_PRELOAD": str(shim), "FAULTY_IO": str(folder)})
    put(server, noise(MIB))
    logdisk("snapshot", "create", image, "a")
    copy, command = folder / "copy", ["backup", str(image), str(folder / "copy"), "--snapshot", "a"]
    (folder / "hung-read").touch()
    with subprocess.Popen([LOGDISK, *command], stderr=subprocess.PIPE, text=True) as process:
        try:
            wait_until(lambda: copy.exists() and copy.stat().st_size > 0, "the backup to begin")
            if meddling == "second backup":
                assert "in use by another backup" in refusal(*command)
            else:
                overwrite(copy, 9 * MIB, b"!") if meddling == "write" else copy.unlink()
        finally:
            (folder / "hung-read").unlink()
        message = process.communicate()[1]
    assert (process.returncode, "during the backup" in message) == ((0, False) if "backup" in meddling else (1, True))
    logdisk("backup", image, copy)
    assert_same(copy.read_bytes(), contents(server))


def test_two_backups_cannot_share_an_export_by_different_uris(server: Server, folder: Path) -> None:
    fill(server)
    socket, log = folder / "other.sock", folder / "requests"
    slow = ["--filter=log", "--filter=delay", "memory", "8M", "wdelay=60", f"logfile={log}"]
    with subprocess.Popen(["nbdkit", "--exit-with-parent", "--unix", socket, *slow]) as other:
        try:
            wait_until(socket.exists, "nbdkit to listen")
            with subprocess.Popen([LOGDISK, "backup", server.image, f"nbd+unix:///?socket={socket}"]) as first:
                wait_until(lambda: log.exists() and " Write " in log.read_text(), "the first backup to write")
                result = logdisk("backup", server.image, f"nbd+unix://?socket={socket}", check=False)
                first.kill()
        finally:
            other.kill()
    assert result.returncode == 1 and "in use by another backup" in result.stderr


def test_a_target_may_hold_an_image_only_if_the_disk_holds_it_too(server: Server, folder: Path, serve: Serve) -> None:
    remote = serve(create_small(folder, name="target.img"))
    inner = create_small(folder, "4M", name="inner.img").read_bytes()[:MIB]
    put(remote, inner)
    assert "is a logdisk image" in refusal("backup", server.image, remote.uri)
    put(server, inner)
    for target in remote.uri, folder / "copy", folder / "copy":
        logdisk("backup", server.image, target)
