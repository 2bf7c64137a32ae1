"""Starting, reaching and stopping a server."""

import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from helpers.disks import Serve, assert_same, connected, contents, create, create_small, fill, noise, put, refusal
from helpers.harness import LOGDISK, MIB, PLUGIN, WAIT_SECONDS, Server, connect, logdisk, run, wait_until
from helpers.host import NOBODY, as_user, hand_over


def test_sigterm_with_an_idle_client_keeps_unflushed_writes(server: Server) -> None:
    handle = server.connect()
    handle.pwrite(noise(MIB), 0)
    server.stop()
    assert_same(contents(server.start())[:MIB], noise(MIB))


def test_sigterm_with_a_client_that_never_speaks(server: Server) -> None:
    with socket.socket(socket.AF_UNIX) as silent:
        silent.connect(str(server.socket))
        assert silent.recv(8) == b"NBDMAGIC"
        server.stop()


def test_a_server_outlives_the_shell_that_started_it(image: Path, folder: Path) -> None:
    script = '"$0" serve "$1" --socket "$2" >"$3" 2>&1 & echo $!; until [ -s "$3" ]; do sleep 0.02; done'
    pid = int(run("sh", "-c", script, LOGDISK, image, folder / "socket", folder / "uri").stdout)
    try:
        handle = connect((folder / "uri").read_text().strip())
        handle.pwrite(noise(MIB), 0)
        assert_same(handle.pread(MIB, 0), noise(MIB))
    finally:
        os.kill(pid, signal.SIGKILL)


def test_a_stale_socket_is_replaced_and_nothing_else_is(server: Server, folder: Path) -> None:
    other = create_small(folder, name="other.img")
    assert "in use by a running server" in refusal("serve", other, "--socket", server.socket)
    assert "is not a socket" in refusal("serve", other, "--socket", other)
    assert "too long" in refusal("serve", other, "--socket", folder / ("x" * 120))
    server.kill()
    assert server.socket.is_socket()
    assert server.start().connect().get_size() == 64 * MIB


def test_relative_paths_with_spaces_and_accents(folder: Path, serve: Serve) -> None:
    name = "mon disque d'été=1 & 100%.img"
    logdisk("create", name, "--size", "8M", cwd=folder)
    server = serve(Path(name), socket=folder / "prise à côté?&.sock", cwd=folder)
    expected = fill(server)
    assert f"served by process {server.pid}" in logdisk("status", f"./{name}", cwd=folder).stdout
    assert run("nbdinfo", "--size", server.uri).stdout.strip() == str(len(expected))


def test_the_default_is_loopback_only(image: Path) -> None:
    """In a network namespace of its own, where the well-known port is free."""
    command = ["unshare", "--net", "sh", "-c", 'ip link set lo up && exec "$0" serve "$1"', LOGDISK, image]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout and process.stdout.readline() == "nbd://127.0.0.1:10809\n"
            listeners = run("nsenter", "--net", "--target", process.pid, "ss", "-Hltn").stdout.splitlines()
            assert [line.split()[3] for line in listeners] == ["127.0.0.1:10809"]
        finally:
            process.terminate()
    assert process.returncode == 0


@pytest.mark.parametrize("parameter, message", [
    ("cahce=1G", "'cahce' is not a parameter"),
    ("cache", "write it like cache=1G"),
    ("cache=4K", "at least 1M"),
    ("cleaner=best", "cost-benefit"),
    ("fill-holes=maybe", "auto"),
    ("history=10", "is not a duration"),
    ("history-interval=1ms", "at least 100ms"),
    ("max-clients=0", "1 or more"),
    ("max-clients=-1", "1 or more"),
    ("stop-deadline=soon", "is not a duration"),
    ("file=other.img", "second image"),
    ("--takeover", "only an rbd: image"),
])
def test_bad_parameters_are_explained(image: Path, folder: Path, parameter: str, message: str) -> None:
    assert message in refusal("serve", image, "--socket", folder / "nbd.sock", parameter)


