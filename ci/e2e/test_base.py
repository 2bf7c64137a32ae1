"""A disk that shows a base outside its image, and `logdisk flatten`."""

import errno
import subprocess
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

import nbd
import pytest

from helpers.bases import Relay, create_on, exported, raw_base, untouched
from helpers.damage import overwrite
from helpers.disks import BLOCK, Serve, assert_same, connected, extents, fails_with, noise, refusal, restart
from helpers.harness import GIB, KIB, LOGDISK, MIB, WAIT_SECONDS, Server, logdisk, run, wait_until
from helpers.host import loop_device, sparse_file
from helpers.volume_model import Model, await_stored, metrics, space


def as_qcow2(raw: Path) -> Path:
    run("qemu-img", "convert", "-f", "raw", "-O", "qcow2", raw, raw.with_suffix(".qcow2"))
    return raw.with_suffix(".qcow2")


def branch_out(model: Model) -> None:
    """Leaves snapshots and clones that each show other parts of the base."""
    model.snapshot("", "pristine")
    model.clone("early", "pristine")
    model.scatter("")
    model.write("", 5000, 1001)
    model.trim("", 128 * KIB, MIB)
    model.snapshot("", "changed")
    model.clone("late", "")
    model.trim("early", 128 * KIB, 2 * MIB)
    for name in "", "early", "late":
        model.scatter(name)


@pytest.mark.parametrize("kind", ["odd-file", pytest.param("device", marks=pytest.mark.root), "nbd", "qcow2"])
def test_a_base_shows_at_once_is_never_written_and_can_go_once_flattened(folder: Path, serve: Serve, kind: str) -> None:
    file = raw_base(folder / "base.raw", 3 * MIB + (1001 if kind in ("odd-file", "nbd") else 512))
    data = file.read_bytes()
    if kind == "qcow2":
        file = as_qcow2(file)
    with untouched(file), ExitStack() as stack:
        source = str(file if kind == "odd-file" else stack.enter_context(
            loop_device(file) if kind == "device" else exported(file, "raw" if kind == "nbd" else kind)))
        server = serve(create_on(folder, source))
        model = Model(server, data)
        model.verify()
        base = server.status()["base"]
        assert (base["source"], base["size_bytes"], space(server)) == (source, len(data), (0, 0))
        assert source in logdisk("status", server.image).stdout
        branch_out(model)
        model.write("", 10, len(data) - 10)
        model.create("empty", MIB)
        restart(server, kill=True)
        model.verify()
        logdisk("flatten", server.image)
        assert server.status()["base"] is None
    file.unlink()
    model.verify()
    server.cut_power()
    server.start()
    model.verify()


def test_flatten_leaves_out_the_holes_of_a_sparse_base(folder: Path, serve: Serve) -> None:
    base = sparse_file(folder / "base.raw", 2 * GIB)
    overwrite(base, GIB, noise(MIB))
    server = serve(create_on(folder, base))
    expected, hole = bytes(MIB) + noise(MIB) + bytes(MIB), nbd.STATE_HOLE | nbd.STATE_ZERO
    with connected(server) as handle:
        assert_same(handle.pread(3 * MIB, GIB - MIB), expected)
        assert extents(handle, MIB, GIB) == [(MIB, 0)]
        logdisk("flatten", server.image)
        base.unlink()
        assert space(server) == (MIB, 0)
        assert_same(handle.pread(3 * MIB, GIB - MIB), expected)
        assert extents(handle, 3 * MIB, GIB - MIB) == [(MIB, hole), (MIB, 0), (MIB, hole)]


def test_a_disk_may_be_larger_than_its_base_but_not_smaller(folder: Path, serve: Serve) -> None:
    base = raw_base(folder / "base.raw", MIB + 1001)
    refusal("create", folder / "disk.img", "--base", base, "--size", "1M")
    assert not (folder / "disk.img").exists()
    model = Model(serve(create_on(folder, base, "--size", "2M")), base.read_bytes().ljust(2 * MIB, b"\0"))
    model.verify()
    model.write("", 100, MIB + 2000)
    model.verify()


def test_rollbacks_and_backups_see_the_base(folder: Path, serve: Serve) -> None:
    base = raw_base(folder / "base.raw")
    server = serve(create_on(folder, base))
    model = Model(server, base.read_bytes())

    def back_up() -> None:
        logdisk("backup", server.image, folder / "copy")
        assert_same((folder / "copy").read_bytes(), model.exports[""])
        logdisk("backup", server.image, folder / "copy", "--verify")

    back_up()
    branch_out(model)
    back_up()
    model.roll_back("", "pristine")
    back_up()
    logdisk("flatten", server.image)
    back_up()
    model.roll_back("", "changed")
    back_up()
    model.verify()


