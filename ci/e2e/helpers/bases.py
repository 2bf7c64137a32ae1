"""Bases for images, their servers, and ways to see or hold up a use of them."""

import ctypes
import os
import select
import socket
import subprocess
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from helpers.disks import noise
from helpers.harness import KIB, MIB, WAIT_SECONDS, Argument, logdisk, wait_until

LONG_AGO = 1_500_000_000_123_456_789  # In nanoseconds. Any write shows against it, however coarse the clock.


def raw_base(path: Path, size: int = 4 * MIB, seed: object = "base") -> Path:
    path.write_bytes(noise(size, seed))
    os.utime(path, ns=(LONG_AGO, LONG_AGO))
    return path


def create_on(folder: Path, source: Argument, *options: Argument) -> Path:
    logdisk("create", folder / "disk.img", "--base", source, "--segment-size", "256K", "--store-size", "32M", *options)
    return folder / "disk.img"


def uri_of(path: Path) -> str:
    return f"nbd+unix:///?socket={path}"


@contextmanager
def untouched(path: Path) -> Iterator[None]:
    data, time = path.read_bytes(), path.stat().st_mtime_ns
    yield
    same = path.read_bytes() == data
    assert same and path.stat().st_mtime_ns == time, f"{path} was written to"


@contextmanager
def exported(path: Path, kind: str = "raw", *options: str) -> Iterator[str]:
    """Serves a raw file with nbdkit, which would take writes, or a qcow2 file with qemu-nbd. Gives the URI."""
    address, pidfile = path.with_name("base.sock"), path.with_name("base.pid")
    address.unlink(missing_ok=True)
    pidfile.unlink(missing_ok=True)
    if kind == "raw":  # With more threads, nbdkit 1.32 can abort when a client dies.
        command = ["nbdkit", "--foreground", "--threads=1", f"--unix={address}", f"--pidfile={pidfile}", "file"]
    else:
        command = ["qemu-nbd", "--read-only", "--persistent", "--shared=0", "--format=qcow2", f"--socket={address}",
                   f"--pid-file={pidfile}"]
    with subprocess.Popen([*command, str(path), *options], stdin=subprocess.DEVNULL) as process:
        try:
            wait_until(lambda: pidfile.exists() or process.poll() is not None, "the base's server to listen")
            assert process.poll() is None
            yield uri_of(address)
        finally:
            process.kill()


@contextmanager
def watching_opens(path: Path) -> Iterator[Callable[[], bool]]:
    """Gives a function that tells whether any process has opened the file since."""
    libc, in_open = ctypes.CDLL(None), 0x20
    with open(libc.inotify_init1(os.O_CLOEXEC), "rb", buffering=0) as events:
        assert libc.inotify_add_watch(events.fileno(), bytes(path), in_open) >= 0
        yield lambda: bool(select.select([events], [], [], 0)[0])


class Relay:
    """Stands between an image and the server of its base, and holds back replies once `allowance` bytes have passed."""

    def __init__(self, path: Path, target: str) -> None:
        self.uri = uri_of(path)
        self.allowance = float("inf")
        self._target = target.partition("socket=")[2]
        self._listener = socket.create_server(str(path), family=socket.AF_UNIX)
        self._ending = threading.Event()
        self._thread = threading.Thread(target=self._run)

    def __enter__(self) -> "Relay":
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ending.set()
        self._thread.join(WAIT_SECONDS)
        self._listener.close()

    def _run(self) -> None:
        peers: dict[socket.socket, socket.socket] = {}
        servers = set()
        while not self._ending.is_set():
            watched = [end for end in peers if end not in servers or self.allowance > 0]
            for end in select.select([self._listener, *watched], [], [], 0.02)[0][:1]:
                if end is self._listener:
                    client, server = end.accept()[0], socket.socket(socket.AF_UNIX)
                    server.connect(self._target)
                    servers.add(server)
                    peers.update({client: server, server: client})
                elif not self._pass_on(end, peers[end], end in servers):
                    for closed in end, peers[end]:
                        del peers[closed]
                        closed.close()
        for end in peers:
            end.close()

    def _pass_on(self, source: socket.socket, target: socket.socket, counts: bool) -> bool:
        with suppress(ConnectionError):
            data = source.recv(64 * KIB)
            if counts:
                self.allowance -= len(data)
            target.sendall(data)
            return bool(data)
        return False
