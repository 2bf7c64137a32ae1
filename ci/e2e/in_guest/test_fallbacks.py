"""Without the nbd driver, and without root. The guest's modules and devices are the test's to change."""

import shutil
from collections.abc import Iterator
from pathlib import Path

import pytest

from helpers.client import Client, describe_tree, make_source_tree
from helpers.harness import BUILD, SCRIPTS, Server, run

NOBODY = ("setpriv", "--reuid", "nobody", "--regid", "nogroup", "--clear-groups")


@pytest.fixture
def no_nbd_driver() -> Iterator[None]:
    rule = Path("/run/modprobe.d/no-nbd.conf")
    rule.parent.mkdir(exist_ok=True)
    run("modprobe", "--remove", "nbd")
    rule.write_text("install nbd /bin/false\n")
    yield
    rule.unlink()


def round_trip(client: Client, uri: str, user: tuple[str, ...], method: str) -> None:
    source, path = make_source_tree(client.folder / "source"), client.folder / "mount"
    path.mkdir()
    if user:
        run("chown", "--recursive", "nobody:nogroup", client.folder)
    client("mkfs", uri)
    assert f"using {method}" in client("mount", uri, path).stderr
    run(*user, "cp", "--archive", source, path)
    client("umount", path)
    client("mount", uri, path)
    run(*user, "cp", "--archive", path / "source", client.folder / "copy")
    client("umount", path)
    assert describe_tree(client.folder / "copy") == describe_tree(source)
    with client.attached(uri) as device:
        run(*user, "e2fsck", "-fn", device)


@pytest.mark.usefixtures("no_nbd_driver")
def test_loop_device_stands_in_for_the_nbd_driver(server: Server, client: Client) -> None:
    assert "no nbd driver" in client.refused("attach", "--method", "nbd", server.uri)
    round_trip(client, server.uri, (), "a FUSE file and a loop device")


def test_fuse2fs_needs_no_root(folder: Path, server: Server) -> None:
    run("modprobe", "fuse")
    Path("/dev/fuse").chmod(0o666)  # as udev would
    # The checkout may be in a folder that only root can enter.
    client = Client(folder, scripts=shutil.copytree(SCRIPTS, folder / "scripts"), prefix=NOBODY)
    shutil.copy(BUILD / "logdisk-link", folder / "scripts")
    shutil.chown(folder, "nobody")
    assert "needs root" in client.refused("attach", "--method", "loop", server.uri)
    round_trip(client, server.uri, NOBODY, "a FUSE file and fuse2fs")
    assert not client.leftovers()
