"""Acknowledged writes outlive the server in shared memory, and a client that resumes learns when they have not."""

import errno
import json
import os
import shutil
import stat
import time
from pathlib import Path

import pytest

from helpers.disks import BLOCK, Serve, assert_same, contents, create, fails_with, noise, put, refusal, restart
from helpers.export_names import describe, resumable, why_refused
from helpers.harness import MIB, Server, logdisk, run, wait_until
from helpers.host import NOBODY, as_user, hand_over, loop_device, mounted, sparse_file

DATA = noise(BLOCK, "staged")
DAY = 24 * 3600


@pytest.fixture
def hung(folder: Path, shim: Path) -> dict[str, str]:
    """An environment in which kill_with_staged() is sure to leave a write that the store lacks."""
    (folder / "no-uring").touch()
    return {"LD_PRELOAD": str(shim), "FAULTY_IO": str(folder)}


def kill_with_staged(server: Server) -> str:
    """Returns the name to resume by."""
    live = resumable(server)
    handle = server.connect(live)
    trigger = server.socket.with_name("hung-write")
    trigger.touch()
    handle.pwrite(DATA, 0)
    server.kill()
    trigger.unlink()
    return live


def assert_kept(server: Server, live: str) -> None:
    assert server.connect(live).pread(BLOCK, 0) == DATA


def assert_dropped(server: Server, live: str, cause: str) -> None:
    assert cause in why_refused(server, live)
    assert cause in server.status()["last_break"]
    assert contents(server)[:BLOCK] == bytes(BLOCK)


def test_twenty_kills_lose_no_write_and_leave_one_private_file(server: Server, staging: Path) -> None:
    live = resumable(server)
    for turn in range(20):
        server.connect(live).pwrite(noise(100, turn), 1000)
        restart(server, kill=True)
        assert server.connect(live).pread(100, 1000) == noise(100, turn)
    [file] = staging.iterdir()
    assert stat.S_IMODE(file.stat().st_mode) == 0o600
    assert (server.status()["staging"], server.status()["last_break"], server.log()) == ("shared", None, "")
    server.stop()
    assert not list(staging.iterdir())


def test_a_kill_at_each_step_of_the_next_start_loses_nothing(image: Path, serve: Serve, hung: dict[str, str]) -> None:
    server = serve(image, env=hung)
    for step in range(1, 50):
        put(server, bytes(BLOCK))
        live = kill_with_staged(server)
        command = logdisk("snapshot", "create", image, step, check=False, env={**os.environ, **hung,
                                                                               "FAULTY_IO_KILL": str(step)})
        assert_kept(server.start(), live)
        if command.returncode == 0:
            break
    assert 5 < step < 49


def test_commands_that_read_see_the_writes_and_leave_them(image: Path, serve: Serve, hung: dict[str, str]) -> None:
    live = kill_with_staged(serve(image, env=hung))
    before = image.read_bytes()
    status = json.loads(logdisk("status", image, "--json").stdout)
    assert (status["staging"], status["space"]["live_bytes"]) == ("left", BLOCK)
    assert "only in this host's memory" in logdisk("status", image).stdout
    assert "clean" in logdisk("check", image).stdout
    reader = serve(image, "--read-only")
    assert_kept(reader, live)
    reader.stop()
    assert "stopped, but the last server's final writes are still only in shared memory" in reader.log()
    assert_same(image.read_bytes(), before, "the file")
    assert_kept(serve(image), live)


def test_the_next_server_stores_them_unasked(image: Path, serve: Serve, hung: dict[str, str]) -> None:
    server = serve(image, env=hung)
    kill_with_staged(server)
    server.start()
    wait_until(lambda: server.status()["staging"] == "shared", "the writes to be stored")
    server.cut_power()
    assert contents(server.start())[:BLOCK] == DATA


def test_they_outlast_a_failed_store(image: Path, folder: Path, serve: Serve, hung: dict[str, str]) -> None:
    server = serve(image, env=hung)
    live = resumable(server)
    handle = server.connect(live)
    (folder / "bad-write").touch()
    handle.pwrite(DATA, 0)
    with fails_with(errno.EIO):
        handle.flush()
    server.kill()
    (folder / "bad-write").unlink()
    assert_kept(server.start(), live)


def test_a_power_cut_is_told(image: Path, serve: Serve, hung: dict[str, str]) -> None:
    server = serve(image, env=hung)
    live = kill_with_staged(server)
    server.cut_power()
    assert "did not stop cleanly" in logdisk("status", image).stdout
    assert_dropped(server.start(), live, "power cut")
    assert "must mount afresh" in server.log()


def test_a_copy_neither_gets_the_writes_nor_takes_them_away(image: Path, folder: Path, serve: Serve,
                                                            hung: dict[str, str]) -> None:
    live = kill_with_staged(serve(image, env=hung))
    assert_dropped(serve(shutil.copy(image, folder / "copy.img")), live, "copy")
    assert_kept(serve(image), live)


def test_a_renamed_image_keeps_them(image: Path, folder: Path, serve: Serve, hung: dict[str, str]) -> None:
    live = kill_with_staged(serve(image, env=hung))
    renamed = image.rename(folder / "renamed.img")
    put(serve(create(folder, "4M", name="unrelated.img")), DATA)
    assert_kept(serve(renamed), live)


