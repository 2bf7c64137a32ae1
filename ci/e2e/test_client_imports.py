"""Attaching and mounting disks that were made elsewhere: other sector sizes, and partition tables.

These use the loop device and fuse2fs; in_guest/test_imported.py has the nbd driver.
"""

import os
import stat
import subprocess
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import pytest

from helpers.client import Client, export_uri, mounted_device
from helpers.disks import contents, put
from helpers.harness import MIB, Server, logdisk, run, wait_until
from helpers.imported import Part, fill, make_disk

LOOP = ("--method", "loop")
ONE: list[Part] = [(1, 4, "ext4")]
TWO: list[Part] = [(1, 4, "ext4-1k"), (5, 8, "ext4")]  # ext4 has a journal from 8 MiB
LOGICAL: list[Part] = [(1, 1, "swap"), (2, 5, "extended"), (3, 4, "ext4")]

Import = Callable[..., Server]


@pytest.fixture
def imported(folder: Path, serve: Callable[..., Server]) -> Import:
    """Serves a copy of a new disk. At 128 MiB, the small DOS tables here fit with either sector size."""
    def start(table: str, sector: int, parts: Sequence[Part], size: int = 128 * MIB) -> Server:
        source = make_disk(folder / "source", size, table, sector, parts)
        logdisk("create", folder / "disk", "--size", size)
        server = serve(folder / "disk", "history=1h")
        run("nbdcopy", "--flush", source, server.uri)
        return server

    return start


def sector_size(device: Path | str) -> int:
    return int(run("blockdev", "--getss", device).stdout)


def partitions(device: Path) -> list[str]:
    return sorted(node.name.removeprefix(device.name) for node in device.parent.glob(f"{device.name}p*"))


def await_no_partitions(detached: Path) -> None:
    """Another test may have taken the device at once, and have partitions of its own for a while."""
    wait_until(lambda: not partitions(detached), f"the partitions of {detached} to go")


def listed(message: str) -> list[list[str]]:
    return [line.split(maxsplit=2) for line in message.splitlines() if line.startswith("  ")]


@pytest.mark.parametrize("table, sector, parts, method", [
    ("", 512, [(0, 8, "ext4-1k")], "loop"),
    ("gpt", 512, [(1, 1, "bios"), (2, 1, "swap"), (3, 4, "ext4-1k")], "loop"),
    ("gpt", 4096, ONE, "fuse"),
    ("dos", 512, LOGICAL, "fuse"),
    ("dos", 4096, LOGICAL, "loop"),
], ids=["bare", "gpt-512", "gpt-4096", "dos-512", "dos-4096"])
def test_the_only_file_system_is_mounted(
        table: str, sector: int, parts: list[Part], method: str, imported: Import, client: Client) -> None:
    server = imported(table, sector, parts)
    with client.mounted(server.uri, "--method", method) as path:
        assert (path / "start").read_text() == str(parts[-1][0])
        (path / "new").write_text("written")
        assert method == "fuse" or sector_size(mounted_device(path)) == sector
    run("nbdcopy", server.uri, client.folder / "copy")
    assert run("debugfs", "-R", "cat new", f"{client.folder}/copy?offset={parts[-1][0] * MIB}").stdout == "written"


@pytest.mark.parametrize("table, sector, parts, size", [
    ("", 512, [(0, 8, "fat")], 32),
    ("", 512, [(0, 304, "xfs")], 304),
    ("gpt", 512, [], 32),
    ("dos", 512, [(1, 30, "")], 32),
    ("gpt", 4096, ONE, 32),
    ("dos", 4096, [(1, 30, "")], 32),
    ("dos", 4096, [(1, 4, "ext4"), (8, 4, "ext4")], 32),
], ids=["fat", "xfs", "empty-gpt", "too-long-for-4096", "gpt-4096", "no-sign", "second-start-aliases-first"])
def test_attach_detects_the_sector_size_and_exposes_the_partitions(
        table: str, sector: int, parts: list[Part], size: int, imported: Import, client: Client) -> None:
    result = client("attach", *LOOP, imported(table, sector, parts, size * MIB).uri)
    device = Path(result.stdout.removesuffix("\n"))
    assert sector_size(device) == sector
    nodes = [f"{device}{suffix}" for suffix in partitions(device)]
    assert [line[0] for line in listed(result.stderr)] == nodes
    starts = [int(Path("/sys/class/block", Path(node).name, "start").read_text()) * 512 for node in nodes]
    assert starts == [part[0] * MIB for part in parts if table]
    client("detach", device)
    await_no_partitions(device)


