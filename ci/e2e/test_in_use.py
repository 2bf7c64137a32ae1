"""Nothing that is in use is overwritten or served twice, and the refusal says who has it."""

import json
import os
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pytest

from helpers.disks import Serve, assert_same, contents, create_small, fill, noise, refusal
from helpers.harness import LOGDISK, MIB, PREVIOUS_LOGDISK, Argument, logdisk, run, wait_until
from helpers.host import NOBODY, as_user, hand_over, holding, loop_device, mounted, partitioned, sparse_file

FORCE = ["--size", "4M", "--segment-size", "256K", "--force"]


def assert_kept(path: Path, *phrases: str) -> None:
    before = path.read_bytes()
    message = refusal("create", path, *FORCE)
    assert all(phrase in message for phrase in ("in use", *phrases)), message
    assert_same(path.read_bytes(), before, "the file")


def refusals(*commands: list[Argument]) -> list[str]:
    """Runs whole commands side by side, since each waits a while for the image to become free."""
    processes = [subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
                 for command in commands]
    try:
        messages = [process.communicate(timeout=60)[1] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert all(process.returncode in (1, 8) for process in processes), messages
    return messages


def serving(image: Path, folder: Path, command: Path = LOGDISK) -> list[Argument]:
    return [command, "serve", image, "--socket", folder / f"{image.name}-{command.parent.name}.sock"]


@contextmanager
def in_qemu(path: Path, folder: Path, *options: str) -> Iterator[int]:
    ready = folder / "qemu.pid"
    with subprocess.Popen(["qemu-nbd", "--format=raw", f"--socket={folder}/qemu.sock", f"--pid-file={ready}", *options,
                           path]) as qemu:
        try:
            wait_until(ready.exists, "qemu-nbd to open its image")
            yield qemu.pid
        finally:
            qemu.terminate()


@pytest.fixture
def precious(folder: Path) -> Path:
    (folder / "precious").write_bytes(noise(MIB))
    return folder / "precious"


@pytest.mark.parametrize("statement", [
    "file = open(path); fcntl.flock(file, fcntl.LOCK_SH)",
    "file = open(path); fcntl.lockf(file, fcntl.LOCK_SH, 1, 5000)",
    "file = open(path, 'r+')",
    "file = open(path); memory = mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ)",
], ids=["flock", "posix", "writing", "mapped"])
def test_a_file_that_a_process_uses_is_kept_under_any_name(precious: Path, folder: Path, statement: str) -> None:
    os.link(precious, folder / "hard")
    (folder / "soft").symlink_to("hard")
    with holding(precious, statement) as pid:
        assert_kept(folder / "soft", f"process {pid} (python")
    logdisk("create", precious, *FORCE)


def test_qemu_and_logdisk_keep_each_other_out(precious: Path, folder: Path, serve: Serve) -> None:
    with in_qemu(precious, folder, "--read-only") as pid:
        assert_kept(precious, f"process {pid} (qemu-nbd)")
    server = serve(create_small(folder))
    assert "lock" in run("qemu-io", "-f", "raw", "-c", "write 0 4k", server.image, check=False).stderr
    assert server.status()["image_state"] == "ok"


def test_a_device_in_qemu_is_kept_and_so_are_its_partition_and_its_file(folder: Path) -> None:
    backing = sparse_file(folder / "backing", 17 * MIB)
    with partitioned(backing, 1) as (disk, partition), in_qemu(disk, folder) as pid:
        for path in disk, partition, backing:
            assert_kept(path, f"process {pid} (qemu-nbd)")


def test_a_file_behind_a_loop_device_is_kept(folder: Path) -> None:
    backing = sparse_file(folder / "backing", 16 * MIB)
    run("mkfs.ext4", "-q", backing)
    with loop_device(backing, "--read-only") as device:
        assert_kept(backing, f"the loop device {device};")
        with mounted(folder / "a b", "-o", "ro", device) as point, loop_device(backing) as second:
            for path in backing, device, second:
                assert_kept(path, f"the mount on '{point}'" if path != backing else "the loop device")


def test_a_disk_with_a_mounted_partition_is_kept_but_its_other_partitions_serve(folder: Path, serve: Serve) -> None:
    backing = sparse_file(folder / "backing", 49 * MIB)
    with partitioned(backing, 3) as (disk, first, *others):
        run("mkfs.ext4", "-q", first)
        with mounted(folder / "mount", "-o", "ro", first) as point:
            for path in disk, backing:
                assert_kept(path, f"the mount on '{point}', through {first}")
            servers = []
            for partition in others:
                logdisk("create", partition, *FORCE)
                servers.append(serve(partition, socket=folder / f"{partition.name}.sock"))
            expected = [fill(server, server.pid) for server in servers]
            for server, data in zip(servers, expected):
                assert_same(contents(server), data)
                assert (server.status()["pid"], server.status()["image_state"]) == (server.pid, "ok")
                server.stop()


def test_an_active_swap_file_is_kept(folder: Path) -> None:
    swap = folder / "swap"
    swap.write_bytes(noise(MIB))
    swap.chmod(0o600)
    run("mkswap", swap)
    run("swapon", swap)
    try:
        assert_kept(swap, "swap space")
    finally:
        run("swapoff", swap)


def test_nothing_gets_in_through_loop_devices_over_a_served_file(folder: Path, serve: Serve) -> None:
    server = serve(create_small(folder))
    expected = fill(server)
    logdisk("snapshot", "create", server.image, "all")
    with partitioned(server.image, 1) as (device, partition), loop_device(device) as stacked:
        commands: list[list[Argument]] = [[LOGDISK, "backup", server.image, device, "--snapshot", "all"]]
        for path in device, partition, stacked:
            commands += [serving(path, folder), [LOGDISK, "create", path, *FORCE], [LOGDISK, "check", path, "--repair"]]
        # The commands also meet each other's claims on the devices.
        assert all("in use" in message for message in refusals(*commands))
        assert f"overlaps '{server.image}', which is in use by process {server.pid} (nbdkit)" in refusal(
            "create", stacked, *FORCE)
    assert_same(contents(server), expected)
    logdisk("check", server.image)


def test_a_backup_does_not_land_on_a_loop_device_over_its_unserved_image(folder: Path) -> None:
    image = create_small(folder)
    logdisk("snapshot", "create", image, "all")
    with partitioned(image, 1) as devices:
        for device in devices:
            assert "in use by this command" in refusal("backup", image, device, "--snapshot", "all")
    logdisk("check", image)


def test_a_server_on_a_loop_device_holds_the_file_in_either_release(folder: Path, serve: Serve) -> None:
    ours, theirs, plain = folder / "ours", folder / "theirs", folder / "plain"
    for image in ours, theirs, plain:
        run(PREVIOUS_LOGDISK, "create", image, *FORCE)
    with loop_device(ours) as our_device, loop_device(theirs) as their_device, loop_device(plain) as plain_device:
        new = serve(our_device, socket=folder / "new.sock")
        old = serve(their_device, socket=folder / "old.sock", command=PREVIOUS_LOGDISK)
        on_file = serve(plain, command=PREVIOUS_LOGDISK)
        messages = refusals(serving(ours, folder), serving(theirs, folder), serving(plain, folder),
                            serving(plain_device, folder), serving(ours, folder, PREVIOUS_LOGDISK))
        for server, message in zip((new, old, on_file, on_file), messages):
            assert f"process {server.pid} (nbdkit)" in message
        assert "in use" in messages[-1]
        for server, path in (new, ours), (old, theirs), (on_file, plain_device):
            assert json.loads(logdisk("status", path, "--json").stdout)["pid"] == server.pid
            server.stop()


def test_mere_onlookers_do_not_keep_a_server_from_starting(folder: Path, serve: Serve) -> None:
    image = create_small(folder)
    with holding(image, "file = open(path, 'r+')"), loop_device(image):
        serve(image).stop()
    udev = "file = open(path); fcntl.flock(file, fcntl.LOCK_SH)"
    with loop_device(image) as device, holding(device, udev):
        logdisk("create", device, *FORCE)
        serve(device, socket=folder / "nbd.sock").stop()


def test_a_plain_user_is_stopped_by_processes_that_are_hidden_from_them(precious: Path, folder: Path) -> None:
    create = [*as_user(NOBODY), hand_over(folder, NOBODY), "create", precious, *FORCE]
    os.chown(precious, NOBODY, NOBODY)
    with holding(precious, "file = open(path); fcntl.flock(file, fcntl.LOCK_EX)") as pid:
        assert f"in use by process {pid} (python" in run(*create, check=False).stderr
    with holding(precious, "file = open(path, 'r+')"):
        assert "a process has it open for writing" in run(*create, check=False).stderr
    assert precious.read_bytes() == noise(MIB)
    run(*create)


@pytest.mark.parametrize("name", ["removed", "elsewhere"])
def test_a_loop_device_is_found_whatever_became_of_its_files_name(precious: Path, folder: Path, name: str) -> None:
    (folder / "view").mkdir()
    os.link(precious, folder / "link")
    in_container = ["unshare", "--mount", "sh", "-c", 'mount --bind "$0" "$0/view" && exec "$@"', folder]
    attach = ["losetup", "--find", "--show", folder / ("link" if name == "removed" else "view/precious")]
    device = run(*(in_container if name == "elsewhere" else []), *attach).stdout.strip()
    try:
        (folder / "link").unlink()
        assert_kept(precious, device)
    finally:
        run("losetup", "--detach", device)
