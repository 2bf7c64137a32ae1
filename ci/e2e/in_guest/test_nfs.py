"""The kernel's NFS server exports the bundled layout, from a disk with a log device whose server comes and goes."""

import ctypes
import os
import subprocess
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

from helpers.client import Client, mounted_device
from helpers.disks import Serve, create
from helpers.file_workload import FileWorkload
from helpers.harness import ROOT, logdisk, run, wait_until
from helpers.interruptions import mount_new

KILLS = 6
CLONE_FILES = 0x400


@contextmanager
def exported(source: Path, point: Path) -> Iterator[Path]:
    """Exports `source` with the options that docs/operations.md gives, and mounts that on `point`."""
    programs = Path(os.environ.get("LOGDISK_NFS_PROGRAMS") or run(ROOT / "ci/guest/fetch-nfs").stdout.strip())
    run("modprobe", "--all", "nfsd", "nfsv4")
    Path("/var/lib/nfs/v4recovery").mkdir(parents=True, exist_ok=True)
    Path("/var/lib/nfs/etab").touch()
    with ExitStack() as stack:
        run("mount", "-t", "nfsd", "nfsd", "/proc/fs/nfsd")
        stack.callback(run, "umount", "/proc/fs/nfsd")
        run(programs / "exportfs", "-i", "-o", "rw,sync,no_subtree_check,no_root_squash,fsid=0", f"127.0.0.1:{source}")
        stack.callback(run, programs / "exportfs", "-uaf")
        daemon = stack.enter_context(subprocess.Popen([programs / "rpc.mountd", "--foreground", "-N2", "-N3"]))
        stack.callback(daemon.kill)
        run(programs / "rpc.nfsd", "--host", "127.0.0.1", "-N", "3", "2")
        stack.callback(run, programs / "rpc.nfsd", "0")
        Path("/proc/fs/nfsd/v4_end_grace").write_text("Y")
        point.mkdir()
        run("mount", "-i", "-t", "nfs4", "-o", "vers=4.2,addr=127.0.0.1,clientaddr=127.0.0.1", "127.0.0.1:/", point)
        stack.callback(run, "umount", point)
        yield point
    point.rmdir()


def test_a_client_sees_no_error_and_loses_nothing(folder: Path, client: Client, serve: Serve) -> None:
    server = serve(create(folder, "32M"), f"log-device={folder / 'log'}", "log-size=16M")
    source = mount_new(client, server.uri, "nbd")
    stopping, steps = threading.Event(), []
    commits = 0
    with exported(source, folder / "nfs") as share, ThreadPoolExecutor(1) as pool:
        workload = FileWorkload(share, seed=1, ballast_mib=1)

        def work() -> None:
            # Closing an NFS file flushes it, so a new server must not inherit one: it would wait for itself.
            assert ctypes.CDLL(None).unshare(CLONE_FILES) == 0
            while not stopping.is_set():
                steps.append(workload.step())

        load = pool.submit(work)
        try:
            for number in range(KILLS + 1):
                goal = len(steps) + 10
                wait_until(lambda: len(steps) >= goal or load.done(), "the client to go on")
                commits += server.status()["log_device"]["commits"]
                if number < KILLS:
                    server.kill()
                    server.start()
        finally:
            stopping.set()
        load.result()
        workload.verify()
    assert commits >= len(steps) / 2

    # The server's file system is not unmounted first, so only what was flushed counts.
    server.cut_power()
    server.start()
    client("umount", source)
    with client.mounted(server.uri, "--method", "nbd", name="nfs") as path:
        workload.verify()
        device = mounted_device(path)
        run("umount", path)
        run("e2fsck", "-fn", device)
    logdisk("check", server.image)