def test_ambiguous_dos_table_needs_the_sector_size(folder: Path, imported: Import, client: Client) -> None:
    server = imported("dos", 512, ONE)
    fill(folder / "source", 8, 4, "ext4")
    run("nbdcopy", "--flush", folder / "source", server.uri)
    assert "--sector-size" in client.refused("mount", *LOOP, server.uri, folder)
    attach = client("attach", *LOOP, server.uri)
    assert "fits both" in attach.stderr and sector_size(attach.stdout.strip()) == 4096
    client("detach", attach.stdout.strip())
    for sector, start in (512, "1"), (4096, "8"):
        with client.mounted(server.uri, *LOOP, "--sector-size", sector) as path:
            assert (path / "start").read_text() == start


def test_size_that_is_no_multiple_of_4_kib_is_exact(folder: Path, client: Client) -> None:
    size = 16 * MIB + 3 * 512
    source = make_disk(folder / "source", size, "gpt", 512, ONE)
    uri = "nbd+unix:///?socket=odd"
    with subprocess.Popen(["nbdkit", "--foreground", "--unix", "odd", "file", source], cwd=folder) as server:
        try:
            for options in ["--wait", "60"], ["--overlay"]:
                with client.attached(uri, *LOOP, *options) as device, device.open("rb") as disk:
                    assert disk.seek(0, os.SEEK_END) == size
                    assert os.pread(disk.fileno(), 8, size - 512) == b"EFI PART"
            client("mkfs", *LOOP, "--force", uri)
            with client.attached(uri, *LOOP) as device:
                assert (sector_size(device), partitions(device)) == (512, [])
        finally:
            server.kill()


def test_several_file_systems_are_listed(folder: Path, imported: Import, client: Client) -> None:
    server = imported("gpt", 512, [(1, 4, "fat"), (5, 1, "swap"), (6, 4, "ext4"), (10, 4, "luks")])
    message = client.refused("mount", *LOOP, server.uri, folder)
    assert "--partition N" in message
    assert listed(message) == [["1", "4.0MiB", 'vfat "ESP"'], ["2", "1.0MiB", "swap"], ["3", "4.0MiB", "ext4"],
                               ["4", "4.0MiB", "a LUKS encrypted volume"]]
    for number, cause in (2, "holds no file system"), (4, "holds a LUKS"), (5, "has no partition 5"):
        assert cause in client.refused("mount", *LOOP, "--partition", number, server.uri, folder)
    attach = client("attach", "--method", "fuse", server.uri)
    assert f"3 at offset {6 * MIB}" in attach.stderr
    client("detach", attach.stdout.strip())


@pytest.mark.parametrize("table, parts, options, cause", [
    ("", [(0, 4, "luks")], [], "holds a LUKS encrypted volume"),
    ("", [(0, 4, "swap")], [], "holds swap"),
    ("", [(0, 4, "ext4")], ["--partition", "1"], "has no partition table"),
    ("gpt", [(1, 4, "lvm")], [], "an LVM physical volume"),
    ("dos", [(1, 4, "swap")], [], "no file system was found"),
], ids=["luks", "swap", "no-table", "lvm", "only-swap"])
def test_other_contents_are_named_and_formatting_is_not_suggested(
        table: str, parts: list[Part], options: list[str], cause: str, imported: Import, client: Client) -> None:
    message = client.refused("mount", *LOOP, *options, imported(table, 512, parts).uri, client.folder)
    assert cause in message and "mkfs" not in message


