"""What a server does, and what commands find, when its file is removed, replaced, spoilt or made unwritable."""

import errno
import fcntl
import json
import os
import re
import shutil
import socket
import subprocess
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pytest

from helpers.damage import ROOTS, SUPERBLOCKS, zero_blocks
from helpers.disks import (BLOCK, Serve, assert_same, connected, contents, create_small, fails_with, fill, noise, put,
                           refusal)
from helpers.harness import LOGDISK, MIB, WAIT_SECONDS, Argument, Server, logdisk, run, wait_until
from helpers.host import NOBODY, as_user, hand_over, loop_device, mounted, sparse_file

# A network of its own, and no socket file.
ISOLATED = ["unshare", "--net", "--mount", "sh", "-c", 'mount -t tmpfs none /run && exec "$@"', "sh"]


@pytest.fixture
def server(folder: Path, serve: Serve) -> Server:
    return serve(create_small(folder))


def await_log(server: Server, text: str) -> None:
    wait_until(lambda: text in server.log(), f"the server to log '{text}'")


def status_of(path: Argument) -> Any:
    return json.loads(logdisk("status", path, "--json").stdout)


def metric(server: Server, name: str) -> str:
    return re.findall(rf"^logdisk_{name}{{.*}} (.*)", logdisk("status", server.image, "--prometheus").stdout, re.M)[0]


def rescue_path(text: str) -> str:
    return re.findall(r"/proc/\d+/fd/\d+", text)[0]


def test_a_removed_image_is_still_served_and_can_be_rescued(server: Server, folder: Path, serve: Serve) -> None:
    expected = fill(server)
    assert (server.status()["image_state"], metric(server, "image_lost")) == ("ok", "0")
    server.image.unlink()
    await_log(server, "was removed")
    status = server.status()
    assert (status["image_state"], status["pid"], metric(server, "image_lost")) == ("removed", server.pid, "1")
    assert "IMAGE LOST" in logdisk("status", server.image).stdout
    assert_same(contents(server), expected)

    assert "was removed" in logdisk("snapshot", "create", server.image, "rescue").stderr
    path = rescue_path(status["image_change"])
    for index, name in enumerate((server.image, path)):
        logdisk("backup", name, folder / f"raw{index}", "--snapshot", "rescue")
        assert_same((folder / f"raw{index}").read_bytes(), expected)
    run("cp", path, folder / "rescued.img")
    assert_same(contents(serve(folder / "rescued.img")), expected)
    assert server.log().count("\n") == 1


def test_a_link_to_a_removed_folder_still_leads_to_the_server(folder: Path, serve: Serve) -> None:
    (folder / "images").mkdir()
    server = serve(create_small(folder / "images"), socket=folder / "nbd.sock")
    (folder / "link").symlink_to("images/disk.img")
    shutil.rmtree(folder / "images")
    assert status_of(folder / "link")["pid"] == server.pid
    server.stop()
    assert "does not exist" in refusal("status", server.image)


def test_a_change_never_lands_on_the_wrong_one_of_two_images(server: Server, folder: Path, serve: Serve) -> None:
    create_small(folder, "4M", name="new.img").rename(server.image)
    untouched = server.image.read_bytes()
    await_log(server, "was replaced")
    assert (server.status()["image_state"], server.status()["size_bytes"]) == ("replaced", 8 * MIB)
    old = rescue_path(refusal("snapshot", "create", server.image, "unsure"))
    logdisk("snapshot", "create", old, "old")
    assert server.image.read_bytes() == untouched

    second = serve(server.image, socket=folder / "second.sock")
    logdisk("snapshot", "create", server.image, "new")
    for name, process, snapshot in (old, server.pid, "old"), (server.image, second.pid, "new"):
        assert status_of(name)["pid"] == process
        listed = json.loads(logdisk("snapshot", "list", name, "--json").stdout)["snapshots"]
        assert [item["name"] for item in listed] == [snapshot]

    server.image.unlink()
    message = refusal("snapshot", "create", server.image, "unsure")
    assert f"Process {server.pid}" in message and f"Process {second.pid}" in message


def test_a_check_of_a_replaced_path_is_of_the_new_file(server: Server, folder: Path) -> None:
    server.image.unlink()
    zero_blocks(create_small(folder), ROOTS[0])
    assert logdisk("check", server.image, check=False).returncode == 4


def test_a_rename_is_harmless(server: Server, folder: Path) -> None:
    moved = server.image.rename(folder / "moved.img")
    await_log(server, f"was renamed to '{moved}'")
    expected = fill(server)
    assert (status_of(moved)["image_state"], metric(server, "image_lost")) == ("moved", "0")
    create_small(folder)
    assert (server.status()["image_state"], server.status()["pid"]) == ("replaced", server.pid)
    moved.rename(server.image)
    assert server.status()["image_state"] == "ok"
    server.stop()
    assert_same(contents(server.start()), expected)