def test_they_are_not_applied_to_an_image_that_has_moved_on(image: Path, folder: Path, serve: Serve,
                                                            hung: dict[str, str]) -> None:
    live = kill_with_staged(serve(image, env=hung))
    elsewhere = logdisk("resize", image, "--size", "65M", env={**os.environ, "LOGDISK_STAGING": str(folder)})
    assert "may be lost" in elsewhere.stderr
    assert_dropped(serve(image), live, "may have been lost")


@pytest.mark.parametrize("change", [lambda file: file.chmod(0o666), lambda file: os.chown(file, NOBODY, NOBODY),
                                    lambda file: os.truncate(file, 3 * MIB)])
def test_a_file_that_is_not_as_the_server_left_it_is_ignored(image: Path, serve: Serve, hung: dict[str, str],
                                                             change) -> None:
    server = serve(image, env=hung)
    live = kill_with_staged(server)
    change(*server.staging_files())
    assert_dropped(server.start(), live, "may have been lost")


def test_roots_command_stores_another_users_writes(folder: Path, staging: Path, serve: Serve,
                                                   hung: dict[str, str]) -> None:
    command, image = hand_over(folder, NOBODY), folder / "disk.img"
    run(*as_user(NOBODY), command, "create", image, "--size", "8M")
    env = {**hung, "LD_PRELOAD": str(shutil.copy(hung["LD_PRELOAD"], folder)), "XDG_STATE_HOME": str(folder)}
    server = serve(image, command=command, prefix=as_user(NOBODY), env=env)
    live = kill_with_staged(server)
    logdisk("snapshot", "create", image, "after")
    assert not list(staging.iterdir())
    assert_kept(server.start(), live)


@pytest.mark.parametrize("on_device", [False, True])
def test_an_older_copy_that_is_written_over_a_stopped_image_is_told(folder: Path, serve: Serve,
                                                                    on_device: bool) -> None:
    with loop_device(sparse_file(folder / "backing", 24 * MIB)) as device:
        image = device if on_device else folder / "disk.img"
        logdisk("create", image, "--size", "4M", "--segment-size", "256K")
        server = serve(image, socket=folder / "socket")
        live = resumable(server)
        server.stop()
        older = image.read_bytes()
        server.start().connect(live).pwrite(DATA, 0)
        restart(server)
        assert_kept(server, live)
        server.stop()
        with image.open("r+b") as file:
            file.write(older)
        assert_dropped(server.start(), live, "copy")
        server.kill()


def test_an_image_that_is_made_anew_is_another_disk(server: Server) -> None:
    live = resumable(server)
    server.kill()
    logdisk("create", server.image, "--size", "64M", "--force")
    assert not server.staging_files()
    assert "made anew" in why_refused(server.start(), live)


@pytest.mark.parametrize("name", ["cache", "cow"])
def test_nobody_resumes_through_a_filter_that_holds_writes(server: Server, serve: Serve, name: str) -> None:
    live = resumable(server)
    server.stop()
    filtered = serve(server.image, filters=[name, "delay"])
    assert f"{name} filter" in why_refused(filtered, live)
    assert f"{name} filter" in refusal("uri", server.image)
    assert "resume" not in describe(filtered)


def test_status_shows_that_the_file_was_removed(server: Server) -> None:
    put(server, DATA)
    os.unlink(*server.staging_files())
    assert "cannot resume after a crash" in logdisk("status", server.image).stdout


@pytest.mark.parametrize("kind, complaint", [("missing", "cannot make a file"), ("disk", "is not a tmpfs"),
                                             ("small", "shared memory is full")])
def test_without_shared_memory_it_says_so_once_and_works(image: Path, folder: Path, serve: Serve, kind: str,
                                                         complaint: str) -> None:
    with mounted(folder / "small", "--types", "tmpfs", "--options", "size=3M", "none"):
        (folder / "disk").mkdir()
        server = serve(image, env={"LOGDISK_STAGING": str(folder / kind)})
        live, data = resumable(server), noise(8 * MIB)
        put(server, data)
        assert server.log().count(complaint) == len(server.log().splitlines()) == 1
        assert server.status()["staging"] == "private"
        restart(server)
        server.connect(live).pwrite(data[:4 * MIB], 0)
        restart(server, kill=True)
        assert "may have been lost" in why_refused(server, live)
        assert_same(contents(server)[:len(data)], data)
        server.kill()


def test_files_that_are_of_no_more_use_are_removed(folder: Path, staging: Path, serve: Serve) -> None:
    names = "deleted", "abandoned", "running", "other"
    servers = {name: serve(create(folder, "4M", name=name)) for name in names}
    files = {}
    for name, server in servers.items():
        put(server, DATA)
        [files[name]] = server.staging_files()
    for name in "deleted", "abandoned":
        servers[name].kill()
    for name in "deleted", "running":
        servers[name].image.unlink()

    def left_after(seconds: int) -> set[str]:
        for file in staging.iterdir():
            os.utime(file, (time.time() - seconds,) * 2)
        servers["other"].stop()
        put(servers["other"].start(), DATA)
        return {name for name, file in files.items() if file.exists()}

    # The time counts from when a file is first found abandoned, since an idle server never touches its own.
    assert left_after(8 * DAY) == {"deleted", "abandoned", "running"}
    assert left_after(DAY) == {"abandoned", "running"}
    assert left_after(8 * DAY) == {"running"}
