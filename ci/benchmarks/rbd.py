#!/usr/bin/python3
"""Compares logdisk with qemu-nbd, both on RBD in a cluster that this script starts and stops.

Each server gets a disk that is written once in full. `burst` is random 4 KiB writes at depth 32 with a flush every
256, until 3/16 of the disk's size is written or the time is up. `steady` is the same load after logdisk's disk was
overwritten twice at random, so that the cleaner works. A figure is the median of the rounds.
The exit status is 1 if logdisk's burst is under 5 times qemu-nbd's.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from servers import (BUILD, RANDOM_WRITES, ROOT, SEQUENTIAL_READS, SEQUENTIAL_WRITES, STEADY_WRITES, Table, fio,
                     make_parser, run)

IMAGE = "rbd/benchmark"
SERVERS = ("qemu-nbd", "logdisk")
BURST_TARGET = 5


def workloads(size: int) -> dict[str, tuple[str, str]]:
    """Units and fio options. The first reads find the disk still in order."""
    return {
        "sequential read": ("MiB/s", SEQUENTIAL_READS),
        "random read": ("IOPS", "rw=randread bs=4k iodepth=32"),
        "random read, 4 connections": ("IOPS", "rw=randread bs=4k iodepth=8 numjobs=4"),
        "sequential write": ("MiB/s", SEQUENTIAL_WRITES),
        "burst": ("IOPS", f"{RANDOM_WRITES} io_size={size * 3 // 16}"),
        "steady": ("IOPS", STEADY_WRITES),
        "sequential read, aged": ("MiB/s", SEQUENTIAL_READS),
    }


@contextmanager
def cluster(folder: Path) -> Iterator[None]:
    os.environ["CEPH_CONF"] = str(folder / "ceph.conf")
    for variable in "CEPH_ARGS", "CEPH_KEYRING":
        os.environ.pop(variable, None)
    try:
        run(ROOT / "ci/ceph/cluster", "up", folder)
        yield
    finally:
        run(ROOT / "ci/ceph/cluster", "down", folder)


@contextmanager
def serving(server: str, socket: Path, size: int, parameters: Sequence[str] = ()) -> Iterator[None]:
    command: list[str | Path]
    if server == "logdisk":
        run(BUILD / "logdisk", "create", f"rbd:{IMAGE}", "--size", str(size))
        command = [BUILD / "logdisk", "serve", f"rbd:{IMAGE}", "--socket", socket, *parameters]
    else:
        run("rbd", "create", IMAGE, "--size", f"{size}B")
        command = ["qemu-nbd", "--persistent", "--shared=32", "--socket", socket, "--format=raw", "--cache=none",
                   f"rbd:{IMAGE}"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        try:
            while not socket.exists():
                if process.poll() is not None:
                    sys.exit(f"{server} did not start")
                time.sleep(0.05)
            yield
        finally:
            process.terminate()
    socket.unlink(missing_ok=True)
    run("rbd", "rm", "--no-progress", IMAGE)


def measure(server: str, socket: Path, size: int, seconds: int) -> dict[str, float]:
    figures = {}
    with serving(server, socket, size):
        fio(socket, size, SEQUENTIAL_WRITES)
        for name, (unit, options) in workloads(size).items():
            if name == "steady" and server == "logdisk":  # qemu-nbd writes in place, so it does not age
                fio(socket, size, f"{RANDOM_WRITES} io_size={2 * size}")
            figures[name] = fio(socket, size, f"{options} runtime={seconds}")[unit]
    return figures


def main() -> int:
    parser = make_parser(__doc__)
    parser.add_argument("--size-mib", type=int, default=1024)
    parser.add_argument("--seconds", type=int, default=5, help="the limit for each workload")
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    if min(args.size_mib, args.seconds, args.rounds) < 1:
        parser.error("--size-mib, --seconds and --rounds must be at least 1")
    size = args.size_mib << 20

    with tempfile.TemporaryDirectory(prefix="ld-ceph-", dir=args.folder) as folder, cluster(Path(folder)):
        rounds = [{server: measure(server, Path(folder, "socket"), size, args.seconds)
                   for server in SERVERS} for _ in range(args.rounds)]

    table = Table(["Workload", *SERVERS, "Ratio"])
    ratios = {}
    for name, (unit, _) in workloads(size).items():
        peer, ours = (statistics.median(figures[server][name] for figures in rounds) for server in SERVERS)
        ratios[name] = ours / peer
        table.row(f"{name}, {unit}", peer, ours, ratios[name])
    return 0 if ratios["burst"] >= BURST_TARGET else 1


if __name__ == "__main__":
    sys.exit(main())