def dd(source: Path, image: Path) -> None:
    run("dd", f"if={source}", f"of={image}", "bs=1M", "conv=notrunc")


SPOILERS: dict[str, Callable[[Path], object]] = {
    "truncate": lambda image: os.truncate(image, 4 * MIB),
    "cp-other": lambda image: run("cp", image.with_name("other.img"), image),
    "dd-other": lambda image: dd(image.with_name("other.img"), image),
    "cp-earlier": lambda image: run("cp", image.with_name("earlier.img"), image),
    "dd-earlier": lambda image: dd(image.with_name("earlier.img"), image),
}


@pytest.mark.parametrize("spoiler", SPOILERS)
@pytest.mark.parametrize("client", ["idle", "writing"])
def test_a_spoilt_file_is_never_written_again(server: Server, folder: Path, spoiler: str, client: str) -> None:
    create_small(folder, name="other.img")
    put(server, noise(MIB))
    run("cp", server.image, folder / "earlier.img")
    with connected(server) as handle:
        handle.pwrite(noise(BLOCK, 1), 0)
        handle.flush()
        SPOILERS[spoiler](server.image)
        if client == "idle":
            await_log(server, "by another program")
        with fails_with(errno.EIO):
            handle.pwrite(noise(BLOCK, 2), 0)
            handle.flush()
    status = server.status()
    assert status["image_state"] in ("truncated", "overwritten") and status["failure"] == status["image_change"]
    assert metric(server, "image_lost") == "1"
    with pytest.raises(AssertionError, match="exited with 1"):
        server.stop()
    if spoiler == "truncate":
        assert server.image.stat().st_size == 4 * MIB
    else:
        assert_same(server.image.read_bytes(), (folder / f"{spoiler[3:]}.img").read_bytes(), "the file")


def test_an_overwrite_that_is_still_going_on_is_noticed(server: Server, folder: Path) -> None:
    other = create_small(folder, name="other.img").read_bytes()
    with connected(server) as handle:
        handle.pwrite(noise(BLOCK), 0)
        handle.flush()
        with server.image.open("r+b", buffering=0) as file:
            file.write(other[:MIB])
            await_log(server, "was overwritten")
            file.write(other[MIB:])
            with fails_with(errno.EIO):
                handle.flush()
    assert_same(server.image.read_bytes(), other, "the file")


def test_an_overwrite_is_noticed_without_inotify(folder: Path, serve: Serve) -> None:
    script = 'echo 0 >/proc/sys/user/max_inotify_instances && exec "$@"'
    server = serve(create_small(folder), prefix=["unshare", "--map-root-user", "sh", "-c", script, "sh"])
    # Without inotify, only the first write after a quiet time looks at the file. A connection makes that write.
    dd(create_small(folder, name="other.img"), server.image)
    with connected(server) as handle, fails_with(errno.EIO):
        handle.pwrite(noise(BLOCK), 0)
        handle.flush()
    assert_same(server.image.read_bytes(), (folder / "other.img").read_bytes(), "the file")


def test_an_overwritten_device_is_noticed(folder: Path, serve: Serve) -> None:
    with loop_device(create_small(folder)) as device:
        server = serve(device, socket=folder / "nbd.sock")
        dd(create_small(folder, name="other.img"), device)
        await_log(server, "was overwritten")
        server.kill()


def test_neither_a_touch_nor_one_bad_copy_of_the_header_stops_writes(server: Server) -> None:
    put(server, noise(MIB))
    server.image.touch()
    zero_blocks(server.image, SUPERBLOCKS[0], ROOTS[1])
    fill(server)
    assert server.status()["image_state"] == "ok" and server.log() == ""


def assert_unwritable(server: Server, cause: str) -> None:
    assert cause in server.status()["unwritable"] and metric(server, "unwritable") == "1"
    assert re.search(f"UNWRITABLE .*{cause}", logdisk("status", server.image).stdout)
    assert len(re.findall(f"cannot be written: .*{cause}", server.log())) == 1
    assert server.status()["pid"] == server.pid


def test_a_file_that_turns_immutable(server: Server) -> None:
    run("chattr", "+i", server.image)
    try:
        assert_unwritable(server, "immutable")
    finally:
        run("chattr", "-i", server.image)
    assert server.status()["unwritable"] is None and metric(server, "unwritable") == "0"
    fill(server)


