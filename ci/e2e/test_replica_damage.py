"""Keys, damage to a replica, and healing an image from one."""

import errno
import os
import shutil
from pathlib import Path

import pytest

from helpers.damage import flip_bit_in, harm_map_page, overwrite
from helpers.disks import (BLOCK, Serve, assert_same, connected, contents, create_small, fails_with, fill, noise, put,
                           refusal)
from helpers.harness import MIB, Server, logdisk
from helpers.replicas import RARE, assert_restores, listing, make_key, objects, restore, state, sync
from helpers.volume_model import Model, metrics


def block_of(data: bytearray, index: int) -> bytearray:
    return data[index * BLOCK:(index + 1) * BLOCK]


@pytest.fixture
def server(folder: Path, serve: Serve) -> Server:
    return serve(create_small(folder, "8M", "--store-size", "32M"), f"replica={folder / 'replica'}", RARE)


def test_a_key_hides_everything_and_no_other_opens_the_replica(folder: Path, serve: Serve) -> None:
    replica, key = folder / "replica", make_key(folder / "key")
    server = serve(create_small(folder), f"replica={replica}", f"replica-key={key}")
    model = Model(server, fill(server))
    model.create("secret-volume", MIB)
    model.snapshot("", "secret-snapshot")
    sync(server)
    stored = b"".join(path.read_bytes() for kind in ("heads", "packs") for path in objects(replica, kind))
    for secret in b"secret-", model.exports[""][100:132], os.uname().nodename.encode().ljust(8, b"\0"), b"horse":
        assert secret not in stored
    assert "horse" not in logdisk("status", server.image, "--json").stdout + server.log()
    server.stop()

    (folder / "wrong").write_text("incorrect horse")
    for options in (), ("--key", folder / "wrong"):
        for command in ("restore", replica, folder / "new"), *(("replica", how, replica) for how in ("list", "verify")):
            assert "give the key that it was made with" in refusal(*command, *options)
    assert "give the key" in refusal("serve", server.image, "--socket", folder / "refused", f"replica={replica}")
    passphrase = key.read_text().strip()
    for saved in passphrase.encode(), f"\ufeff{passphrase}\r\n".encode(), f"{passphrase}\r\n".encode("utf-16"):
        key.write_bytes(saved)
        logdisk("replica", "list", replica, "--key", key)
    expected = {name: model.exports[name] for name in ("", "secret-volume")}
    assert_restores(serve, replica, folder, expected, "--key", key)
    logdisk("restore", replica, folder / "lazy.img", "--key", key, "--lazy")
    moved = key.rename(folder / "moved")
    assert "replica-key= naming where it is now" in refusal("flatten", folder / "lazy.img")
    assert_same(contents(serve(folder / "lazy.img", f"replica-key={moved}")), expected[""])


