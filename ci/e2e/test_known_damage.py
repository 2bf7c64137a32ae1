"""Damage that the server has met stays in `status` and the metrics until it is healed."""

import errno
from pathlib import Path

import pytest

from helpers.damage import flip_bit_in, harm_map_page, overwrite, places_of
from helpers.disks import BLOCK, Serve, connected, create_small, fails_with, fill, put, restart
from helpers.harness import MIB, Server, logdisk, wait_until

NONE = {"known": False, "blocks": 0, "more": False, "tables": False}


@pytest.fixture
def server(folder: Path, serve: Serve) -> Server:
    return serve(create_small(folder, "8M", "--store-size", "32M"))


def read_fails(server: Server, offset: int, export: str = "") -> None:
    with connected(server, export) as handle, fails_with(errno.EIO):
        handle.pread(BLOCK, offset)


@pytest.mark.parametrize("finder", ["client", "snapshot's client", "check", "repair"])
def test_a_damaged_block_is_shown_until_nothing_keeps_it(server: Server, finder: str) -> None:
    model = fill(server)
    logdisk("snapshot", "create", server.image, "a")
    server.stop()
    flip_bit_in(server.image, model[:BLOCK])
    if finder == "repair":
        assert logdisk("check", server.image, "--repair", check=False).returncode == 4
    server.start()
    if finder == "check":
        assert logdisk("check", server.image, check=False).returncode == 4
    elif finder != "repair":
        read_fails(server, 0, "" if finder == "client" else "a")
    wait_until(lambda: finder == "repair" or server.status()["writes"]["checkpoints"], "the damage to be saved")
    server.kill()
    for _ in "unserved", "served":
        status = server.status()
        assert (status["damage"], status["bad_blocks"]) == ({**NONE, "known": True, "blocks": 1}, 1)
        assert "1 damaged block" in logdisk("status", server.image).stdout
        assert f'logdisk_damaged{{image="{server.image}"}} 1' in logdisk("status", server.image, "--prometheus").stdout
        if not server.running:
            server.start()
    put(server, model[:BLOCK])
    assert server.status()["damage"]["blocks"] == 1
    logdisk("snapshot", "delete", server.image, "a")
    assert server.status()["damage"] == NONE and "DAMAGE" not in logdisk("status", server.image).stdout
    restart(server)
    assert server.status()["damage"] == NONE


def test_more_damage_than_the_list_holds_is_shown_until_a_check_finds_none(server: Server) -> None:
    model = fill(server)
    server.stop()
    overwrite(server.image, places_of(server.image, model[MIB:MIB + BLOCK])[0], b"?" * (200 * BLOCK))
    assert logdisk("check", server.start().image, check=False).returncode == 4
    restart(server)
    assert "at least 128 damaged" in logdisk("status", server.image).stdout
    fill(server)
    assert server.status()["damage"] == {**NONE, "known": True, "more": True}
    logdisk("check", server.image)
    restart(server)
    assert server.status()["damage"] == NONE


def test_a_damaged_table_is_shown_until_it_is_repaired(server: Server) -> None:
    fill(server)
    server.stop()
    harm_map_page(server.image, 2)
    read_fails(server.start(), 2 * MIB)
    server.stop()
    assert server.status()["damage"] == {**NONE, "known": True, "tables": True}
    assert "--repair" in logdisk("status", server.image).stdout
    logdisk("check", server.image, "--repair", check=False)
    assert server.status()["damage"] == NONE


def test_neither_a_plain_check_nor_a_read_only_server_writes_to_a_damaged_image(server: Server, serve: Serve) -> None:
    model = fill(server)
    server.stop()
    flip_bit_in(server.image, model[:BLOCK])
    before = server.image.read_bytes()
    assert logdisk("check", server.image, check=False).returncode == 4
    reader = serve(server.image, "--read-only")
    read_fails(reader, 0)
    assert reader.status()["damage"]["blocks"] == 1
    reader.stop()
    assert server.image.read_bytes() == before
