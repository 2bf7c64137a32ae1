"""Times real workloads on the bundled layout on logdisk, and on default ext4 on nbdkit's file plugin.

Both are attached by logdisk-attach, so they take the same path: the kernel's client or, without it, FUSE and a
loop device. Each step starts with the machine's page cache dropped, and ends when the file system is synced.
logdisk's own cache is not dropped, which helps it when the large file is read for the second and third time.
"""

import argparse
import os
import random
import re
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from disturbance import least_disturbed
from servers import GIB, MIB, ROOT, Server, Table, add_volume_options, make_parser, run, serving
from slow_volume import slow_volume

SCRIPTS = ROOT / "client-scripts"
POSTGRES = Path("/usr/lib/postgresql/15/bin")
SIZE, LARGE_BYTES, SMALL_FILES, RANDOM_BLOCKS = 2 * GIB, 256 * MIB, 1500, 8192
FILL = 0.88  # With the file system nearly full, this store is 80% full.
Steps = Iterator[tuple[str, Callable[[], object]]]


@contextmanager
def mounted(kind: str, server: Server) -> Iterator[Path]:
    place = server.image.with_name("mount")
    place.mkdir()
    place.parent.chmod(0o711)
    if kind == "logdisk":
        run(SCRIPTS / "logdisk-mkfs", server.uri)
        run(SCRIPTS / "logdisk-mount", server.uri, place)
        try:
            yield place
        finally:
            run(SCRIPTS / "logdisk-umount", place)
        return
    device = run(SCRIPTS / "logdisk-attach", server.uri).strip()
    try:
        run("mkfs.ext4", "-q", device)
        run("mount", device, place)
        try:
            yield place
        finally:
            run("umount", place)
    finally:
        run(SCRIPTS / "logdisk-detach", device)


def small_files(place: Path) -> Steps:
    paths = [place / f"small{number}" for number in range(SMALL_FILES)]

    def create(synced: bool) -> None:
        for path in paths:
            with path.open("wb", buffering=0) as file:
                file.write(random.randbytes(1024))
                if synced:
                    os.fsync(file.fileno())

    for synced, label in (False, "no fsync"), (True, "fsync"):
        yield f"1,500 small files, {label}: create", lambda: create(synced)
        yield f"1,500 small files, {label}: read", lambda: [path.read_bytes() for path in paths]
        yield f"1,500 small files, {label}: delete", lambda: list(map(Path.unlink, paths))


def large_file(place: Path) -> Steps:
    def job(options: str) -> Callable[[], object]:
        return lambda: run("fio", "--name=large", f"--filename={place}/large", f"--size={LARGE_BYTES}",
                           *options.split())

    scattered = f"--bs=4k --io_size={RANDOM_BLOCKS * 4096}"
    yield "Large file: sequential write", job("--rw=write --bs=1M")
    yield "Large file: sequential read", job("--rw=read --bs=1M")
    yield "Large file: random write", job(f"--rw=randwrite {scattered}")
    yield "Large file: sequential read again", job("--rw=read --bs=1M")
    yield "Large file: random read", job(f"--rw=randread {scattered}")


def programs(place: Path) -> Steps:
    script = f"set location {place}\nset number 5000\nset transactions 20000\nrun\nquit\n"
    yield "PostMark", lambda: run("postmark", input=script)
    yield "Copy a source tree", lambda: shutil.copytree("/usr/include/c++", place / "headers", symlinks=True)
    # The first release's source, so that the work stays the same.
    run("git", "-C", ROOT, "archive", "--output", place / "source.tar", "a7ed3ed", "engine")
    shutil.unpack_archive(place / "source.tar", place)
    sources = [f"engine/{name}.cc" for name in ("format", "geometry", "record", "segments")]
    yield "Compile", lambda: run("g++", "-std=c++20", "-I.", "-g", "-c", *sources, cwd=place)


def tpc_b(place: Path, server: Server, args: argparse.Namespace) -> float:
    """Transactions a second, with the rest of the disk full and overwritten so that the cleaner must work."""
    home = place / "database"
    home.mkdir()
    shutil.chown(home, "postgres")

    def postgres(program: str, *words: str | int | Path) -> str:
        return run(POSTGRES / program, *words, user="postgres", cwd=home)

    postgres("initdb", "--no-sync", "-D", home / "data")
    postgres("pg_ctl", "-D", home / "data", "-l", home / "log", "-o", f"-k {home} -h '' -c max_wal_size=96MB", "start")
    try:
        postgres("pgbench", "-h", home, "-q", "-i", "-s", 10, "postgres")
        run("sync", "-f", place)
        space = os.statvfs(place)
        ballast = ["fio", "--name=ballast", f"--filename={place}/ballast", "--direct=1", "--end_fsync=1",
                   f"--size={(space.f_bavail * space.f_frsize - 100 * MIB) // MIB}M"]
        run(*ballast, "--rw=write", "--bs=1M")
        run(*ballast, "--rw=randwrite", "--bs=64k", "--norandommap", "--io_size=1G")
        with server.capped(args.capped):
            report = least_disturbed(lambda: postgres("pgbench", "-h", home, "-c", 8, "-T", args.seconds, "postgres"))
    finally:
        postgres("pg_ctl", "-D", home / "data", "-m", "immediate", "stop")
    return float(re.findall(r"tps = ([\d.]+)", report)[0])


def measure(kind: str, args: argparse.Namespace) -> dict[str, float]:
    figures = {}
    with serving(kind, args.folder, SIZE, FILL, written=False) as server, mounted(kind, server) as place:
        for steps in small_files, large_file, programs:
            for name, step in steps(place):
                os.sync()
                Path("/proc/sys/vm/drop_caches").write_text("1")
                with server.capped(args.capped):
                    start = time.monotonic()
                    step()
                    run("sync", "-f", place)
                    figures[name] = time.monotonic() - start
        figures["TPC-B, 1,000 transactions"] = 1000 / tpc_b(place, server, args)
        if kind == "logdisk":
            status = server.status()
            print(f"At the end the store was {status['space']['live_bytes'] / status['store_bytes']:.0%} full, "
                  f"and {status['cleaner']['segments_cleaned']} segments had been cleaned.\n")
    return figures


def main() -> None:
    parser = make_parser(__doc__)
    add_volume_options(parser)
    parser.add_argument("--seconds", type=int, default=15, help="for TPC-B")
    args = parser.parse_args()

    with slow_volume(args.folder, args.slow) as args.folder:
        peer, ours = (measure(kind, args) for kind in ("file", "logdisk"))
    table = Table(["Workload", "file, s", "logdisk, s", "Speed ratio"])
    for name in peer:
        table.row(name, peer[name], ours[name], peer[name] / ours[name])


if __name__ == "__main__":
    main()