@pytest.mark.parametrize("encrypted", [False, True])
def test_a_missing_altered_or_swapped_object_is_named(folder: Path, serve: Serve, encrypted: bool) -> None:
    replica = folder / "replica"
    key = ("--key", make_key(folder / "key")) if encrypted else ()
    server = serve(create_small(folder), f"replica={replica}", RARE, f"replica-key={key[1] if key else 'none'}")
    sync(server)
    for part in range(2):
        put(server, noise(MIB, part), part * MIB)
        sync(server)
    server.stop()
    (one, two), (*_, older, head) = objects(replica, "packs"), objects(replica, "heads")
    flipped = bytearray(one.read_bytes())
    flipped[len(flipped) // 2] ^= 1
    for victim, replacement in ((one, None), (one, flipped), (one, one.read_bytes()[:-1]), (one, two.read_bytes()),
                                (head, older.read_bytes()), (head, head.read_bytes()[:-1]), (head, b"")):
        original = victim.read_bytes()
        victim.unlink() if replacement is None else victim.write_bytes(replacement)
        verified = logdisk("replica", "verify", replica, *key, check=False)
        assert verified.returncode == 1 and str(victim) in verified.stdout + verified.stderr
        assert str(victim) in refusal("restore", replica, folder / "new", *key) and not (folder / "new").exists()
        victim.write_bytes(original)
    logdisk("replica", "verify", replica, *key)


@pytest.mark.parametrize("kind", ["packs", "heads"])
def test_a_server_reports_what_verifying_found(server: Server, folder: Path, kind: str) -> None:
    fill(server)
    sync(server)
    victim = objects(folder / "replica", kind)[-1]
    original = victim.read_bytes()
    victim.write_bytes(original[:-1])
    refusal("replica", "verify", server.image)
    assert str(victim) in refusal("replica", "sync", server.image)
    assert state(server)["failing"] and state(server)["lag_seconds"] > 0
    victim.write_bytes(original)
    logdisk("replica", "verify", server.image)
    sync(server)
    assert not state(server)["failing"]


@pytest.mark.parametrize("served", [True, False])
def test_a_restart_does_not_forget_a_bad_object(server: Server, serve: Serve, folder: Path, served: bool) -> None:
    replica = folder / "replica"
    fill(server)
    sync(server)
    pack = objects(replica, "packs")[0]
    pack.unlink()
    if not served:
        server.stop()
    refusal("replica", "verify", server.image)
    server.kill()
    assert str(pack) in refusal("replica", "sync", server.image)
    assert state(server.start())["failing"] and str(pack) in refusal("replica", "sync", server.image)
    server.stop()
    (folder / "alias").symlink_to(replica)
    renamed = serve(server.image, f"replica={folder / 'alias'}")
    assert state(renamed)["failing"]
    renamed.stop()
    shutil.rmtree(replica)
    sync(serve(server.image, f"replica={replica}", "--takeover"))


def test_after_a_repair_the_earlier_uploads_still_heal(server: Server, serve: Serve, folder: Path) -> None:
    replica = folder / "replica"
    data = fill(server)
    logdisk("snapshot", "create", server.image, "good")
    server.stop()
    harm_map_page(server.image, 1)
    flip_bit_in(server.image, block_of(data, 7))
    replica.rename(folder / "away")
    logdisk("check", server.image, "--repair", check=False)
    (folder / "away").rename(replica)
    sync(server.start())
    assert server.status()["healed_blocks"] == 1 and len(listing(replica)["snapshots"]) == 1
    assert_restores(serve, replica, folder, {"": data}, "--at", "good")
    assert_restores(serve, replica, folder, {"": contents(server)})


def test_a_lazy_disk_fails_a_read_rather_than_give_wrong_bytes(server: Server, serve: Serve, folder: Path) -> None:
    data = fill(server)
    sync(server)
    logdisk("restore", folder / "replica", folder / "lazy.img", "--lazy")
    pack = objects(folder / "replica", "packs")[0]
    original = pack.read_bytes()
    overwrite(pack, 1000, b"wrong")
    lazy = serve(folder / "lazy.img")
    with connected(lazy) as disk, fails_with(errno.EIO):
        disk.pread(BLOCK, 0)
    assert str(pack) in lazy.log()
    pack.write_bytes(original)
    assert_same(contents(lazy), data)


def test_a_read_heals_a_block_of_the_disk_a_snapshot_or_a_clone(server: Server) -> None:
    model = Model(server, fill(server))
    model.snapshot("", "old")
    model.clone("clone", "")
    model.write("", BLOCK)
    model.write("clone", 2 * BLOCK)
    sync(server)
    server.stop()
    for export, index in ("", 0), ("old", 0), ("clone", 1), ("clone", 700):
        flip_bit_in(server.image, block_of(model.exports[export], index))
    server.start()
    model.exports = dict(reversed(model.exports.items()))
    model.verify()
    assert server.status()["healed_blocks"] == metrics(server)["logdisk_healed_blocks_total", ""] == 4
    assert not server.status()["damage"]["known"]
    server.kill()
    logdisk("check", server.image)


@pytest.mark.parametrize("served", [True, False])
def test_a_scrub_heals(server: Server, served: bool) -> None:
    data = fill(server)
    server.stop()
    for index in 3, 4, 2000:
        flip_bit_in(server.image, block_of(data, index))
    assert logdisk("check", server.image, check=False).returncode == 4
    if served:
        server.start()
    result = logdisk("check", server.image, *(() if served else ("--repair",)), check=False)
    assert result.returncode == 1 and "3 damaged block(s) were healed" in result.stdout
    assert not server.status()["damage"]["known"]
    server.kill()
    logdisk("check", server.image)


def test_a_block_that_is_damaged_before_it_is_sent_is_reported_as_lost(server: Server, serve: Serve,
                                                                       folder: Path) -> None:
    replica = folder / "replica"
    data = fill(server)
    sync(server)
    put(server, noise(BLOCK, "newer"), 5 * BLOCK)
    server.kill()
    serve(server.image).stop()
    flip_bit_in(server.image, noise(BLOCK, "newer"))
    server.start()
    with connected(server) as disk, fails_with(errno.EIO):
        disk.pread(BLOCK, 5 * BLOCK)
    assert any(logdisk("replica", "sync", server.image, check=False).returncode == 0 for _ in range(4))
    assert state(server)["errors"] == 3 and "1 block(s) were damaged" in refusal("replica", "verify", replica)
    assert "without --lazy" in refusal("restore", replica, folder / "new.img", "--lazy")
    result = logdisk("restore", replica, folder / "new.img", check=False)
    assert result.returncode == 1 and "lost: " in result.stdout and str(5 * BLOCK) in result.stdout
    data[5 * BLOCK:6 * BLOCK] = bytes(BLOCK)
    assert_same(contents(serve(folder / "new.img")), data)
    put(server, bytes(BLOCK), 5 * BLOCK)
    sync(server)
    assert_same(contents(restore(serve, replica, folder / "later.img")), data)


def test_a_sync_without_a_server_gets_past_a_damaged_block(server: Server, folder: Path) -> None:
    data = fill(server)
    server.kill()
    logdisk("compact", server.image)
    flip_bit_in(server.image, block_of(data, 5))
    assert "may lose a block" in logdisk("replica", "sync", server.image).stderr
    assert "1 block(s) were damaged" in refusal("replica", "verify", folder / "replica")
