"""The client commands on named volumes and clones. in_guest/test_btrfs_clone.py has the nbd driver."""

import json
import os
import shutil
import time
from contextlib import ExitStack
from datetime import datetime, timedelta, timezone
from pathlib import Path

import pytest

from helpers.client import CHECKERS, DISK_SIZES, Client, describe_tree, export_uri, make_source_tree, mounted_device
from helpers.disks import Serve, connected, noise, restart
from helpers.harness import MIB, ROOT, Server, logdisk, run, wait_until
from helpers.interruptions import forget_what_fuse_cached, mount_new, remount_and_verify
from helpers.qemu import NO_GUEST, documented_commands, mounted_through_qemu
from helpers.verifying_load import VerifyingLoad

LOOP = ("--method", "loop")
FUSE = ("--method", "fuse")


@pytest.fixture
def server(folder: Path, serve: Serve) -> Server:
    """With history, room for several file systems, and the empty volume "web"."""
    logdisk("create", folder / "disk.img", "--size", "512M")
    logdisk("volume", "create", folder / "disk.img", "web", "--size", "64M")
    return serve(folder / "disk.img", "history=1h", "history-interval=100ms", env={"TZ": "UTC0"})


def clone(server: Server, name: str, source: str) -> str:
    logdisk("volume", "create", server.image, name, "--from", source)
    return export_uri(server, name)


def copy_out(server: Server, export: str) -> Path:
    copy = server.image.with_name("copy")
    run("nbdcopy", export_uri(server, export), copy)
    return copy


def store(file: Path, data: bytes) -> None:
    file.write_bytes(data)
    run("sync", file)


def mark_and_snapshot(server: Server, volume: str, byte: bytes, snapshot: str) -> None:
    with connected(server, volume) as disk:
        disk.pwrite(byte, 0)
    logdisk("snapshot", "create", server.image, *(("--volume", volume) if volume else ()), "--", snapshot)


def first_byte(client: Client, uri: str) -> bytes:
    with client.attached(uri, *FUSE) as device, device.open("rb") as disk:
        return disk.read(1)


def test_three_clones_in_use_at_once_keep_only_their_own_changes(server: Server, client: Client, folder: Path) -> None:
    client("mkfs", *LOOP, export_uri(server, "web"))
    with client.mounted(export_uri(server, "web"), *LOOP) as path:
        make_source_tree(path / "files")
        (path / "large").write_bytes(noise(16 * MIB))
        template = describe_tree(path)
    template_bytes = copy_out(server, "web").read_bytes()
    uris = {name: clone(server, name, "web") for name in ("vm", "one", "two")}
    doomed = {"vm": "logdisk-attach", "one": "logdisk-mkfs", "two": "logdisk-umount"}

    commands = documented_commands(server.image, NO_GUEST).replace(" uri ", " uri --volume vm ")
    expected = {}
    with ExitStack() as stack:
        paths = {name: stack.enter_context(client.mounted(uris[name], *LOOP, name=name)) for name in ("one", "two")}
        _, paths["vm"] = stack.enter_context(mounted_through_qemu(commands, folder / "qemu"))
        for name, path in paths.items():
            assert describe_tree(path) == template
            (path / "files" / doomed[name]).unlink()
            with (path / "large").open("r+b") as large:
                large.write(noise(5000, name))
            store(path / name, noise(MIB, name))
            expected[name] = describe_tree(path)

    for name, uri in uris.items():
        run("e2fsck", "-fn", copy_out(server, name))
        with client.mounted(uri, *LOOP) as path:
            found = describe_tree(path)
        assert found == expected[name]
        assert found.keys() ^ template.keys() == {name, f"files/{doomed[name]}"}
    unchanged = copy_out(server, "web").read_bytes() == template_bytes
    assert unchanged
    run("e2fsck", "-fn", folder / "copy")
    listing = json.loads(logdisk("volume", "list", server.image, "--json").stdout)
    volumes = {volume["name"]: volume for volume in listing["volumes"]}
    for name in uris:
        assert MIB <= volumes[name]["own_bytes"] < 3 * MIB and volumes[name]["shared_bytes"] > 16 * MIB


