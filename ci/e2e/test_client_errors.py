"""The client scripts' refusals and failure paths. The client fixture checks that each leaves nothing behind.

These use the loop device, which needs root; in_guest/test_attach.py has those of the nbd driver.
"""

import os
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import pytest

from helpers.client import Client, export_uri, mounted_device
from helpers.harness import MIB, WAIT_SECONDS, Server, logdisk, run, wait_until

LOOP = ("--method", "loop")
NOWHERE = "nbd+unix:///?socket=absent"


@pytest.fixture
def formatted(server: Server, client: Client) -> Server:
    client("mkfs", *LOOP, server.uri)
    return server


@pytest.mark.parametrize("arguments, cause", [
    (["attach"], "give one URI"),
    (["attach", "--colour", NOWHERE], "--colour"),
    (["attach", "--method", "magic", NOWHERE], "auto, nbd, loop or fuse"),
    (["attach", "--wait", "soon", NOWHERE], "whole number of seconds"),
    (["attach", "--patience", "soon", NOWHERE], "such as 30s"),
    (["mount", "--patience", "0", NOWHERE, "."], "a second or more"),
    (["mkfs", "--takeover", "disk.img"], "needs a URI"),
    (["attach", "disk.img"], "is not an NBD URI"),
    (["attach", "nbd://"], "names no host"),
    (["attach", "nbd://::1"], "brackets"),
    (["attach", "nbd://localhost:70000"], "from 1 to 65535"),
    (["attach", "nbd+unix:///"], "socket=PATH"),
    (["attach", "nbd+unix:///100%?socket=absent"], "%25"),
    (["attach", f"{NOWHERE}&tls=on"], "unknown URI parameter 'tls'"),
    (["attach", f"{NOWHERE}&tls-psk-file=key"], "start it with nbds"),
    (["mkfs", "--type", "zfs", NOWHERE], "ext4, xfs or btrfs"),
    (["mkfs", "--label", "é" * 9, NOWHERE], "at most 16 bytes"),
    (["attach", "--sector-size", "4K", NOWHERE], "512 or 4096"),
    (["mount", "--partition", "p1", NOWHERE, "."], "a partition's number"),
    (["mount", NOWHERE], "a URI and a folder"),
    (["umount"], "give one folder"),
    (["detach", ""], "give one device"),
])
def test_bad_command_line_is_explained(client: Client, arguments: list[str], cause: str) -> None:
    assert cause in client.refused(*arguments, status=2)


@pytest.mark.parametrize("arguments, cause", [
    (["attach", NOWHERE], "check that the server is running"),
    (["attach", "nbds+unix:///?socket=absent&tls-psk-file=key"], "cannot read the key file"),
    (["attach", "nbds+unix:///?socket=absent&tls-certificates=pki"], "ca-cert.pem"),
    (["mount", NOWHERE, "absent"], "create it with mkdir"),
    (["umount", "."], "was not mounted by this user"),
    (["detach", "absent"], "was not attached by this user"),
])
def test_missing_thing_is_named(client: Client, arguments: list[str], cause: str) -> None:
    assert cause in client.refused(*arguments)


def test_records_behind_a_symbolic_link_are_refused(folder: Path, client: Client) -> None:
    (folder / "elsewhere").mkdir()
    client.records.symlink_to("elsewhere")
    assert "LOGDISK_CLIENT_STATE" in client.refused("attach", NOWHERE)


def test_unknown_export_is_refused(server: Server, client: Client) -> None:
    assert "the export's name" in client.refused("attach", *LOOP, export_uri(server, "mistyped"))


def test_socket_path_may_be_relative_and_hold_any_text(
        folder: Path, image: Path, serve: Callable[..., Server], client: Client) -> None:
    serve(image, socket=folder / r"é \n&'%.sock")
    with client.attached(r"nbd+unix:///?socket=é \n%26'%25.sock", *LOOP) as device:
        assert run("blockdev", "--getss", "--getsize64", device).stdout.split() == ["4096", str(64 * MIB)]


def test_wait_outlasts_a_late_server(image: Path, serve: Callable[..., Server], client: Client) -> None:
    with ThreadPoolExecutor(1) as pool:
        attach = pool.submit(client, "attach", *LOOP, "--wait", WAIT_SECONDS, f"nbd+unix:///?socket={image}.sock")
        wait_until(lambda: any(log.read_text() for log in client.records.glob("*/nbdinfo.log")), "a failed attempt")
        serve(image)
        client("detach", attach.result().stdout.strip())


def test_mkfs_leaves_an_image_file_alone(image: Path, client: Client) -> None:
    assert "serve it and give the URI" in client.refused("mkfs", "--force", image)
    logdisk("check", image)


def test_mkfs_erases_a_file_system_only_when_forced(formatted: Server, client: Client) -> None:
    with client.mounted(formatted.uri, *LOOP) as path:
        (path / "file").touch()
    assert "already holds ext4; to erase it, add --force" in client.refused("mkfs", *LOOP, formatted.uri)
    with client.mounted(formatted.uri, *LOOP) as path:
        assert (path / "file").exists()
    with client.attached(formatted.uri, *LOOP) as device:
        client("mkfs", "--force", "--label", "été 1", device)
        assert run("e2label", device).stdout == "été 1\n"
    with client.mounted(formatted.uri, *LOOP) as path:
        assert not (path / "file").exists()


