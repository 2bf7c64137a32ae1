"""A disk whose size is not a multiple of 4 KiB."""

import json
from pathlib import Path

from helpers.backups import backup
from helpers.damage import ROOTS, SMALL_IMAGE_SPARE_ROOT, flip_bit_in, zero_blocks
from helpers.disks import BLOCK, Serve, assert_same, connected, contents, create_small, extents, fill, put, restart
from helpers.harness import MIB, logdisk, run
from helpers.host import sparse_file

SIZE = 8 * MIB + 3 * 512


def test_an_imported_gpt_keeps_its_second_header_at_the_end(folder: Path, serve: Serve) -> None:
    source = sparse_file(folder / "source.raw", SIZE)
    run("sfdisk", source, input="label: gpt\nstart=2048, size=4MiB\n")
    server = serve(create_small(folder, SIZE, "--exact"))
    run("nbdcopy", "--flush", source, server.uri)
    restart(server, kill=True)
    assert contents(server)[-512:].startswith(b"EFI PART")
    logdisk("backup", server.image, folder / "copy")
    assert_same((folder / "copy").read_bytes(), source.read_bytes())
    assert run("sfdisk", "--verify", folder / "copy").stderr == ""


def test_size_alone_still_rounds_up_and_says_so(folder: Path) -> None:
    assert "--exact" in logdisk("create", folder / "disk.img", "--size", SIZE).stderr
    assert json.loads(logdisk("status", folder / "disk.img", "--json").stdout)["size_bytes"] == 8 * MIB + BLOCK


def test_snapshots_growth_and_increments_keep_each_size(folder: Path, serve: Serve) -> None:
    server = serve(create_small(folder, SIZE, "--exact", "--store-size", "48M"))
    models = {}
    for name, growth in ("a", "+0"), ("b", "+1"), ("c", "+5000"):
        before = contents(server)
        logdisk("resize", server.image, "--size", growth, "--exact")
        assert_same(contents(server), before + bytes(int(growth)))
        models[name] = fill(server, name)
        logdisk("snapshot", "create", server.image, name)
        restart(server, kill=name == "b")
    assert [len(model) - SIZE for model in models.values()] == [0, 1, 5001]
    for name, since in ("a", None), ("b", "a"), ("c", "b"), ("a", "c"):
        assert_same(contents(server, name), models[name])
        backup(server, folder / "copy", name, since)
        assert_same((folder / "copy").read_bytes(), models[name])
    logdisk("snapshot", "rollback", server.image, "a", "--force")
    assert_same(contents(server), models["a"] + bytes(5001))
    with connected(server) as handle:
        handle.trim(SIZE + 5001, 0)
        assert extents(handle, SIZE + 5001) == [(SIZE + 5001, 3)]
    logdisk("check", server.image)


def test_check_and_a_repair_without_any_root_keep_the_size(folder: Path, serve: Serve) -> None:
    server = serve(create_small(folder, SIZE, "--exact"))
    put(server, b"e" * 1536, 8 * MIB)
    server.stop()
    zero_blocks(server.image, *ROOTS, SMALL_IMAGE_SPARE_ROOT)
    logdisk("check", server.image, "--repair", check=False)
    assert server.status()["size_bytes"] == SIZE
    flip_bit_in(server.image, b"e" * 1536)
    assert f"to {SIZE - 1} " in logdisk("check", server.image, check=False).stdout
