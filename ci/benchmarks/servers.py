"""Starts the servers that are compared, caps their volume, and puts fio's load on them."""

import argparse
import json
import os
import re
import select
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from socket import socket as Socket
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
BUILD = (ROOT / os.environ.get("LOGDISK_BUILD", "build")).resolve()
KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30
CAP_IOPS, CAP_BYTES = 3000, 125 * MIB
PEERS = ("file", "qemu-raw", "qcow2")
QEMU_NBD = ("qemu-nbd", "--persistent", "--shared=32", "--cache=none", "--aio=io_uring")
# Moves standard input to the first descriptor of socket activation.
PASS_SOCKET = ("sh", "-c", 'LISTEN_PID=$$ LISTEN_FDS=1 exec "$@" 3<&0 </dev/null', "sh")

SEQUENTIAL_READS = "rw=read bs=1M iodepth=8"
SEQUENTIAL_WRITES = "rw=write bs=1M iodepth=8 end_fsync=1"
RANDOM_WRITES = "rw=randwrite bs=4k iodepth=32 fsync=256 end_fsync=1 norandommap"
STEADY_WRITES = f"{RANDOM_WRITES} time_based ramp_time=3"


def run(*command: str | int | Path, **options: Any) -> str:
    return str(subprocess.run([str(word) for word in command], check=True, stdout=subprocess.PIPE, text=True,
                              **options).stdout)


def make_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--folder", default="/var/tmp", help="where the images go: a real disk, not tmpfs")
    return parser


def add_volume_options(parser: argparse.ArgumentParser) -> None:
    volumes = parser.add_mutually_exclusive_group()
    volumes.add_argument("--capped", action="store_true", help="on a volume capped at 3,000 IOPS and 125 MiB/s")
    volumes.add_argument("--slow", action="store_true", help="on a volume that delays every I/O by 1 ms")


def fio(sockets: Path | Sequence[Path], size: int, options: str, exports: Sequence[str] = ("",)) -> dict[str, float]:
    """Loads each export of each socket, and sums up. One job is one connection. `p99` is in milliseconds."""
    jobs = [word for socket in ([sockets] if isinstance(sockets, Path) else sockets) for export in exports
            for word in ("--name=job", f"--uri=nbd+unix:///{export}?socket={socket}")]
    output = run("fio", "--output-format=json", "--ioengine=nbd", f"--size={size}", "--group_reporting",
                 "--randrepeat=0", *(f"--{option}" for option in options.split()), *jobs)
    [job] = json.loads(output[output.index("{"):])["jobs"]
    sides = job["read"], job["write"]
    side = job["read" if job["read"]["io_bytes"] else "write"]
    # For writes that are each flushed, the flush is the wait that matters.
    latency = job["sync"]["lat_ns"] if "fsync=1" in options.split() else side["clat_ns"]
    return {"IOPS": sum(each["iops"] for each in sides), "MiB/s": sum(each["bw_bytes"] for each in sides) / MIB,
            "p99": latency.get("percentile", {}).get("99.000000", float("nan")) / 1e6}


def wait_for_socket(socket: Path, process: "subprocess.Popen[bytes]") -> None:
    while not socket.exists():
        if process.poll() is not None:
            raise SystemExit(f"the server for {socket} did not start")
        time.sleep(0.002)


@contextmanager
def capped(folder: Path, processes: Sequence[int], wanted: bool = True) -> Iterator[None]:
    """Holds the processes together to a cloud volume's limits. Needs the cgroup v1 blkio controller."""
    if not wanted:
        yield
        return
    device = folder.stat().st_dev
    group = Path(f"/sys/fs/cgroup/blkio/logdisk-bench-{os.getpid()}")
    group.mkdir()
    try:
        for way in "read", "write":
            for what, limit in ("iops", CAP_IOPS), ("bps", CAP_BYTES):
                rule = f"{os.major(device)}:{os.minor(device)} {limit}"
                (group / f"blkio.throttle.{way}_{what}_device").write_text(rule)
        for process in processes:
            (group / "cgroup.procs").write_text(str(process))
        yield
    finally:
        for process in processes:
            with suppress(OSError):
                (group.parent / "cgroup.procs").write_text(str(process))
        group.rmdir()