def test_qcow2_comes_through_a_qemu_nbd_that_may_restart(folder: Path, serve: Serve) -> None:
    raw = raw_base(folder / "base.raw")
    qcow2 = as_qcow2(raw)
    assert "qemu-nbd" in refusal("create", folder / "disk.img", "--base", qcow2)
    with exported(qcow2, "qcow2") as uri:
        model = Model(serve(create_on(folder, uri)), raw.read_bytes())
        handle = model.server.connect()
        model.write("", BLOCK)
    with exported(qcow2, "qcow2"):  # No client saw it go.
        assert handle.pread(BLOCK, MIB) == model.exports[""][MIB:MIB + BLOCK]
    with fails_with(errno.EIO):
        handle.pread(BLOCK, 2 * MIB)
    with fails_with(errno.EIO):
        handle.pwrite(b"a part cannot be merged", 2 * MIB)
    assert uri in model.server.log() and metrics(model.server)["logdisk_base_failed", ""] == 1
    assert handle.pread(BLOCK, 0) == model.exports[""][:BLOCK]
    model.write("", BLOCK, BLOCK)
    with exported(qcow2, "qcow2"):
        assert handle.pread(BLOCK, 2 * MIB) == model.exports[""][2 * MIB:2 * MIB + BLOCK]
        model.verify()
        assert model.server.status()["base"]["failure"] is None


@contextmanager
def flatten_held_midway(server: Server, relay: Relay) -> Iterator["subprocess.Popen[str]"]:
    """The base stops answering once a further piece has been copied."""
    before = server.status()["base"]["left_bytes"]
    relay.allowance = 0
    with subprocess.Popen([LOGDISK, "flatten", server.image], stdout=subprocess.DEVNULL, text=True) as flatten:
        try:
            while server.status()["base"]["left_bytes"] == before:
                relay.allowance = MIB
                wait_until(lambda: relay.allowance <= 0, "flatten to use its allowance")
            yield flatten
        finally:
            flatten.kill()
            relay.allowance = float("inf")


def test_flatten_resumes_after_a_kill_and_never_undoes_a_clients_write(folder: Path, serve: Serve) -> None:
    base = raw_base(folder / "base.raw", 12 * MIB)
    with untouched(base), exported(base) as uri, Relay(folder / "relay.sock", uri) as relay:
        server = serve(create_on(folder, relay.uri))
        model = Model(server, base.read_bytes())
        branch_out(model)
        with flatten_held_midway(server, relay) as flatten:
            left = server.status()["base"]["left_bytes"]
            model.scatter("", 200)
            server.kill()
            assert flatten.wait(WAIT_SECONDS) == 1
        server.start()
        assert 0 < server.status()["base"]["left_bytes"] <= left
        model.verify()

        with flatten_held_midway(server, relay) as flatten, ThreadPoolExecutor(1) as pool:
            # These land in the piece that is being fetched.
            reached = 12 * MIB - server.status()["base"]["left_bytes"]
            model.write("", 2 * BLOCK, reached - BLOCK)
            model.trim("", BLOCK, reached + BLOCK)
            model.write("late", BLOCK, reached + 2 * BLOCK)
            model.snapshot("", "midway")
            ended = pool.submit(flatten.wait, WAIT_SECONDS)
            relay.allowance = float("inf")
            while not ended.done():
                model.scatter("")
            assert ended.result() == 0
    base.unlink()
    restart(server, kill=True)
    model.verify()


def test_a_flattened_base_is_stored_once_and_freed_like_other_data(folder: Path, serve: Serve) -> None:
    base = raw_base(folder / "base.raw")
    server = serve(create_on(folder, base))
    model = Model(server, base.read_bytes())
    model.snapshot("", "old")
    for name in "a", "b":
        model.clone(name, "old")
    model.write("", MIB)
    server.stop()
    for _ in range(2):
        logdisk("flatten", server.image)
    base.unlink()
    server.start()
    assert sum(space(server)) == 5 * MIB
    model.verify()
    model.delete_snapshot("", "old")
    model.delete("a", "b")
    await_stored(server, 4 * MIB)
    model.trim("", 4 * MIB)
    await_stored(server, 0)
    model.verify()


def test_flatten_goes_on_once_a_store_that_was_too_small_has_grown(folder: Path, serve: Serve) -> None:
    base = raw_base(folder / "base.raw", 8 * MIB)
    server = serve(create_on(folder, base))
    model = Model(server, base.read_bytes())
    model.create("filler", server.status()["space"]["available_bytes"] - 4 * MIB)
    model.write("filler")
    assert "resize" in refusal("flatten", server.image)
    model.verify()
    logdisk("resize", server.image, "--store-size", "+16M")
    logdisk("flatten", server.image)
    base.unlink()
    model.verify()


def test_a_bad_block_of_the_base_stops_flatten_only_while_it_is_shown(folder: Path, serve: Serve) -> None:
    base, bad = raw_base(folder / "base.raw"), 2 * MIB + BLOCK
    (folder / "map").write_text(f"0 + 1\n0x0 {bad:#x} +\n{bad + BLOCK:#x} {4 * MIB - bad - BLOCK:#x} +\n")
    with exported(base, "raw", "--filter=ddrescue", f"ddrescue-mapfile={folder / 'map'}") as uri:
        model = Model(serve(create_on(folder, uri)), base.read_bytes())
        (folder / "base.sock").unlink()  # A dropped connection could not be made again.
        with connected(model.server) as handle, fails_with(errno.EIO):
            handle.pread(BLOCK, bad)
        assert "between bytes" in refusal("flatten", model.server.image)
        model.write("", BLOCK, bad)
        logdisk("flatten", model.server.image)
    model.verify()