@pytest.mark.parametrize("kind", DISK_SIZES)
def test_two_clones_mount_beside_their_original(kind: str, server: Server, client: Client) -> None:
    """The original is the main disk, and is mounted between its clones, since either order must work."""
    client("mkfs", *LOOP, "--type", kind, server.uri)
    logdisk("snapshot", "create", server.image, "new")
    uris = {"one": clone(server, "one", "new"), "": server.uri, "two": clone(server, "two", "new")}

    def uuid(export: str) -> str:
        return run("blkid", "--probe", "--output", "value", "--match-tag", "UUID", copy_out(server, export)).stdout

    def use(path: Path, name: str) -> None:
        assert set(os.listdir(path)) <= {"lost+found"}
        store(path / f"in {name}", noise(100_000, name))

    original = uuid("")
    with ExitStack() as stack:
        for name, uri in uris.items():
            if kind == "btrfs" and name != "one" and not Path("/sys/fs/btrfs/features/temp_fsid").exists():
                assert "btrfstune -m" in client.refused("mount", *LOOP, uri, ".")
                stack.close()
            use(stack.enter_context(client.mounted(uri, *LOOP, name=f"on {name}")), name)
    for name, uri in uris.items():
        assert uuid(name) == original
        run(*CHECKERS[kind], client.folder / "copy")
        with client.mounted(uri, *LOOP) as path:
            assert set(os.listdir(path)) - {"lost+found"} == {f"in {name}"}
            assert (path / f"in {name}").read_bytes() == noise(100_000, name)


def test_a_mounted_volume_outlives_kills_and_restarts(server: Server, client: Client) -> None:
    uri = export_uri(server, "web")
    path = mount_new(client, uri, "loop")
    load = VerifyingLoad(path)
    with load.running():
        for kill in True, False, True:
            load.advance()
            restart(server, kill)
            forget_what_fuse_cached(client)
        load.advance()
    assert "lost" not in client("umount", path).stderr
    remount_and_verify(client, uri, "loop", load)


def test_takeover_and_rollback_of_one_volume_spare_another(server: Server, client: Client, other: Client) -> None:
    web = export_uri(server, "web")
    client("mkfs", *LOOP, web)
    spared = clone(server, "spared", "web")
    logdisk("snapshot", "create", server.image, "--volume", "web", "empty")
    with other.mounted(spared, *LOOP, name="spared") as bystander:
        with other.mounted(web, *LOOP) as fenced:
            store(fenced / "file", b"before")
            assert "mounted on elsewhere" in client.refused("mount", *LOOP, web, ".")
            with client.mounted(web, *LOOP, "--takeover") as path:
                (fenced / "file").write_bytes(b"after!")
                assert run("sync", fenced / "file", check=False).returncode != 0
                store(bystander / "first", b"1")
                # The new holder resumes by the name that the takeover made.
                restart(server, kill=True)
                assert (path / "file").read_bytes() == b"before"
        logdisk("snapshot", "rollback", server.image, "--volume", "web", "empty", "--force")
        # Resuming shows that the other volume's token and claim still hold.
        restart(server, kill=True)
        store(bystander / "second", b"2")
        assert "mounted on elsewhere" in client.refused("mount", *LOOP, spared, ".")
    with client.mounted(web, *LOOP) as path, client.mounted(spared, *LOOP, name="spared") as bystander:
        assert os.listdir(path) == ["lost+found"]
        assert (bystander / "first").read_bytes() + (bystander / "second").read_bytes() == b"12"


def test_a_volume_is_attached_once_by_any_name(server: Server, client: Client) -> None:
    printed = logdisk("uri", server.image, "--volume", "web").stdout.strip()
    with client.attached(printed, *FUSE) as device:
        assert (device.parents[1] / "export").read_text() == f"{server.socket} web"
        assert f"already attached as {device}" in client.refused("attach", *FUSE, export_uri(server, "web"))
        with client.attached(server.uri, *FUSE) as main:
            assert (main.parents[1] / "export").read_text() == f"{server.socket} "


