"""ext4 through QEMU's own NBD client, started as docs/operations.md says, while the server comes and goes."""

import socket
from collections.abc import Iterator
from pathlib import Path

import pytest

from helpers.disks import Serve, restart
from helpers.harness import MIB, Server, run, wait_until
from helpers.host import sparse_file
from helpers.qemu import NO_GUEST, documented_commands, mounted_through_qemu
from helpers.verifying_load import VerifyingLoad


@pytest.fixture
def server(serve: Serve, image: Path, folder: Path) -> Iterator[Server]:
    """With ext4 on its disk. Its socket is held, or QEMU would sleep for a second at each reconnection."""
    formatted = sparse_file(folder / "formatted", 64 * MIB)
    run("mkfs.ext4", "-q", "-b", 4096, formatted)
    with socket.create_server(f"{image}.sock", family=socket.AF_UNIX) as listener:
        started = serve(image, held=listener)
        run("nbdcopy", "--flush", formatted, started.uri)
        yield started


def check_file_system(server: Server, folder: Path) -> None:
    run("nbdcopy", server.uri, folder / "copy")
    run("e2fsck", "-fn", folder / "copy")


def test_a_load_runs_through_twenty_kills_and_twenty_restarts(server: Server, folder: Path) -> None:
    with mounted_through_qemu(documented_commands(server.image, NO_GUEST), folder / "qemu") as (_, point):
        load = VerifyingLoad(point)
        with load.running():
            for kill in [True, False] * 20:
                load.advance()
                restart(server, kill)
        load.verify()
    check_file_system(server, folder)


def test_after_a_power_cut_qemu_is_refused_and_a_new_one_finds_what_was_flushed(server: Server, folder: Path) -> None:
    commands = documented_commands(server.image, NO_GUEST)
    with mounted_through_qemu(commands, folder / "qemu") as (qemu, point):
        load = VerifyingLoad(point)
        with pytest.raises(OSError), load.running():
            load.advance(100)
            server.cut_power()
            server.start()
            wait_until(lambda: "cannot resume" in server.log(), "the server to refuse QEMU")
            assert server.status()["writes"]["client_bytes"] == 0
            qemu.kill()
    with mounted_through_qemu(commands, folder / "qemu"):
        load.verify(power_cut=True)
    check_file_system(server, folder)


def test_by_the_plain_name_qemu_loses_writes_unawares_and_the_load_notices(server: Server, folder: Path) -> None:
    commands = documented_commands(server.image, NO_GUEST).replace("$uri", server.uri)
    with mounted_through_qemu(commands, folder / "qemu") as (_, point):
        load = VerifyingLoad(point)
        with pytest.raises(AssertionError, match="a write was lost"), load.running():
            for _ in range(20):
                load.advance(40)
                server.cut_power()
                server.start()
