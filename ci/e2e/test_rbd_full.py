"""A full pool: everything that only reads works, what must write says why it cannot, and all goes on afterwards."""

import json
import os
import signal
import subprocess
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbd
import pytest

from helpers.ceph import ceph, full_pool, locks, new_name
from helpers.disks import BLOCK, Serve, assert_same, contents, fill, noise, put, refusal, restart
from helpers.harness import LOGDISK, MIB, WAIT_SECONDS, Argument, Server, logdisk, run, wait_until

pytestmark = [pytest.mark.xdist_group("rbd"), pytest.mark.usefixtures("cluster")]

SIZE = 8 * MIB
WAITING = "the pool is full, so writes"
REFUSED = "the pool is full; raise its quota"

Start = Callable[..., Server]


@pytest.fixture
def start(serve: Serve, folder: Path) -> Start:
    return lambda name, *args, **options: serve(Path(f"rbd:{name}"), *args, socket=folder / Path(name).name, **options)


def create() -> str:
    name = new_name()
    logdisk("create", f"rbd:{name}", "--size", SIZE, "--store-size", 3 * SIZE, "--segment-size", "256K")
    return name


def assert_only_reading_works(image: Path, folder: Path, snapshot: bytearray) -> None:
    """The image has a snapshot named `kept`."""
    reads: list[list[Argument]] = [
        ["status", image], ["status", image, "--json"], ["status", image, "--prometheus"], ["status", image, "--map"],
        ["snapshot", "list", image], ["check", image], ["backup", image, folder / "copy", "--snapshot", "kept"]]
    with ThreadPoolExecutor() as pool:
        text, as_json, metrics, segments, listing, check, _ = pool.map(lambda args: logdisk(*args).stdout, reads)
    assert WAITING in text and "FAILED" not in text
    assert json.loads(as_json)["space"]["host_full"]
    assert f'logdisk_host_full{{image="{image}"}} 1' in metrics
    assert "a cell" in segments and "kept" in listing and "clean" in check
    assert_same((folder / "copy").read_bytes(), snapshot)
    assert "--snapshot can still copy" in (message := refusal("backup", image, folder / "copy")) and REFUSED in message


def begin_durable_write(handle: nbd.NBD, data: bytes) -> int:
    cookie: int = handle.aio_pwrite(data, 0, flags=nbd.CMD_FLAG_FUA)
    while handle.aio_get_direction() & nbd.AIO_DIRECTION_WRITE:
        handle.poll(-1)
    return cookie


def has_ended(handle: nbd.NBD, cookie: int) -> bool:
    """Raises if the request failed."""
    handle.poll(0)
    return bool(handle.aio_command_completed(cookie))


def test_writes_wait_for_room_while_the_image_is_read(folder: Path, start: Start) -> None:
    cached = create()
    # This cache acknowledges a write before Ceph has answered it.
    for option, value in ("rbd_cache", "true"), ("rbd_cache_writethrough_until_flush", "false"):
        run("rbd", "config", "image", "set", cached, option, value)
    servers = [start(create()), start(cached)]
    before = fill(servers[0])
    logdisk("snapshot", "create", servers[0].image, "kept")
    handles = [server.connect() for server in servers]
    data = noise(3 * MIB, "new")

    with full_pool():
        cookies = [begin_durable_write(handle, data) for handle in handles]
        assert_only_reading_works(servers[0].image, folder, before)
        assert_same(contents(servers[0], "kept"), before)
        wait_until(lambda: all(WAITING in server.log() for server in servers), "the servers to name the cause")
        assert not any(map(has_ended, handles, cookies))

    for server, handle, cookie in zip(servers, handles, cookies):
        wait_until(lambda: has_ended(handle, cookie), "the write to end")
        wait_until(lambda: "no longer wait" in server.log(), "the server to say so")
        assert server.log().count(WAITING) == 1
        status = server.status()
        assert not status["space"]["host_full"] and status["failure"] is None
        restart(server, kill=True)
        assert_same(contents(server)[:len(data)], data)


def test_a_server_with_nothing_unflushed_stops_and_starts(folder: Path, start: Start) -> None:
    name = create()
    server = start(name)
    before = fill(server)
    logdisk("snapshot", "create", server.image, "kept")
    # The pause keeps the checkpoint that an idle server writes until the pool is full. It also holds up a command.
    put(server, bytes(before[:MIB]))
    os.kill(server.pid, signal.SIGSTOP)
    notices = folder / "notices"
    with notices.open("w") as errors:
        command = subprocess.Popen([LOGDISK, "status", server.image], stdout=subprocess.DEVNULL, stderr=errors)

    with full_pool():
        wait_until(lambda: "still waiting for the server" in notices.read_text(), "the command to say so")
        os.kill(server.pid, signal.SIGCONT)
        assert command.wait(WAIT_SECONDS) == 0
        wait_until(lambda: WAITING in server.log(), "the checkpoint to wait")
        assert "clean" in logdisk("check", server.image).stdout
        server.stop()
        assert locks(name) == []

        assert_only_reading_works(server.image, folder, before)
        assert REFUSED in refusal("resize", server.image, "--size", 2 * SIZE)
        assert REFUSED in refusal("create", f"rbd:{new_name()}", "--size", SIZE)
        assert REFUSED in refusal("create", server.image, "--size", SIZE, "--force")
        assert_same(contents(server.start()), before)
    put(server, noise(BLOCK))


def test_sigterm_ends_a_server_whose_writes_wait(folder: Path, start: Start) -> None:
    # In a copy that is not sparse no write enlarges an object, so Ceph refuses none: the server must hold them back.
    name = new_name()
    run("rbd", "export", create(), folder / "export")
    run("rbd", "import", "--sparse-size", "0", "--image-feature", "layering", folder / "export", name)
    ceph("auth", "get-or-create", "client.limited", "mon", "profile rbd", "osd", "profile rbd pool=rbd",
         "-o", folder / "keyring")
    server = start(name, "stop-deadline=1s", env={"CEPH_ARGS": f"--id limited --keyring {folder / 'keyring'}"})
    before = fill(server)
    handle = server.connect()

    with full_pool():
        cookie = begin_durable_write(handle, bytes(before[:BLOCK]))

        def write_until_held() -> bool:
            nonlocal cookie
            if has_ended(handle, cookie):
                cookie = begin_durable_write(handle, bytes(before[:BLOCK]))
            return WAITING in server.log()

        wait_until(write_until_held, "a write to wait")
        os.kill(server.pid, signal.SIGTERM)
        wait_until(lambda: not server.running, "the server to exit")
        assert_same(contents(server.start()), before)
        restart(server, kill=True)
        assert "died holding" in server.log() and server.status()["space"]["host_full"]
    put(server, noise(BLOCK))