def test_a_clone_grows(server: Server, client: Client) -> None:
    client("mkfs", *LOOP, export_uri(server, "web"))
    uri, data = clone(server, "grown", "web"), noise(MIB) * 70
    logdisk("resize", server.image, "--volume", "grown", "--size", "128M")
    with client.attached(uri, *LOOP) as device:
        run("resize2fs", device)
    with client.mounted(uri, *LOOP) as path:
        store(path / "larger than the origin", data)
        assert run("blockdev", "--getsize64", mounted_device(path)).stdout == f"{128 * MIB}\n"
    run("e2fsck", "-fn", copy_out(server, "grown"))
    assert copy_out(server, "web").stat().st_size == 64 * MIB


def test_a_deleted_file_comes_back_from_some_seconds_ago(server: Server, client: Client) -> None:
    live, data = mount_new(client, export_uri(server, "web"), "loop"), noise(100_000)
    store(live / "thesis", data)
    # A snapshot is a recovery point that is sure to be there.
    logdisk("snapshot", "create", server.image, "--volume", "web", "unused")
    written = time.time()
    # The command takes a while to ask, and the moment that it names moves on meanwhile. So the file stays for a while,
    # and an attempt that was too slow is repeated.
    time.sleep(2)
    (live / "thesis").unlink()
    run("sync", "--file-system", live)

    def recover() -> bool:
        with client.mounted(export_uri(server, f"web@-{time.time() - written:.3f}s"), *LOOP, name="past") as past:
            return (past / "thesis").exists() and bool(shutil.copy(past / "thesis", live))

    wait_until(recover, "the file to show in the past")
    assert (live / "thesis").read_bytes() == data
    client("umount", live)


def test_a_volumes_time_is_in_the_users_zone(server: Server, client: Client) -> None:
    client.env["TZ"] = "JST-9"
    mark_and_snapshot(server, "web", b"1", "first")
    between = datetime.now(timezone(timedelta(hours=9))) + timedelta(milliseconds=50)
    wait_until(lambda: time.time() > between.timestamp() + 0.01, "that moment to pass")
    mark_and_snapshot(server, "web", b"2", "second")
    assert first_byte(client, export_uri(server, f"web@{between:%F %T.%f}")) == b"1"
    assert "does not use 'CET'" in client.refused("attach", export_uri(server, "web@10:30 CET"))


def test_names_that_are_no_times_pass_untouched(server: Server, client: Client) -> None:
    # The snapshot "foo" makes that name an export, though not a volume.
    exports = {"web@monday": "web", "web@long ago": "web", "web@999999 weeks ago": "web",
               "foo": "", "foo@10:30": "", "foo@10:30 CST": "", "bar@now": "", "a@live-1": ""}
    for number, (export, volume) in enumerate(exports.items()):
        mark_and_snapshot(server, volume, bytes([number + 1]), export.removeprefix("web@"))
    for number, export in enumerate(exports):
        assert first_byte(client, export_uri(server, export)) == bytes([number + 1]), export


def test_a_refusal_gives_its_reason(server: Server, client: Client) -> None:
    stale = logdisk("uri", server.image, "--volume", "web").stdout.strip()
    mark_and_snapshot(server, "web", b"1", "monday")
    logdisk("snapshot", "rollback", server.image, "--volume", "web", "monday", "--force")
    message = client.refused("attach", stale)
    assert "cannot resume" in message and "check the export's name" not in message
    for export, reason in {"wbe": "no volume 'wbe'", "wbe@10:30": "no volume 'wbe'", "web@-1h": "no point that old",
                           "web@tuesday": "no snapshot 'tuesday' of the volume 'web'"}.items():
        assert reason in client.refused("attach", export_uri(server, export))
    assert "format a volume" in client.refused("mkfs", export_uri(server, "web@monday"))


def test_systemd_unmounts_a_volume_before_its_server_stops(folder: Path) -> None:
    (folder / "web.conf").write_text("URI='nbd+unix:///web?socket=/run/logdisk/data.sock'\n")
    (folder / "data.conf").write_text("# URI=nbd+unix:///?socket=/run/logdisk/old.sock\n")
    run(ROOT / "packaging/logdisk-generator", folder / "units", env={**os.environ, "LOGDISK_CONF_DIR": str(folder)})
    [added] = (folder / "units").glob("*/*")
    assert added.parent.name == "logdisk-mount@web.service.d"
    assert added.read_text() == "[Unit]\nAfter=logdisk@data.service\n"