def test_a_file_system_that_turns_read_only_and_one_that_was(folder: Path, serve: Serve) -> None:
    run("mkfs.ext4", "-q", sparse_file(folder / "backing", 32 * MIB))
    with loop_device(folder / "backing") as device, mounted(folder / "host", "-o", "errors=remount-ro", device) as host:
        server = serve(create_small(host), socket=folder / "nbd.sock")
        with mounted(folder / "view", "-o", "bind,ro", host) as view:
            reader = serve(view / create_small(host, name="other.img").name, socket=folder / "reader.sock")
            assert_unwritable(reader, "file system is read-only")
            reader.stop()
        Path(f"/sys/fs/ext4/{device.name}/trigger_fs_error").write_text("a test")
        assert_unwritable(server, "file system is read-only")
        server.kill()


def test_a_read_only_device(folder: Path, serve: Serve) -> None:
    with loop_device(create_small(folder), "--read-only") as device:
        server = serve(device, socket=folder / "nbd.sock")
        assert_unwritable(server, "device is read-only")
        with connected(server) as handle:
            assert handle.is_read_only()
        assert status_of(folder / "disk.img")["pid"] == server.pid
        server.stop()


def test_a_host_too_full_for_the_first_write(folder: Path, serve: Serve) -> None:
    with mounted(folder / "host", "-t", "tmpfs", "-o", "size=4M", "none") as host:
        run("cp", "--sparse=always", create_small(folder), host)
        run("dd", "if=/dev/zero", f"of={host}/ballast", "bs=4k", check=False)
        server = serve(host / "disk.img", socket=folder / "nbd.sock")
        with connected(server) as handle, fails_with(errno.ENOSPC):
            handle.pwrite(b"x", 0)
        assert_unwritable(server, "host is full")
        (host / "ballast").unlink()
        assert server.status()["unwritable"] is None


def test_a_server_without_permission_to_write_is_found_by_all(folder: Path, serve: Serve) -> None:
    command = hand_over(folder, NOBODY)
    image = create_small(folder)
    image.chmod(0o444)
    server = serve(image, prefix=as_user(NOBODY), command=command)
    assert_unwritable(server, "Permission denied")
    stranger = [*as_user(NOBODY - 1), command]
    result = run(*stranger, "status", image)
    assert f"served by process {server.pid}" in result.stdout and "cannot be asked" in result.stderr
    run(*stranger, "check", image)


def test_another_user_learns_who_serves_a_private_image(server: Server, folder: Path) -> None:
    result = run(*as_user(NOBODY), hand_over(folder, NOBODY), "status", server.image, check=False)
    assert result.returncode == 1 and f"served by process {server.pid} of user 0" in result.stderr


def test_a_server_in_another_network_is_reached(folder: Path, serve: Serve) -> None:
    server = serve(create_small(folder), prefix=ISOLATED)
    assert server.status()["pid"] == server.pid


def test_a_server_is_reached_through_any_device_with_the_same_bytes(server: Server, folder: Path) -> None:
    with loop_device(server.image) as device, loop_device(device) as stacked:
        os.mknod(folder / "node", device.stat().st_mode, device.stat().st_rdev)
        assert {status_of(path)["pid"] for path in (device, stacked, folder / "node")} == {server.pid}
        server.stop()
        server.image = stacked
        server.start()
        assert {status_of(path)["pid"] for path in (device, folder / "disk.img", folder / "node")} == {server.pid}
        server.stop()


def test_a_check_carries_on_when_its_server_is_killed(server: Server) -> None:
    """A killed server drops its connections a moment before its listener and its lock. Here that moment is staged."""
    fill(server)
    server.kill()
    name = f"\0logdisk/file-{server.image.stat().st_dev:x}-{server.image.stat().st_ino:x}"
    with server.image.open() as lock, socket.socket(socket.AF_UNIX) as listener:
        fcntl.flock(lock, fcntl.LOCK_EX)
        listener.settimeout(WAIT_SECONDS)
        listener.bind(name)
        listener.listen()
        check = subprocess.Popen([LOGDISK, "check", server.image], stdout=subprocess.PIPE, text=True)
        for _ in range(4):
            listener.accept()[0].close()
    assert "clean; 8.0 MiB" in check.communicate(timeout=WAIT_SECONDS)[0] and check.returncode == 0


def test_the_file_under_a_served_loop_device_is_watched_too(folder: Path, serve: Serve) -> None:
    backing = create_small(folder)
    with loop_device(backing) as device:
        server = serve(device, socket=folder / "nbd.sock")
        assert server.status()["image_state"] == "ok"
        backing.unlink()
        status = server.status()
        server.kill()
    assert status["image_state"] == "removed" and f"logdisk backup {device}" in status["image_change"]
