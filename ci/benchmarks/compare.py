"""Runs the same fio workloads against logdisk and its peers in turn, and prints the ratios.

Every server gets a 2 GiB disk on a Unix socket, written once in full. Writes are flushed inside the timed part.
Reads start on a restarted server with the image out of the page cache, except `hotread`. `vm` is what one virtual
machine sends. `randwrite` is a burst; `steady` is the same load after the disk was overwritten twice at random.
`agedread` scans 256 MiB of what that leaves, and `agedread2` the same range again. A figure is the median of the
rounds. `null` stores nothing: it is the ceiling that nbdkit and fio set, not a peer.

A virtual machine's host can take its processors away for seconds. A workload during which it took over 3% of their time
is run again, at most twice, and the least disturbed run counts, whatever its speed. That is not done for `randwrite`
and the aged reads, which change what a second run would find.
"""

import argparse
from statistics import median

import charts
import disturbance
from servers import (GIB, PEERS, RANDOM_WRITES, SEQUENTIAL_READS, SEQUENTIAL_WRITES, STEADY_WRITES, Server, Table,
                     add_volume_options, make_parser, serving)
from slow_volume import slow_volume

SYNCED_WRITES = "rw=randwrite bs=4k iodepth=1 fsync=1 norandommap time_based"
AGED_READS = f"{SEQUENTIAL_READS} size=256M"

# Reads come first, while the disk is still in order.
WORKLOADS = {
    "seqread": ("MiB/s", SEQUENTIAL_READS),
    "randread": ("IOPS", "rw=randread bs=4k iodepth=8 io_size=64M numjobs=4"),
    "randread1": ("IOPS", "rw=randread bs=4k iodepth=32 io_size=256M"),
    "hotread": ("IOPS", "rw=randread bs=4k iodepth=32 size=64M time_based ramp_time=1"),
    "vm": ("IOPS", "rw=randrw rwmixread=70 bs=4k iodepth=32 fsync=32 io_size=256M"),
    "seqwrite": ("MiB/s", SEQUENTIAL_WRITES),
    "randwrite": ("IOPS", f"{RANDOM_WRITES} io_size=384M"),
    "sync1": ("IOPS", SYNCED_WRITES),
    "sync16": ("IOPS", f"{SYNCED_WRITES} numjobs=16"),
    "steady": ("IOPS", STEADY_WRITES),
    "agedread": ("MiB/s", AGED_READS),
    "agedread2": ("MiB/s", AGED_READS),
}
COLD = {"seqread", "randread", "randread1", "vm", "agedread", "agedread2"}
AGED = {"steady", "agedread", "agedread2"}
RUN_ONCE = {"randwrite", "agedread", "agedread2"}


def run_workload(server: Server, name: str, args: argparse.Namespace) -> dict[str, float]:
    def prepare() -> None:
        if name in COLD:
            server.stop()
            server.start()
        server.evict()
        if name == "hotread":
            server.fio("rw=read bs=1M size=64M")

    def run() -> dict[str, float]:
        limit = "" if WORKLOADS[name][1] == AGED_READS else f"runtime={args.seconds}"
        with server.capped(args.capped):
            return server.fio(f"{WORKLOADS[name][1]} {limit}")

    return disturbance.least_disturbed(run, prepare, 1 if name in RUN_ONCE else disturbance.TRIES)


def measure(kind: str, names: list[str], args: argparse.Namespace) -> dict[str, dict[str, float]]:
    figures = {}
    with serving(kind, args.folder, 2 * GIB, parameters=args.parameter) as server:
        aged = kind != "logdisk"  # The peers write in place, and do not age.
        for name in names:
            if name in AGED and not aged:
                server.age()
                aged = True
            figures[name] = run_workload(server, name, args)
    return figures


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--only", default=",".join(WORKLOADS))
    parser.add_argument("--peers", default=",".join([*PEERS, "null"]))
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seconds", type=int, default=5)
    add_volume_options(parser)
    parser.add_argument("--parameter", action="append", default=[], help="KEY=VALUE for logdisk")
    parser.add_argument("--chart", action="store_true", help="redraw the chart in docs/")
    args = parser.parse_args()

    names = [name for name in WORKLOADS if name in args.only.split(",")]
    kinds = [*args.peers.split(","), "logdisk"]
    with slow_volume(args.folder, args.slow) as args.folder:
        rounds = [{kind: measure(kind, names, args) for kind in kinds} for _ in range(args.rounds)]
    table = Table(["Workload", *kinds, "Ratio", "p99 ms, best peer", "p99 ms, logdisk"])
    ratios = {}
    for name in names:
        unit = WORKLOADS[name][0]
        speed, p99 = ({kind: median(each[kind][name][key] for each in rounds) for kind in kinds}
                      for key in (unit, "p99"))
        best = max((kind for kind in kinds if kind in PEERS), key=speed.__getitem__, default=kinds[0])
        ratios[name] = speed["logdisk"] / speed[best]
        table.row(f"{name}, {unit}", *speed.values(), f"**{ratios[name]:.2f}**", p99[best], p99["logdisk"])
    disturbance.report()
    if args.chart:
        volume = "capped" if args.capped else "slow" if args.slow else "plain"
        charts.ratios(volume, f"{volume.title()} volume", ratios)


if __name__ == "__main__":
    main()
