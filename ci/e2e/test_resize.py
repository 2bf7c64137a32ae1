"""`logdisk resize`."""

import re
from pathlib import Path

import pytest

from helpers.disks import (BLOCK, Serve, assert_same, connected, contents, create_small, fill, noise, refusal, restart,
                           scatter)
from helpers.harness import MIB, Server, logdisk


@pytest.fixture
def server(folder: Path, serve: Serve) -> Server:
    return serve(create_small(folder))


@pytest.mark.parametrize("served", [True, False], ids=["served", "offline"])
def test_a_grown_disk_keeps_its_data_and_can_be_filled(server: Server, served: bool) -> None:
    old = fill(server)
    if not served:
        server.kill()
    assert "a disk of 32.0 MiB in a store of up to 48.0 MiB" in logdisk("resize", server.image, "--size", "32M").stdout
    restart(server, kill=True)
    assert_same(contents(server), old + bytes(24 * MIB))
    model = fill(server, 1)
    scatter(server, model, 500, length=16 * BLOCK)
    assert_same(contents(server), model)
    logdisk("check", server.image)


def test_an_attached_client_carries_on_and_new_ones_see_more(server: Server) -> None:
    with connected(server) as attached:
        assert "once they reconnect" in logdisk("resize", server.image, "--size", "16M").stdout
        attached.pwrite(noise(MIB), 7 * MIB)
        assert_same(contents(server), bytes(7 * MIB) + noise(MIB) + bytes(8 * MIB))


def test_a_snapshot_keeps_its_size(server: Server) -> None:
    old = fill(server)
    logdisk("snapshot", "create", server.image, "small")
    logdisk("resize", server.image, "--size", "16M", "--store-size", "64M")
    fill(server, 1)
    assert_same(contents(server, "small"), old)
    logdisk("snapshot", "rollback", server.image, "small", "--force")
    assert_same(contents(server), old + bytes(8 * MIB))


def test_an_overcommitted_store_gets_a_warning(server: Server) -> None:
    assert "ENOSPC" in logdisk("resize", server.image, "--size", "1G", "--store-size", "32M").stderr
    assert logdisk("resize", server.image, "--store-size", "2G").stderr == ""


@pytest.mark.parametrize("served", [True, False], ids=["served", "offline"])
def test_growing_by_an_amount(server: Server, served: bool) -> None:
    if not served:
        server.stop()
    logdisk("resize", server.image, "--size", "+1G")
    before = server.status()
    logdisk("resize", server.image, "--store-size", "+10M")
    after = server.status()
    assert (after["size_bytes"], after["store_bytes"]) == (1032 * MIB, before["store_bytes"] + 10 * MIB)


def test_the_advice_at_the_stores_limit_can_be_followed(server: Server) -> None:
    message = refusal("resize", server.image, "--size", "900G")
    advice = re.search(r"give (--store-size \w+)", message)
    assert advice and "--segment-size" not in message
    logdisk("resize", server.image, "--size", "900G", *advice[1].split())


@pytest.mark.parametrize("options, message", [
    (["--size", "4M"], "cannot shrink, since that would cut off"),
    (["--store-size", "10M"], "`logdisk compact` returns unused space"),
    (["--size", "16M", "--store-size", "10M"], "cannot shrink"),
    (["--size", "10T"], "limited to 1024 GiB"),
    (["--size=-1G"], "is not a size"),
    (["--size", "+"], "is not a size"),
    (["--size", "+4E"], "out of range"),
    ([], "nothing to do"),
])
def test_refusals_change_nothing(server: Server, options: list[str], message: str) -> None:
    assert message in refusal("resize", server.image, *options)
    assert server.status()["size_bytes"] == 8 * MIB and server.image.stat().st_size == 18 * MIB
