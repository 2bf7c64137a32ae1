"""Socket activation and the units. in_guest/test_installed.py runs the units under systemd itself."""

import os
import shutil
import socket
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import nbd

from helpers.disks import Serve, create_small
from helpers.harness import (BUILD, LOGDISK, MIB, PASS_SOCKET, PREVIOUS_LOGDISK, ROOT, WAIT_SECONDS, Argument, connect,
                             logdisk, run, wait_until)

PACKAGING = ROOT / "packaging"


@contextmanager
def activated(listener: socket.socket, *args: Argument) -> Iterator["subprocess.Popen[str]"]:
    with subprocess.Popen([*PASS_SOCKET, LOGDISK, "serve", *map(str, args)], stdin=listener.fileno(),
                          stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as server:
        try:
            yield server
        finally:
            server.kill()


def test_the_default_endpoint_leaves_a_passed_socket_alone(image: Path, folder: Path) -> None:
    path = folder / "data.sock"
    uri = f"nbd+unix:///?socket={path}"
    with socket.create_server(str(path), family=socket.AF_UNIX) as listener:
        inode = path.stat().st_ino
        for _ in range(2):
            with activated(listener, image, "--socket", path) as server:
                handle = connect(uri)
                assert handle.get_size() == 64 * MIB
                handle.shutdown()
                server.terminate()
                output, log = server.communicate(timeout=WAIT_SECONDS)
            assert (output, server.returncode) == (f"{uri}\n", 0) and "ignored" not in log
        assert path.stat().st_ino == inode


def test_a_passed_tcp_socket_replaces_the_endpoint(image: Path, folder: Path) -> None:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        with activated(listener, image, "--socket", folder / "unused") as server:
            assert server.stdout and server.stderr
            uri = server.stdout.readline().strip()
            assert uri == f"nbd://127.0.0.1:{listener.getsockname()[1]}"
            assert connect(uri).get_size() == 64 * MIB
            assert "--socket is ignored" in server.stderr.readline() and not (folder / "unused").exists()


def test_every_passed_socket_beyond_loopback_needs_tls_or_insecure(image: Path, folder: Path) -> None:
    """In a network namespace of its own. The first client makes systemd-socket-activate run the command."""
    def first_line(name: str, *options: str) -> str:
        command = ["unshare", "--net", "systemd-socket-activate", f"--listen={folder / name}", "--listen=0.0.0.0:10809",
                   str(LOGDISK), "serve", str(image), *options]
        with subprocess.Popen(command, env={**os.environ, "SYSTEMD_LOG_LEVEL": "warning"}, text=True,
                              stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as server:
            try:
                with socket.socket(socket.AF_UNIX) as client:
                    wait_until(lambda: client.connect_ex(str(folder / name)) == 0, "the socket")
                    assert server.stdout
                    return server.stdout.readline()
            finally:
                server.kill()

    assert "anyone who reaches 0.0.0.0:10809" in first_line("refused")
    assert first_line("allowed", "--insecure") == f"nbd+unix:///?socket={folder}/allowed\n"


def test_a_passed_connection_is_explained(image: Path) -> None:
    ours, theirs = socket.socketpair()
    with ours, theirs, activated(theirs, image) as server:
        assert "Accept=no" in server.communicate(timeout=WAIT_SECONDS)[1] and server.returncode == 1


def test_only_a_server_that_needs_the_network_waits_for_it(folder: Path) -> None:
    configurations = {
        "tcp": 'OPTIONS=size=1G\nENDPOINT="--listen 192.0.2.1:10809 --insecure"\n',
        "continued": "ENDPOINT=--insecure \\\n--listen=192.0.2.1\n",
        "ceph": "IMAGE='rbd:pool/disk'\n",
        "local": "OPTIONS=size=1G\n  # ENDPOINT=--listen 192.0.2.1\n",
    }
    for name, text in configurations.items():
        (folder / f"{name}.conf").write_text(text)
    run(PACKAGING / "logdisk-generator", folder / "units", env={**os.environ, "LOGDISK_CONF_DIR": str(folder)})
    assert set(os.listdir(folder / "units")) == {f"logdisk@{name}.service.d" for name in ("tcp", "continued", "ceph")}
    added = (folder / "units/logdisk@tcp.service.d/network.conf").read_text().splitlines()
    assert added == ["[Unit]", "Wants=network-online.target", "After=network-online.target"]


def test_systemd_accepts_the_units_and_never_gives_up(folder: Path) -> None:
    service = (PACKAGING / "logdisk@.service").read_text()
    (folder / "logdisk@.service").write_text(service.replace("ExecStart=logdisk", f'ExecStart="{LOGDISK}"'))
    shutil.copy(PACKAGING / "logdisk@.socket", folder)
    result = run("systemd-analyze", "verify", "--man=no", "./logdisk@data.socket", "./logdisk@data.service", cwd=folder)
    assert "logdisk" not in result.stderr
    assert "StartLimitIntervalSec=0" in service.split("[Service]")[0].splitlines()


def test_an_upgrade_restarts_only_the_servers_that_nobody_would_miss(folder: Path, serve: Serve) -> None:
    """The servers are real, and two scripts stand in for systemd."""
    run(PREVIOUS_LOGDISK, "create", folder / "old", "--size", "8M")
    images = {name: create_small(folder, name=name) for name in ("idle", "resuming", "plain", "truncated")}
    servers = {name: serve(image, env={"IMAGE": str(image)}) for name, image in images.items()}
    servers["old"] = serve(folder / "old", command=PREVIOUS_LOGDISK, env={"IMAGE": str(folder / "old")})
    clients = [servers["plain"].connect()]
    for name in "resuming", "plain":
        clients.append(nbd.NBD())
        clients[-1].connect_uri(logdisk("uri", images[name]).stdout.strip())
    os.truncate(images["truncated"], MIB)
    wait_until(lambda: servers["truncated"].status()["image_state"] != "ok", "the server to notice")

    for name, server in servers.items():
        (folder / f"logdisk@{name}.service").write_text(f"{server.pid}\n")
    for name, script in (("systemctl", 'if [ "$1" = show ]; then cat "$6"; else ls logdisk@*; fi'),
                         ("deb-systemd-invoke", 'echo "$@"')):
        (folder / name).write_text(f"#!/bin/sh\n{script}\n")
        (folder / name).chmod(0o755)
    result = run(PACKAGING / "restart-servers", cwd=folder, env={"PATH": f"{folder}:{BUILD}:{os.environ['PATH']}"})

    assert result.stdout.splitlines() == [f"try-restart logdisk@{name}.service" for name in ("idle", "resuming")]
    old, plain, truncated = result.stderr.splitlines()
    assert "first release" in old and "would not resume" in plain and "reports a problem" in truncated
