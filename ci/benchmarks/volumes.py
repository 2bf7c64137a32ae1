"""Measures clones: making them, a thousand at once, reading through generations, and writing against qcow2 overlays.

cloning      A full 20 GiB volume is cloned by the command, served and not. Then it gets 1,000 clones, each with 256
             random blocks of its own, and the server is killed while sixteen of them take random writes.
generations  Each of 50 generations is a clone of the last, and overwrites 2,000 random blocks of a full 2 GiB template.
             The last is read against the template. Scattered blocks are slower to scan whoever has them, so it is also
             read against a single clone that got the very same writes. Reads start on a restarted server.
overlays     Sixteen fresh clones of a full 2 GiB template each take 4 KiB random writes at depth 32, with a flush every
             32. The peer is one qemu-nbd for each qcow2 overlay. A cap applies to all sixteen together.
"""

import argparse
import random
import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from statistics import median

import nbd

import compare
import disturbance
from scale import crash_and_restart
from servers import (GIB, KIB, QEMU_NBD, SEQUENTIAL_WRITES, Server, Table, capped, fio, make_parser, run, serving,
                     wait_for_socket)

BLOCK = 4 * KIB
FRESH_WRITES = "rw=randwrite bs=4k iodepth=32 fsync=32 end_fsync=1 norandommap time_based"


@contextmanager
def with_template(folder: str, size: int, store_size: int) -> Iterator[Server]:
    with serving("logdisk", folder, size, size / store_size, written=False) as server:
        server.logdisk("volume create", "template", "--size", size)
        server.fio(SEQUENTIAL_WRITES, ["template"])
        yield server


def clone(server: Server, name: str, source: str = "template") -> float:
    """Returns the milliseconds that the command took."""
    start = time.monotonic()
    server.logdisk("volume create", name, "--from", source)
    return (time.monotonic() - start) * 1000


def scribble(server: Server, volume: str, blocks: int, seed: int) -> None:
    chooser = random.Random(seed)
    handle = nbd.NBD()
    handle.set_export_name(volume)
    handle.connect_unix(str(server.socket))
    for _ in range(blocks):
        handle.pwrite(chooser.randbytes(BLOCK), chooser.randrange(server.size // BLOCK) * BLOCK)
    handle.shutdown()


def restart(server: Server) -> None:
    server.stop()
    server.evict()
    server.start()


def cloning(args: argparse.Namespace) -> None:
    with with_template(args.folder, 20 * GIB, 30 * GIB) as server:
        restart(server)
        before = server.status()
        times = [clone(server, f"clone-{number}") for number in range(1000)]
        restart(server)
        taken = before["space"]["free_bytes"] - server.status()["space"]["free_bytes"]
        server.stop()
        unserved = [clone(server, f"unserved-{number}") for number in range(20)]
        server.start()
        table = Table(["Cloning a full 20 GiB volume, ms", "First", "Median", "99th percentile", "Worst"])
        for label, each in ("Served, 1,000 times", times), ("Not served, 20 times after those", unserved):
            table.row(label, each[0], median(each), sorted(each)[len(each) * 99 // 100], max(each))
        print(f"\nA clone took {taken / len(times) / KIB:.1f} KiB of the store's free segments on average.")

        for number in range(1000):
            scribble(server, f"clone-{number}", 256, number)
        server.fio("rw=randread bs=256k iodepth=4 io_size=1G", ["clone-0"])  # Fills the cache with data.
        loaded = [f"clone-{number}" for number in range(16)]
        peaks, delays = zip(*(crash_and_restart(server, random.uniform(2, 6), "numjobs=1", loaded) for _ in range(3)))
        print(f"With 1,000 clones, the worst of three kills: first read after {max(delays):.2f} s, "
              f"peak memory {max(peaks):.0f} MiB.\n")


def read_speed(server: Server, volume: str, workload: str) -> float:
    unit, options = compare.WORKLOADS[workload]

    def prepare() -> None:
        restart(server)
        if workload == "hotread":
            server.fio("rw=read bs=1M size=64M", [volume])

    return disturbance.least_disturbed(partial(server.fio, f"{options} runtime=3", [volume]), prepare)[unit]


def generations(args: argparse.Namespace) -> None:
    with with_template(args.folder, 2 * GIB, 4 * GIB) as server:
        clone(server, "single")
        for generation in range(1, 51):
            clone(server, str(generation), str(generation - 1) if generation > 1 else "template")
            scribble(server, str(generation), 2000, generation)
        for generation in range(1, 51):
            scribble(server, "single", 2000, generation)
        volumes = ["template", "single", "50"]
        table = Table(["Workload", "Template", "One clone", "50 generations", "Ratio to template", "To one clone"])
        for workload in "randread", "randread1", "hotread", "seqread":
            rounds = [[read_speed(server, volume, workload) for volume in volumes] for _ in range(args.rounds)]
            template, single, last = (median(speeds) for speeds in zip(*rounds))
            table.row(f"{workload}, {compare.WORKLOADS[workload][0]}", template, single, last, last / template,
                      last / single)
        print()


def write_to_clones(args: argparse.Namespace, cap: bool) -> float:
    with with_template(args.folder, 2 * GIB, 40 * GIB) as server:
        names = [f"clone-{number}" for number in range(16)]
        for name in names:
            clone(server, name)
        restart(server)
        with server.capped(cap):
            return server.fio(f"{FRESH_WRITES} runtime={args.seconds}", names)["IOPS"]


def write_to_overlays(args: argparse.Namespace, cap: bool, options: Sequence[str]) -> float:
    with serving("qemu-raw", args.folder, 2 * GIB) as template, ExitStack() as stack:
        template.stop()
        folder = template.image.parent
        sockets, processes = [folder / f"{number}.sock" for number in range(16)], []
        for socket in sockets:
            overlay = socket.with_suffix(".qcow2")
            run("qemu-img", "create", "-q", "-f", "qcow2", "-F", "raw", "-b", template.image, *options, overlay)
            process = stack.enter_context(subprocess.Popen([*QEMU_NBD, "--socket", socket, "-f", "qcow2", overlay]))
            stack.callback(process.kill)
            wait_for_socket(socket, process)
            processes.append(process.pid)
        with capped(folder, processes, cap):
            speed = fio(sockets, template.size, f"{FRESH_WRITES} runtime={args.seconds}")["IOPS"]
    return speed


def overlays(args: argparse.Namespace) -> None:
    table = Table(["Sixteen fresh clones, IOPS", "qcow2", "qcow2 with subclusters", "logdisk", "Ratio to qcow2",
                   "To subclusters"])
    for name, cap in ("Plain disk", False), ("Capped", True):
        ways = [partial(write_to_overlays, args, cap, []),
                partial(write_to_overlays, args, cap, ["-o", "extended_l2=on,cluster_size=128k"]),
                partial(write_to_clones, args, cap)]
        rounds = [[disturbance.least_disturbed(way) for way in ways] for _ in range(args.rounds)]
        plain, subclusters, ours = (median(speeds) for speeds in zip(*rounds))
        table.row(name, plain, subclusters, ours, f"**{ours / plain:.2f}**", ours / subclusters)


def main() -> None:
    parts = {"cloning": cloning, "generations": generations, "overlays": overlays}
    parser = make_parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seconds", type=int, default=5)
    args = parser.parse_args()
    for name in args.only:
        parts[name](args)
    disturbance.report()


if __name__ == "__main__":
    main()
