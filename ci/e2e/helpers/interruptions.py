"""What a mount must outlive, and what it must not, by any method."""

import os
from pathlib import Path

import pytest

from helpers.client import Client, mounted_device
from helpers.harness import SCRIPTS, Server, logdisk, run
from helpers.verifying_load import VerifyingLoad

ROUNDS = 20


def halt(server: Server, number: int) -> None:
    """Send SIGSTOP or SIGKILL, and wait until it has taken effect."""
    os.kill(server.pid, number)
    os.waitid(os.P_PID, server.pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)


def mount_new(client: Client, uri: str, method: str) -> Path:
    """Format a new disk in the bundled layout, which is several times as quick without logdisk-mkfs, and mount it."""
    path, source = client.folder / "mount", client.folder / "formatted"
    path.mkdir()
    run("mke2fs", "-q", "-t", "ext4", "-T", "default", source, "24M",
        env={**os.environ, "MKE2FS_CONFIG": str(SCRIPTS / "profiles/ext4.conf")})
    run("nbdcopy", "--synchronous", "--destination-is-zero", "--flush", source, uri)
    client("mount", "--method", method, uri, path)
    return path


def remount_and_verify(client: Client, uri: str, method: str, load: VerifyingLoad, power_cut: bool = False) -> None:
    with client.mounted(uri, "--method", method, name="mount") as path:
        load.verify(power_cut)
        device = mounted_device(path)
        run("umount", path)
        run("e2fsck", "-fn", device)


def forget_what_fuse_cached(client: Client) -> None:
    """Otherwise reads through the loop device would never reach the server."""
    for file in client.records.glob("*/fuse/disk"):
        with file.open("rb", buffering=0) as disk:
            os.posix_fadvise(disk.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def outlive_kills_and_restarts(client: Client, server: Server, method: str) -> None:
    path = mount_new(client, server.uri, method)
    load = VerifyingLoad(path)
    with load.running():
        for interrupt in (server.kill, server.stop) * ROUNDS:
            load.advance()
            interrupt()
            server.start()
            forget_what_fuse_cached(client)
    assert "lost" not in client("umount", path).stderr
    remount_and_verify(client, server.uri, method, load)


def be_refused_after_a_power_cut(client: Client, server: Server, method: str) -> None:
    path = mount_new(client, server.uri, method)
    load = VerifyingLoad(path)
    with pytest.raises(OSError), load.running():
        load.advance(100)
        server.cut_power()
        server.start()
        load.advance(1000)
    assert "power" in client("umount", path).stderr
    remount_and_verify(client, server.uri, method, load, power_cut=True)
    logdisk("check", server.image)
