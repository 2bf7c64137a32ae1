"""`logdisk create`, and what every command makes of a file that it cannot use."""

import json
import os
from collections.abc import Callable
from pathlib import Path

import pytest

from helpers.damage import set_superblock_field
from helpers.disks import BLOCK, Serve, assert_same, contents, create, create_small, fill, noise, refusal, restart
from helpers.harness import GIB, KIB, MIB, PLUGIN, Server, logdisk, run
from helpers.host import host_bytes, loop_device, mounted, sparse_file


def offline_status(image: Path) -> dict:
    return json.loads(logdisk("status", image, "--json").stdout)


@pytest.mark.parametrize("text, size", [
    ("10G", 10 * GIB), ("10GiB", 10 * GIB), ("10 g", 10 * GIB), ("10GB", 10 * GIB), ("1.5T", 1536 * GIB),
    ("1048576", MIB), (" 64 MiB ", 64 * MIB), (".5m", 512 * KIB), ("1", BLOCK), ("4097", 2 * BLOCK),
])
def test_sizes_are_taken_as_people_type_them(folder: Path, text: str, size: int) -> None:
    assert offline_status(create(folder, text))["size_bytes"] == size


@pytest.mark.parametrize("options, message", [
    (["--size", "ten"], "is not a size; write it like"),
    (["--size", ""], "is not a size"),
    (["--size=-1G"], "is not a size"),
    (["--size", "1,5G"], "is not a size"),
    (["--size", "10Q"], "is not a size"),
    (["--size", "0"], "give a size from 4K to 128T"),
    (["--size", "129T"], "give a size from 4K to 128T"),
    (["--size", "99999999E"], "too large"),
    (["--size", "1G", "--store-size", "1M"], "at least 32768K"),
    (["--size", "1G", "--segment-size", "3M"], "a power of two"),
    (["--size", "100T", "--segment-size", "256K"], "larger segments"),
])
def test_bad_sizes_leave_no_file(folder: Path, options: list[str], message: str) -> None:
    assert message in refusal("create", folder / "disk.img", *options)
    assert not any(folder.iterdir())


def test_a_new_image_is_private_and_sparse(folder: Path) -> None:
    logdisk("create", folder / "disk.img", "--size", "1G", umask=0)
    assert (folder / "disk.img").stat().st_mode & 0o777 == 0o600
    assert host_bytes(folder / "disk.img") < 8 * MIB
    assert offline_status(folder / "disk.img")["store_bytes"] == (1280 + 32) * MIB


def test_an_overcommitted_store_gets_a_warning(folder: Path) -> None:
    assert "ENOSPC" in logdisk("create", folder / "thin.img", "--size", "1G", "--store-size", "64M").stderr
    assert logdisk("create", folder / "thick.img", "--size", "1G").stderr == ""


def test_an_existing_file_is_overwritten_only_by_force(folder: Path) -> None:
    path = folder / "thesis.txt"
    path.write_text("years of work")
    path.chmod(0o644)
    assert "--force" in refusal("create", path, "--size", "8M")
    assert path.read_text() == "years of work"
    logdisk("create", path, "--size", "8M", "--force")
    assert path.stat().st_mode & 0o777 == 0o600
    logdisk("check", path)


def test_a_failed_create_leaves_no_file(folder: Path) -> None:
    with mounted(folder / "tiny", "-t", "tmpfs", "-o", "size=64k", "none") as tiny:
        assert "free some space" in refusal("create", tiny / "disk.img", "--size", "8M")
        assert not any(tiny.iterdir())


def test_a_store_beyond_the_largest_file_leaves_no_file(folder: Path) -> None:
    run("mkfs.ext4", "-q", sparse_file(folder / "backing", 8 * MIB))
    with mounted(folder / "ext4", "-o", "loop", folder / "backing") as host:
        assert "give a smaller --size" in refusal("create", host / "disk.img", "--size", "20T")
        assert not (host / "disk.img").exists()


