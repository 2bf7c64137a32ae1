"""Attachments through the relay while their server comes and goes. in_guest/test_resume.py has the nbd driver's."""

import errno
import os
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from helpers.client import Client, export_uri
from helpers.credentials import make_psk
from helpers.disks import BLOCK, Serve, fails_with, noise
from helpers.harness import MIB, Server, logdisk, run, wait_until
from helpers.host import mounted
from helpers.interruptions import be_refused_after_a_power_cut, halt, mount_new, outlive_kills_and_restarts

FUSE = ("--method", "fuse")


def write(device: Path, data: bytes) -> None:
    with device.open("r+b", buffering=0) as disk:
        disk.write(data)
        os.fsync(disk.fileno())


def read(device: Path) -> bytes:
    with device.open("rb", buffering=0) as disk:
        os.posix_fadvise(disk.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        return disk.read(BLOCK)


def test_mount_outlives_twenty_kills_and_twenty_restarts(server: Server, client: Client) -> None:
    outlive_kills_and_restarts(client, server, "loop")


def test_mount_is_refused_after_a_power_cut(server: Server, client: Client) -> None:
    be_refused_after_a_power_cut(client, server, "loop")


def test_tls_resumes(folder: Path, image: Path, serve: Serve, client: Client) -> None:
    server, data = serve(image, "--tls-psk", make_psk(folder / "key")), noise(BLOCK)
    with client.attached(f"nbds+unix://alice@/?socket={server.socket}&tls-psk-file=key", *FUSE) as device:
        server.kill()
        server.start()
        write(device, data)
        assert read(device) == data


def test_a_past_time_stays_the_same_point_across_a_restart(image: Path, serve: Serve, client: Client) -> None:
    server, past = serve(image, "history=1h", "history-interval=100ms"), noise(BLOCK)

    def record_point(data: bytes) -> None:
        disk = server.connect()
        disk.pwrite(data, 0)
        disk.flush()
        disk.shutdown()
        wait_until(lambda: server.connect("@-0").pread(BLOCK, 0) == data, "a recovery point")

    logdisk("snapshot", "create", image, "start")
    record_point(past)
    with client.attached(export_uri(server, "@-0"), *FUSE) as device:
        record_point(bytes(reversed(past)))
        server.stop()
        server.start()
        assert read(device) == past


def test_an_overlay_resumes_until_its_snapshot_is_deleted(server: Server, client: Client) -> None:
    logdisk("snapshot", "create", server.image, "before")
    device = Path(client("attach", *FUSE, "--overlay", export_uri(server, "before")).stdout.strip())
    server.stop()
    server.start()
    assert read(device) == bytes(BLOCK)
    server.stop()
    logdisk("snapshot", "delete", server.image, "before")
    server.start()
    with pytest.raises(OSError):
        read(device)
    assert "snapshot" in client("detach", device).stderr


def test_the_servers_own_error_is_passed_on(image: Path, serve: Serve, client: Client) -> None:
    full = image.with_name("full")
    server = serve(image, "error-pwrite=ENOSPC", "error-pwrite-rate=1", f"error-pwrite-file={full}", filters=["error"])
    with client.attached(server.uri, *FUSE) as device:
        full.touch()
        with pytest.raises(OSError) as failure:
            write(device, noise(BLOCK))
        assert failure.value.errno == errno.ENOSPC
        full.unlink()
        write(device, noise(BLOCK))


@pytest.mark.parametrize("number, cause", [(signal.SIGKILL, "was gone for"), (signal.SIGSTOP, "did not answer for")])
def test_patience_runs_out_for_good(number: int, cause: str, server: Server, client: Client) -> None:
    device = Path(client("attach", *FUSE, "--patience", "1s", server.uri).stdout.strip())
    halt(server, number)
    with pytest.raises(OSError):
        write(device, noise(BLOCK))
    server.kill()
    server.start()
    with pytest.raises(OSError):
        write(device, noise(BLOCK))
    assert cause in client("detach", device).stderr


@pytest.mark.parametrize("stall_seconds", [0, 12])
def test_umount_waits_out_a_restart(server: Server, client: Client, stall_seconds: int) -> None:
    path = mount_new(client, server.uri, "loop")
    (path / "unflushed").write_text("kept")
    halt(server, signal.SIGSTOP)
    with ThreadPoolExecutor(1) as pool:
        umount = pool.submit(client, "umount", path)
        time.sleep(stall_seconds)
        server.kill()
        time.sleep(1)
        server.start()
        assert "lost" not in umount.result().stderr
    with client.mounted(server.uri, "--method", "loop") as path:
        assert (path / "unflushed").read_text() == "kept"


def test_a_detach_that_is_refused_does_not_give_up_on_the_server(server: Server, client: Client) -> None:
    with client.attached(server.uri, "--method", "loop") as device:
        run("mkfs.ext4", "-q", device)
        with mounted(client.folder / "by-hand", device) as path:
            server.kill()
            assert "in use by" in client.refused("detach", device)
            server.start()
            (path / "file").touch()
            write(path / "file", b"still works")


def test_umount_tells_of_writes_that_a_full_store_refused(server: Server, client: Client) -> None:
    path = mount_new(client, server.uri, "loop")
    disk, spare = server.connect(), noise(MIB)
    # The end of the disk is beyond the file system.
    with fails_with(errno.ENOSPC):
        for turn in range(10):
            for offset in range(32 * MIB, 64 * MIB, MIB):
                disk.pwrite(spare, offset)
            logdisk("snapshot", "create", server.image, turn)
    (path / "file").write_bytes(noise(4 * MIB))
    assert "store is full" in client("umount", path).stderr


def test_records_that_outlast_a_reboot_are_no_obstacle(server: Server, client: Client) -> None:
    device = Path(client("attach", *FUSE, server.uri).stdout.strip())
    os.kill(int((device.parents[1] / "link.process").read_text().split()[0]), signal.SIGKILL)
    run("umount", "--lazy", device.parent)
    wait_until(lambda: server.status()["clients"] == 0, "the helper to end")
    with client.attached(server.uri, *FUSE) as device:
        write(device, b"again")


def test_the_printed_uri_attaches_until_writes_are_lost(server: Server, client: Client) -> None:
    uri = logdisk("uri", server.image).stdout.strip()
    with client.attached(uri, *FUSE) as device:
        write(device, noise(BLOCK))
        server.cut_power()
        server.start()
    assert "power" in client.refused("attach", *FUSE, uri)


def test_a_foreign_server_is_never_reconnected(folder: Path, client: Client) -> None:
    command = ["nbdkit", "--foreground", "--unix", "foreign", "memory", str(MIB)]
    with subprocess.Popen(command, cwd=folder) as foreign:
        try:
            attach = client("attach", *FUSE, "--wait", 60, "nbd+unix:///?socket=foreign")
        finally:
            foreign.kill()
    assert attach.stderr.count("cannot resume") == 1
    with pytest.raises(OSError):
        write(Path(attach.stdout.strip()), noise(BLOCK))
    assert "cannot say whether writes were lost" in client("detach", attach.stdout.strip()).stderr