def test_partition_table_is_neither_formatted_nor_mounted(folder: Path, server: Server, client: Client) -> None:
    disk = server.connect()
    linux_partition = bytes.fromhex("00000000 83000000 00010000 00100000")
    disk.pwrite(linux_partition + bytes(48) + b"\x55\xaa", 446)
    disk.shutdown()
    assert "already holds dos" in client.refused("mkfs", *LOOP, server.uri)
    assert "holds a partition table" in client.refused("mount", *LOOP, server.uri, folder)


def test_mkfs_refuses_a_read_only_export(image: Path, serve: Callable[..., Server], client: Client) -> None:
    assert "is read-only" in client.refused("mkfs", *LOOP, serve(image, "--read-only").uri)


def test_formatters_complaint_is_passed_on(server: Server, client: Client) -> None:
    assert "must be larger than 300MB" in client.refused("mkfs", *LOOP, "--type", "xfs", server.uri)


def test_mount_of_an_empty_disk_points_to_mkfs(folder: Path, server: Server, client: Client) -> None:
    assert "logdisk-mkfs" in client.refused("mount", *LOOP, server.uri, folder)


@pytest.mark.parametrize("method, cause", [("loop", "could not mount"), ("fuse", "fuse2fs failed")])
def test_failed_mount_is_undone(method: str, cause: str, folder: Path, formatted: Server, client: Client) -> None:
    (folder / "mount").mkdir()
    assert cause in client.refused("mount", "--method", method, "-o", "nonsense", formatted.uri, "mount")


def test_mounted_disk_is_protected(folder: Path, formatted: Server, client: Client) -> None:
    with client.mounted(formatted.uri, *LOOP) as path:
        device = mounted_device(path)
        respelt = f"nbd+unix://?socket=./{formatted.socket.name}"
        assert f"already mounted on {path}" in client.refused("mount", *LOOP, respelt, folder)
        assert f"already mounted on {path}" in client.refused("mkfs", *LOOP, "--force", formatted.uri)
        assert f"in use by {path}" in client.refused("mkfs", "--force", device)
        assert "run logdisk-umount" in client.refused("detach", device)
        assert "something is already mounted" in client.refused("mount", NOWHERE, path)
        with (path / "open").open("w"):
            assert "stays mounted" in client.refused("umount", path)
        run("mount", "--types", "tmpfs", "cover", path)
        message = client("umount", path, check=False).stderr
        run("umount", path)
        assert "mounted over" in message
        assert mounted_device(path) == device


def test_umount_finishes_after_a_plain_umount(formatted: Server, client: Client) -> None:
    with client.mounted(formatted.uri, *LOOP) as path:
        run("umount", path)
        assert client.leftovers()
    assert not client.leftovers()


@pytest.mark.parametrize("method", ["loop", "fuse"])
def test_umount_works_when_the_server_is_gone(method: str, folder: Path, formatted: Server, client: Client) -> None:
    (folder / "mount").mkdir()
    client("mount", "--method", method, "--patience", "1s", formatted.uri, "mount")
    (folder / "mount/unflushed").write_text("lost")
    formatted.kill()
    assert "may be lost" in client("umount", "mount/").stderr


@contextmanager
def waiting_for_silent_server(client: Client) -> Iterator["subprocess.Popen[bytes]"]:
    with socket.socket(socket.AF_UNIX) as silent:
        silent.bind(str(client.folder / "silent"))
        silent.listen()
        silent.settimeout(WAIT_SECONDS)
        with client.started("attach", *LOOP, "nbd+unix:///?socket=silent") as attach, silent.accept()[0]:
            yield attach


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_signal_ends_the_wait_for_a_silent_server(number: int, client: Client) -> None:
    with waiting_for_silent_server(client) as attach:
        os.killpg(attach.pid, number)
        assert attach.wait(WAIT_SECONDS) == 128 + number
        assert not client.leftovers()


@pytest.mark.parametrize("delay", [0.0002, 0.0005, 0.001, 0.002])
def test_a_stall_while_cleaning_up_after_a_signal_leaves_nothing(delay: float, client: Client) -> None:
    """SIGSTOP stands for a busy machine."""
    with waiting_for_silent_server(client) as attach:
        os.killpg(attach.pid, signal.SIGINT)
        time.sleep(delay)
        os.killpg(attach.pid, signal.SIGSTOP)
        time.sleep(0.05)
        os.killpg(attach.pid, signal.SIGCONT)
        assert attach.wait(WAIT_SECONDS) == 130
        assert not client.leftovers()


@pytest.mark.parametrize("tool", ["nbdinfo", "losetup", "blkid", "mount"])
def test_ctrl_c_after_any_step_leaves_nothing(tool: str, formatted: Server, client: Client) -> None:
    (client.folder / "mount").mkdir()
    assert client.interrupted_at(tool, "mount", *LOOP, formatted.uri, "mount") == 130
    assert not client.leftovers()
