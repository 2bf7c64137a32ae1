"""Runs the same fio workloads against logdisk and its peers in turn, and prints the ratios.

Every server gets a 2 GiB disk on a Unix socket, written once in full. Writes are flushed inside the timed part.
Reads start with the image out of the page cache, except `hotread`. `randwrite` is a burst; `steady` is the same
load after the disk was overwritten twice at random; `agedread` reads what that leaves. A figure is the median of
the rounds. `null` stores nothing: it is the ceiling that nbdkit and fio set, not a peer.
"""

import argparse
from statistics import median

import charts
from servers import (GIB, PEERS, RANDOM_WRITES, SEQUENTIAL_READS, SEQUENTIAL_WRITES, STEADY_WRITES, Table, make_parser,
                     serving)

SYNCED_WRITES = "rw=randwrite bs=4k iodepth=1 fsync=1 norandommap time_based"

# Reads come first, while the disk is still in order.
WORKLOADS = {
    "seqread": ("MiB/s", SEQUENTIAL_READS),
    "randread": ("IOPS", "rw=randread bs=4k iodepth=8 io_size=64M numjobs=4"),
    "randread1": ("IOPS", "rw=randread bs=4k iodepth=32 io_size=256M"),
    "hotread": ("IOPS", "rw=randread bs=4k iodepth=32 size=64M time_based ramp_time=1"),
    "seqwrite": ("MiB/s", SEQUENTIAL_WRITES),
    "randwrite": ("IOPS", f"{RANDOM_WRITES} io_size=384M"),
    "sync1": ("IOPS", SYNCED_WRITES),
    "sync16": ("IOPS", f"{SYNCED_WRITES} numjobs=16"),
    "steady": ("IOPS", STEADY_WRITES),
    "agedread": ("MiB/s", SEQUENTIAL_READS),
}


def measure(kind: str, names: list[str], args: argparse.Namespace) -> dict[str, dict[str, float]]:
    figures = {}
    with serving(kind, args.folder, 2 * GIB, parameters=args.parameter) as server:
        for name in names:
            if name == "steady" and kind == "logdisk":  # The peers write in place, and do not age.
                server.age()
            server.evict()
            if name == "hotread":
                server.fio("rw=read bs=1M size=64M")
            with server.capped(args.capped):
                figures[name] = server.fio(f"{WORKLOADS[name][1]} runtime={args.seconds}")
    return figures


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--only", default=",".join(WORKLOADS))
    parser.add_argument("--peers", default=",".join([*PEERS, "null"]))
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seconds", type=int, default=5)
    parser.add_argument("--capped", action="store_true", help="on a volume capped at 3,000 IOPS and 125 MiB/s")
    parser.add_argument("--parameter", action="append", default=[], help="KEY=VALUE for logdisk")
    parser.add_argument("--chart", action="store_true", help="redraw the chart in docs/")
    args = parser.parse_args()

    names = [name for name in WORKLOADS if name in args.only.split(",")]
    kinds = [*args.peers.split(","), "logdisk"]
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
    if args.chart:
        charts.ratios(*(("capped", "Capped volume") if args.capped else ("plain", "Plain disk")), ratios)


if __name__ == "__main__":
    main()
