"""One machine mounts a disk at a time. A client with a folder of records of its own stands for another machine."""

import os
import shutil
import signal
from pathlib import Path

from helpers.client import Client
from helpers.disks import Serve
from helpers.harness import Server, run
from helpers.interruptions import mount_new

LOOP = ("--method", "loop")


def test_another_machines_disk_is_refused_until_it_unmounts(server: Server, client: Client, other: Client) -> None:
    path = mount_new(other, server.uri, "loop")
    server.stop()
    server.start()
    for command in ("mount", *LOOP, server.uri, "."), ("mkfs", *LOOP, "--force", server.uri):
        message = client.refused(*command)
        assert "elsewhere" in message and "--takeover" in message
    other("umount", path)
    with client.mounted(server.uri, *LOOP):
        pass


def test_takeover_fences_the_other_machine(server: Server, client: Client, other: Client) -> None:
    fenced = mount_new(other, server.uri, "loop")
    (fenced / "file").write_text("before")
    run("sync", "--file-system", fenced)
    with client.mounted(server.uri, *LOOP, "--takeover") as path:
        (fenced / "file").write_text("after!")
        assert run("sync", fenced / "file", check=False).returncode != 0
        assert "over" in other("umount", fenced).stderr
        # The new holder resumes by the name that the takeover made.
        server.kill()
        server.start()
        assert (path / "file").read_text() == "before"
        assert "--takeover" in other.refused("mount", *LOOP, server.uri, fenced)
    other("mount", *LOOP, server.uri, fenced)


def test_a_machine_that_rebooted_gets_its_disk_back(server: Server, client: Client, other: Client) -> None:
    path = mount_new(client, server.uri, "loop")
    [record] = client.records.iterdir()
    os.kill(int((record / "link.process").read_text().split()[0]), signal.SIGKILL)
    (record / "claim").unlink()
    assert "may be lost" in client("umount", path).stderr
    shutil.rmtree(client.records)
    assert "--takeover" in other.refused("mount", *LOOP, server.uri, ".")
    with client.mounted(server.uri, *LOOP):
        pass


def test_a_failed_mount_gives_up_its_claim(server: Server, client: Client, other: Client) -> None:
    assert "found no file system" in other.refused("mount", *LOOP, server.uri, ".")
    client("mkfs", *LOOP, server.uri)


def test_one_disk_is_attached_once_under_any_address(folder: Path, image: Path, serve: Serve, client: Client) -> None:
    server = serve(image)
    (folder / "alias").hardlink_to(server.socket)
    with client.attached(server.uri, *LOOP) as device:
        assert f"already attached as {device}" in client.refused("mkfs", "--takeover", "nbd+unix:///?socket=alias")