def test_boot_partition_beside_lvm_is_mounted_with_a_note(imported: Import, client: Client) -> None:
    server = imported("dos", 512, [*ONE, (5, 4, "lvm")])
    (client.folder / "mount").mkdir()
    message = client("mount", *LOOP, server.uri, "mount").stderr
    assert "partition 2 holds an LVM" in message and "mounted partition 1 of" in message
    client("umount", "mount")


def test_file_system_left_under_a_newer_table_is_only_a_choice(folder: Path, imported: Import, client: Client) -> None:
    server = imported("dos", 512, [(8, 4, "ext4")])
    fill(folder / "older", 0, 4, "ext4")
    disk = server.connect()
    disk.pwrite((folder / "older").read_bytes()[1024:], 1024)
    disk.shutdown()
    assert [line[0] for line in listed(client.refused("mount", *LOOP, server.uri, folder))] == ["0", "1"]
    with client.mounted(server.uri, *LOOP, "--partition", 0) as path:
        assert (path / "start").read_text() == "0"


def test_partition_that_a_short_import_cut_off_is_not_mounted(folder: Path, server: Server, client: Client) -> None:
    source = make_disk(folder / "source", 128 * MIB, "dos", 512, [(1, 100, "ext4")])
    os.truncate(source, 64 * MIB)
    run("nbdcopy", "--flush", source, server.uri)
    (folder / "mount").mkdir()
    assert "beyond the end of the disk" in client.refused("mount", "--method", "fuse", server.uri, "mount")


@pytest.mark.parametrize("method, export", [("loop", "before"), ("fuse", "@now")])
def test_two_partitions_of_the_past_mount_beside_the_live_disk(
        method: str, export: str, imported: Import, client: Client) -> None:
    server = imported("gpt", 512, TWO)
    with client.mounted(server.uri, *LOOP, "--partition", 2) as live:
        # Only fsynced, so that the past has this file in its journal and nowhere else.
        (live / "thesis").write_text("kept")
        run("sync", live / "thesis")
        logdisk("snapshot", "create", server.image, "before")
        with client.attached(export_uri(server, export), *LOOP) as device:
            assert run("blockdev", "--getro", f"{device}p2").stdout == "1\n"
        past = (export_uri(server, export), "--method", method, "--partition")
        with client.mounted(*past, 1, name="first") as first, client.mounted(*past, 2, name="second") as second:
            assert (first / "start").read_text() == "1"
            assert (second / "thesis").read_text() == "kept"
            with pytest.raises(OSError, match="Read-only"):
                (second / "new").touch()


@pytest.mark.parametrize("kind, size", [("xfs", 304), ("btrfs", 128)])
def test_snapshot_of_a_partition_mounts_despite_its_uuid(
        kind: str, size: int, imported: Import, client: Client) -> None:
    server = imported("gpt", 512, [(1, size, kind)], (size + 2) * MIB)
    with client.mounted(server.uri, *LOOP) as live:
        (live / "thesis").write_text("kept")
        run("sync", live / "thesis")
        logdisk("snapshot", "create", server.image, "before")
        (live / "thesis").unlink()
        with client.mounted(export_uri(server, "before"), *LOOP, name="past") as past:
            assert (past / "thesis").read_text() == "kept"