def test_an_image_in_use_is_refused(server: Server, folder: Path) -> None:
    expected = fill(server)
    os.link(server.image, folder / "alias.img")
    assert "in use" in refusal("create", server.image, "--size", "8M", "--force")
    assert "in use" in refusal("serve", folder / "alias.img", "--socket", folder / "second.sock")
    assert_same(contents(server), expected)


def test_a_device_with_a_signature_needs_force_and_a_mounted_one_is_refused(folder: Path) -> None:
    with loop_device(sparse_file(folder / "backing", 64 * MIB)) as device:
        run("mkfs.ext4", "-q", device)
        assert "holds ext4 data; use --force" in refusal("create", device, "--size", "8M")
        with mounted(folder / "mount", device):
            assert "unmount it" in refusal("create", device, "--size", "8M", "--force")
        assert "smaller --size" in refusal("create", device, "--size", "1G", "--force")
        run("e2fsck", "-fn", device)
        logdisk("create", device, "--size", "8M", "--force")
        assert run("blkid", "--probe", device, check=False).stdout == ""
        assert "holds a logdisk image" in refusal("create", device, "--size", "8M")


def test_a_device_is_served_and_created_afresh(folder: Path, serve: Serve) -> None:
    with loop_device(sparse_file(folder / "backing", 64 * MIB)) as device:
        logdisk("create", device, "--size", "8M")
        server = serve(device, socket=folder / "nbd.sock")
        expected = fill(server)
        assert server.status()["served"]
        assert "in use" in refusal("create", device, "--size", "8M", "--force")
        assert "larger device" in refusal("resize", device, "--size", "1G")
        restart(server, kill=True)
        assert_same(contents(server), expected)
        server.stop()
        logdisk("create", device, "--size", "8M", "--force")
        assert_same(contents(server.start()), bytes(8 * MIB), "a new disk over an old log")
        server.stop()


@pytest.mark.parametrize("harm, message", [
    (lambda image: image.write_bytes(noise(MIB)), "is not a logdisk image"),
    (lambda image: image.write_bytes(b""), "is not a logdisk image"),
    (lambda image: os.truncate(image, 5 * MIB), "is truncated"),
    (lambda image: os.truncate(image, BLOCK), "is truncated"),
    (lambda image: set_superblock_field(image, 12, 3), "has a newer format (version 3"),
    (lambda image: set_superblock_field(image, 32, 1 << 30), "has a newer format"),
], ids=["foreign", "empty", "truncated", "stub", "version", "feature"])
def test_an_unusable_file_is_named_and_left_alone(folder: Path, harm: Callable[[Path], None], message: str) -> None:
    image = create_small(folder)
    harm(image)
    before = image.read_bytes()
    assert message in refusal("serve", image, "--socket", folder / "nbd.sock")
    assert message in refusal("status", image)
    assert message in refusal("compact", image)
    assert message in refusal("check", image, "--repair", code=8)
    plain = run("nbdkit", "--unix", "-", PLUGIN, image, "size=8M", "--run", "true", check=False)
    assert plain.returncode == 1 and message in plain.stderr
    assert_same(image.read_bytes(), before, "the file")


def test_an_unknown_compatible_feature_is_accepted(folder: Path) -> None:
    image = create_small(folder)
    set_superblock_field(image, 24, 1 << 30)
    assert "clean" in logdisk("check", image).stdout


def test_paths_that_are_no_image(folder: Path) -> None:
    os.mkfifo(folder / "fifo")
    assert "make it with `logdisk create`" in refusal("status", folder / "missing")
    assert "neither a regular file nor a block device" in refusal("status", folder)
    assert "neither a regular file nor a block device" in refusal("create", folder / "fifo", "--size", "8M", "--force")
    assert "No such file or directory" in refusal("create", folder / "missing" / "disk.img", "--size", "8M")


def test_wrong_usage_has_its_own_exit_status() -> None:
    assert "Make an image" in refusal(code=2)
    assert "'craete' is not a command" in refusal("craete", code=2)
    assert "'lsit' is not a command" in refusal("snapshot", "lsit", "disk.img", code=2)
    assert "Take a snapshot" in refusal("snapshot", code=2)
    assert "--size" in refusal("create", "disk.img", code=2)
    assert "IMAGE" in refusal("check", code=16)