def test_a_daemon_creates_and_serves_a_relative_path(folder: Path) -> None:
    run("nbdkit", "--unix", "nbd.sock", "--pidfile", "pid", PLUGIN, "new disk.img", "size=8M", cwd=folder)
    wait_until(lambda: (folder / "pid").exists() and (folder / "pid").read_text(), "the pid file")
    pid, image = int((folder / "pid").read_text()), folder / "new disk.img"
    try:
        handle = connect(f"nbd+unix:///?socket={folder}/nbd.sock")
        handle.pwrite(noise(8 * MIB), 0)
        handle.shutdown()
        assert f"served by process {pid}" in logdisk("status", image).stdout
        assert "in use" in refusal("serve", image, "--socket", folder / "second.sock")
    finally:
        os.kill(pid, signal.SIGTERM)
    wait_until(lambda: "not served" in logdisk("status", image, check=False).stdout, "the daemon to stop")
    assert image.stat().st_mode & 0o777 == 0o600
    run("nbdkit", "--unix", "-", PLUGIN, image, "--run", 'nbdcopy "$uri" copy', cwd=folder)
    assert_same((folder / "copy").read_bytes(), noise(8 * MIB))


def test_size_leaves_an_existing_image_alone(folder: Path, serve: Serve) -> None:
    server = serve(folder / "disk.img", "size=8M")
    expected = fill(server)
    server.stop()
    again = serve(server.image, "size=16M")
    assert_same(contents(again), expected)
    assert "size= is ignored" in again.log()


def test_a_quiet_run_logs_only_its_stop(server: Server) -> None:
    put(server, noise(MIB))
    assert server.log() == ""
    server.stop()
    assert [line.split()[1] for line in server.log().splitlines()] == ["stopping", "stopped"]


def test_another_user_cannot_manage_a_server(folder: Path, serve: Serve) -> None:
    command = hand_over(folder, NOBODY)
    server = serve(create(folder, "8M"))
    server.image.chmod(0o666)
    for words in (["status", server.image], ["snapshot", "create", server.image, "mine"]):
        result = run(*as_user(NOBODY), command, *words, check=False)
        assert result.returncode == 1 and "only the server's user and root" in result.stderr
    assert server.status()["snapshots"] == 0


def test_another_user_cannot_keep_a_server_from_starting(folder: Path, serve: Serve) -> None:
    image = create(folder, "8M")
    name = f"\\0logdisk/file-{image.stat().st_dev:x}-{image.stat().st_ino:x}"
    script = f"import socket; s = socket.socket(socket.AF_UNIX); s.bind('{name}'); s.listen(); print(); input()"
    with subprocess.Popen([*as_user(NOBODY), sys.executable, "-uc", script], stdin=subprocess.PIPE,
                          stdout=subprocess.PIPE) as squatter:
        assert squatter.stdout is not None and squatter.stdout.readline() == b"\n"
        server = serve(image)
        assert server.status()["pid"] == server.pid
        squatter.communicate(b"\n")


def test_a_plain_user_with_little_locked_memory(folder: Path, serve: Serve) -> None:
    command = hand_over(folder, NOBODY)
    user = ["prlimit", "--memlock=65536", *as_user(NOBODY)]
    run(*user, command, "create", folder / "disk.img", "--size", "16M")
    server = serve(folder / "disk.img", prefix=user, command=command)
    for seed in range(4):
        expected = fill(server, seed)
    run(*user, command, "snapshot", "create", server.image, "own")
    assert server.status()["snapshots"] == 1
    server.kill()
    assert_same(contents(server.start()), expected)


def test_commands_race_a_restart_without_harm(server: Server) -> None:
    """A monitor that polls must neither fail nor keep the server from starting."""
    script = 'while [ ! -e "$1.done" ]; do "$0" status "$1" --json >/dev/null || exit; done'
    with subprocess.Popen(["sh", "-c", script, LOGDISK, server.image], stderr=subprocess.PIPE, text=True) as monitor:
        try:
            for _ in range(15):
                with connected(server) as handle:
                    handle.pwrite(b"x", 0)
                server.stop()
                server.start()
        finally:
            Path(f"{server.image}.done").touch()
        assert monitor.communicate(timeout=WAIT_SECONDS)[1] == "" and monitor.returncode == 0
