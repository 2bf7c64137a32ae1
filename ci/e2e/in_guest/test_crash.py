"""File systems on the kernel's nbd driver, with power cuts of the server under them.

LOGDISK_CRASH_ROUNDS, LOGDISK_CRASH_SEED and LOGDISK_CRASH_FEATURES (for mke2fs -O) make a longer
trial of the bundled layout, or of another.
"""

import os
import random
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import pytest

from helpers.client import (CHECKERS, DISK_SIZES, Client, describe_tree, format_with_features, make_source_tree,
                            mounted_device)
from helpers.file_workload import FileWorkload
from helpers.harness import MIB, Server, logdisk, run, wait_until

SEED = int(os.environ.get("LOGDISK_CRASH_SEED", 1))


def warm_up(workload: FileWorkload, server: Server, until_cleaning: bool) -> None:
    """Make some changes durable, and go on until the cleaner is moving blocks."""
    moved_before = server.status()["cleaner"]["moved_bytes"]
    for _ in range(50):
        for _ in range(10):
            workload.step()
        workload.churn(512)
        if not until_cleaning or server.status()["cleaner"]["moved_bytes"] > moved_before:
            return
    raise AssertionError("the cleaner never moved a block")


def kill_during(workload: FileWorkload, server: Server, delay_seconds: float, unmount: Callable[[], object]) -> None:
    """Run the workload, cut the server's power at a moment that the workload does not choose, and unmount."""
    def work() -> None:
        with suppress(OSError):
            while True:
                workload.step()
                workload.churn(32)

    with ThreadPoolExecutor(1) as pool:
        worker = pool.submit(work)
        try:
            time.sleep(delay_seconds)
            assert server.running, "the server died by itself"
            assert not worker.done(), "the workload failed before the kill"
        finally:
            server.cut_power()
            server.start()  # it refuses the client, which fails the request that the workload is waiting for
            unmount()
        worker.result()


def check_file_system(kind: str, path: Path) -> None:
    device = mounted_device(path)
    run("umount", path)
    run(*CHECKERS[kind], device)
    run("mount", "--options", "discard,noatime", device, path)


def survive_kills(client: Client, server: Server, kind: str, rounds: int, ballast_mib: int, cleaning: bool) -> None:
    path = client.folder / "mount"
    path.mkdir()
    client("mount", server.uri, path)
    workload = FileWorkload(path, SEED, ballast_mib)
    delays = random.Random(SEED)
    for number in range(1, rounds + 1):
        print(f"seed {SEED}, kill {number}")
        warm_up(workload, server, cleaning)
        kill_during(workload, server, delays.uniform(0.05, 0.4), lambda: client("umount", path))
        client("mount", server.uri, path)
        workload.verify()
        check_file_system(kind, path)

    live_before = server.status()["space"]["live_bytes"]
    (path / "ballast").unlink()

    def space_came_back() -> bool:
        run("sync", "--file-system", path)
        return bool(server.status()["space"]["live_bytes"] < live_before - ballast_mib * MIB // 2)

    wait_until(space_came_back, "the deleted file to be discarded")
    client("umount", path)
    server.stop()
    logdisk("check", server.image)


def format_bundled(client: Client, server: Server) -> None:
    if features := os.environ.get("LOGDISK_CRASH_FEATURES"):
        format_with_features(client, server.uri, features)
    else:
        client("mkfs", server.uri)


def test_fsynced_file_in_a_new_folder_survives(server: Server, client: Client) -> None:
    """This is what ext4's fast_commit fails, and why the bundled layout does without it."""
    format_bundled(client, server)
    with client.mounted(server.uri) as path:
        run("sh", "-ec", "sync -f . && echo >first && sync first && mkdir new && echo kept >new/file && sync new/file",
            cwd=path)
        server.cut_power()
        server.start()
    with client.mounted(server.uri) as path:
        assert (path / "new/file").read_text() == "kept\n"
        check_file_system("ext4", path)


def test_bundled_layout_survives_kills_while_the_cleaner_works(
        folder: Path, serve: Callable[..., Server], client: Client) -> None:
    logdisk("create", folder / "disk", "--size", "32M", "--store-size", "40M", "--segment-size", "256K")
    server = serve(folder / "disk", "fill-holes=off")
    format_bundled(client, server)
    survive_kills(client, server, "ext4", int(os.environ.get("LOGDISK_CRASH_ROUNDS", 4)), 20, cleaning=True)


@pytest.mark.parametrize("kind", ["xfs", "btrfs"])
def test_other_file_system_survives_a_kill(
        kind: str, folder: Path, serve: Callable[..., Server], client: Client) -> None:
    logdisk("create", folder / "disk", "--size", DISK_SIZES[kind])
    server = serve(folder / "disk")
    client("mkfs", "--type", kind, server.uri)
    survive_kills(client, server, kind, 1, 8, cleaning=False)


def test_plain_tools_keep_a_source_tree_over_tcp(folder: Path, image: Path, serve: Callable[..., Server]) -> None:
    """No client script takes part."""
    server = serve(image, listen="127.0.0.1:10809")
    source, path = make_source_tree(folder / "source"), folder / "mount"
    path.mkdir()
    run("modprobe", "nbd")

    def connect() -> str:
        return run("nbd-client", "127.0.0.1", "-block-size", 4096, "-connections", 4).stdout.split()[-1]

    device = connect()
    run("mkfs.ext4", "-q", device)
    run("mount", device, path)
    run("cp", "--archive", source, path)
    os.sync()
    server.kill()
    run("nbd-client", "-d", device)
    run("umount", path)

    server.start()
    device = connect()
    run("mount", device, path)
    copy = describe_tree(path / "source")
    run("umount", path)
    run("e2fsck", "-fn", device)
    run("nbd-client", "-d", device)
    assert copy == describe_tree(source)