def test_disk_with_mounted_partitions_is_protected(folder: Path, imported: Import, client: Client) -> None:
    server = imported("dos", 512, TWO)
    other = folder / "other"
    other.mkdir()
    with client.mounted(server.uri, *LOOP, "--partition", 1) as path:
        device = mounted_device(path).removesuffix("p1")
        message = client.refused("mount", *LOOP, "--partition", 2, server.uri, other)
        assert f"already mounted on {path}" in message and f"{device}pN" in message
        assert "run logdisk-umount" in client.refused("detach", device)
        for target in device, f"{device}p1":
            assert f"in use by {path}" in client.refused("mkfs", "--force", target)
        run("mount", f"{device}p2", other)
        message = client("umount", path, check=False).stderr
        survived = (other / "start").read_text()
        run("umount", other)
        assert f"in use by {other}" in message and survived == "5"
    await_no_partitions(Path(device))


@pytest.mark.parametrize("method, sector", [("loop", 512), ("fuse", 4096)])
def test_mkfs_replaces_a_table_only_when_forced(method: str, sector: int, imported: Import, client: Client) -> None:
    server = imported("gpt", sector, ONE)
    assert "add --force" in client.refused("mkfs", "--method", method, server.uri)
    client("mkfs", "--method", method, "--force", server.uri)
    with client.attached(server.uri, *LOOP) as device:
        assert (sector_size(device), partitions(device)) == (4096, [])
        assert run("wipefs", "--noheadings", "--output", "TYPE", device).stdout == "ext4\n"


def test_mkfs_of_a_partition_keeps_the_table_and_of_the_device_drops_it(imported: Import, client: Client) -> None:
    with client.attached(imported("gpt", 512, TWO).uri, *LOOP) as device:
        client("mkfs", "--force", f"{device}p2")
        assert partitions(device) == ["p1", "p2"]
        client("mkfs", "--force", device)
        assert not partitions(device)


def test_ctrl_c_while_mounting_a_partition_leaves_nothing(imported: Import, client: Client) -> None:
    (client.folder / "mount").mkdir()
    assert client.interrupted_at("mount", "mount", *LOOP, imported("gpt", 512, ONE).uri, "mount") == 130
    assert not client.leftovers()


@pytest.fixture
def container() -> Iterator[tuple[str, ...]]:
    """A prefix that runs a command where /dev is a plain folder, in which the kernel makes no nodes."""
    script = """mount -t tmpfs dev /dev && cd /dev && ln -s /proc/self/fd fd
        mknod null c 1 3 && mknod fuse c 10 229 && mknod loop-control c 10 237
        echo ready && exec cat"""
    with subprocess.Popen(["unshare", "--mount", "sh", "-ec", script],
                          stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout and holder.stdout.readline() == b"ready\n"
        step = 1 << int(Path("/sys/module/loop/parameters/max_part").read_text()).bit_length()
        for number in range(256):
            os.mknod(f"/proc/{holder.pid}/root/dev/loop{number}", stat.S_IFBLK | 0o600, os.makedev(7, number * step))
        yield "nsenter", "--mount", "--target", str(holder.pid)


def test_partitions_get_nodes_where_the_kernel_makes_none(
        container: tuple[str, ...], folder: Path, imported: Import, client: Client) -> None:
    inside = Client(folder, prefix=container)
    with inside.mounted(imported("gpt", 512, ONE).uri, *LOOP) as path:
        contents = run(*container, "cat", path / "start", check=False).stdout
    assert contents == "1"
    assert not run(*container, "find", "/dev", "-name", "loop*p*").stdout


@pytest.mark.parametrize("method, sector, lost", [("loop", 512, 512), ("loop", 512, MIB), ("fuse", 4096, 512)])
def test_a_gpt_whose_start_is_lost_is_not_taken_for_a_new_disk(method: str, sector: int, lost: int, imported: Import,
                                                               client: Client) -> None:
    server = imported("gpt", sector, ONE)
    put(server, bytes(lost))
    message = client.refused("mount", "--method", method, server.uri, client.folder)
    assert "damaged" in message and "mkfs" not in message
    assert "already holds gpt" in client.refused("mkfs", "--method", method, server.uri)
    client("mkfs", "--method", method, "--force", server.uri)
    assert b"EFI PART" not in contents(server)
