"""The FUSE file that logdisk-link serves for the loop and fuse methods."""

import errno
import os
import signal
from pathlib import Path

import pytest

from helpers.client import Client, export_uri
from helpers.disks import BLOCK, noise
from helpers.harness import PREVIOUS_LOGDISK, WAIT_SECONDS, Server, logdisk, run
from helpers.interruptions import mount_new

FUSE = ("--method", "fuse")


def test_the_file_ends_where_the_disk_does(server: Server, client: Client) -> None:
    size, data = server.connect().get_size(), noise(BLOCK)
    with client.attached(server.uri, *FUSE) as device, device.open("r+b", buffering=0) as disk:
        assert list(device.parent.iterdir()) == [device]
        assert os.pwrite(disk.fileno(), data, size - 100) == 100
        with pytest.raises(OSError) as failure:
            os.pwrite(disk.fileno(), data, size)
        assert failure.value.errno == errno.ENOSPC
        assert os.pread(disk.fileno(), BLOCK, size - 100) == data[:100]
        assert device.stat().st_size == size


@pytest.mark.parametrize("how", ["--punch-hole", "--zero-range"])
def test_fallocate_clears_exactly_its_range(how: str, server: Server, client: Client) -> None:
    data = noise(4 * BLOCK)
    with client.attached(server.uri, *FUSE) as device:
        device.write_bytes(data)
        run("fallocate", how, "--offset", 512, "--length", 2 * BLOCK, device)
    assert server.connect().pread(len(data), 0) == data[:512] + bytes(2 * BLOCK) + data[512 + 2 * BLOCK:]


def test_fsync_makes_a_write_outlive_a_power_cut(server: Server, client: Client) -> None:
    data = noise(BLOCK)
    with client.attached(server.uri, *FUSE) as device, device.open("r+b", buffering=0) as disk:
        disk.write(data)
        os.fsync(disk.fileno())
        server.cut_power()
        assert server.start().connect().pread(BLOCK, 0) == data


def test_a_snapshots_file_cannot_be_written(server: Server, client: Client) -> None:
    logdisk("snapshot", "create", server.image, "before")
    with client.attached(export_uri(server, "before"), *FUSE) as device, pytest.raises(OSError, match="Read-only"):
        device.open("r+b")


def test_df_does_not_wait_for_an_absent_server(server: Server, client: Client) -> None:
    with client.attached(server.uri, *FUSE) as device:
        server.kill()
        run("timeout", WAIT_SECONDS // 2, "df", device)
        server.start()


@pytest.mark.parametrize("method", ["loop", "fuse"])
def test_umount_works_when_the_link_was_killed(method: str, server: Server, client: Client) -> None:
    path = mount_new(client, server.uri, method)
    (path / "unflushed").write_text("lost")
    [process] = client.records.glob("*/link.process")
    os.kill(int(process.read_text().split()[0]), signal.SIGKILL)
    assert "may be lost" in client("umount", path).stderr


@pytest.mark.parametrize("method", ["loop", "fuse"])
def test_the_previous_releases_mount_is_released(method: str, folder: Path, server: Server, client: Client) -> None:
    [scripts] = PREVIOUS_LOGDISK.parent.glob("*/client-scripts")
    path = mount_new(Client(folder, scripts), server.uri, method)
    assert "lost" not in client("umount", path).stderr