class Server:
    """`kind` is logdisk, null or one of PEERS. `create` and `parameters` are for logdisk."""

    def __init__(self, kind: str, folder: Path, size: int, create: Sequence[str | int], parameters: Sequence[str]):
        self.kind, self.image, self.socket, self.size = kind, folder / "disk", folder / "socket", size
        self.held: Socket | None = None  # A listening socket that start() passes to nbdkit, as systemd would.
        self.uri = f"nbd+unix:///?socket={self.socket}"
        self._command: list[str | Path] = ["nbdkit", "--foreground", "--exit-with-parent", "--unix", self.socket]
        if kind == "null":
            self._command += ["null", str(size)]
        elif kind == "logdisk":
            self.logdisk("create", "--size", size, *create)
            self._command += [BUILD / "nbdkit-logdisk-plugin.so", f"file={self.image}", *parameters]
        else:
            form = "qcow2" if kind == "qcow2" else "raw"
            run("qemu-img", "create", "-q", "-f", form, self.image, size)
            self._command += ["file", self.image]
            if kind != "file":
                self._command = [*QEMU_NBD, "--socket", self.socket, "--format", form, self.image]
        self.start()

    def start(self, *more_parameters: str) -> None:
        if self.held:
            command = [word for word in self._command if word not in ("--unix", self.socket)]
            self._process = subprocess.Popen([*PASS_SOCKET, *command, *more_parameters], stdin=self.held.fileno())
            return
        self.socket.unlink(missing_ok=True)
        self._process = subprocess.Popen([*self._command, *more_parameters])
        wait_for_socket(self.socket, self._process)

    def kill(self) -> None:
        self._process.kill()
        self._process.wait()

    def stop(self) -> None:
        """nbdkit may wait for its clients without limit, so a peer that does is killed after 2 s."""
        self._process.terminate()
        # wait() with a timeout would poll, and add to a pause that is being measured.
        with open(os.pidfd_open(self._process.pid), "rb", 0) as ended:
            select.select([ended], [], [], None if self.kind == "logdisk" else 2)
        self.kill()

    def logdisk(self, command: str, *words: str | int) -> str:
        return run(BUILD / "logdisk", *command.split(), self.image, *words)

    def status(self) -> Any:
        return json.loads(self.logdisk("status", "--json"))

    def fio(self, options: str, exports: Sequence[str] = ("",)) -> dict[str, float]:
        return fio(self.socket, self.size, options, exports)

    def age(self, overwrites: float = 2, options: str = "") -> None:
        self.fio(f"{RANDOM_WRITES} io_size={int(overwrites * self.size)} {options}")

    def evict(self) -> None:
        """Takes the image out of the page cache."""
        if self.image.exists():
            with self.image.open("rb") as image:
                os.fsync(image.fileno())
                os.posix_fadvise(image.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    def counter(self, file: str, name: str) -> int:
        """A number from the kernel's account of the process, such as io's write_bytes."""
        [number] = re.findall(rf"^{name}:\s*(\d+)", Path(f"/proc/{self._process.pid}/{file}").read_text(), re.M)
        return int(number)

    def capped(self, wanted: bool = True) -> AbstractContextManager[None]:
        return capped(self.socket.parent, [self._process.pid], wanted)


@contextmanager
def serving(kind: str, folder: str, size: int, fill: float | None = None, parameters: Sequence[str] = (),
            written: bool = True) -> Iterator[Server]:
    """A new disk, written once in full. `fill` is the disk's share of logdisk's store."""
    with tempfile.TemporaryDirectory(prefix="ld-", dir=folder) as private:
        create: list[str | int] = ["--store-size", int(size / fill)] if fill else []
        server = Server(kind, Path(private), size, create, parameters)
        try:
            if written:
                server.fio(SEQUENTIAL_WRITES)
            yield server
        finally:
            server.kill()


@dataclass
class Table:
    """Prints Markdown, a row at a time."""

    heads: Sequence[str]

    def __post_init__(self) -> None:
        self.row(*self.heads)
        self.row("---", *["---:"] * (len(self.heads) - 1))

    def row(self, *cells: str | float) -> None:
        texts = [cell if isinstance(cell, str) else f"{cell:,.0f}" if cell >= 100 else f"{cell:.2f}" for cell in cells]
        print("| " + " | ".join(texts) + " |", flush=True)
