"""Times loads that flush every write, with the store on a slow volume or on RBD and a log device on the plain disk.

The peers have no second device, so logdisk is shown without one too. sync1 and sync16 are the workloads of `compare`,
TPC-B is that of `file_systems`, and the cluster is that of `rbd`. A figure is the median of the rounds.
"""

import argparse
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from statistics import median

import compare
import disturbance
import file_systems
import rbd
from servers import MIB, PEERS, SEQUENTIAL_WRITES, Table, fio, make_parser, serving
from slow_volume import slow_volume

SYNCED = ["sync1", "sync16"]
RBD_BYTES = 512 * MIB

# Takes a kind of server and logdisk's parameters, and returns a speed for each row.
Measure = Callable[[str, list[str]], dict[str, float]]


@contextmanager
def log_parameters(folder: str) -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory(prefix="ld-log-", dir=folder) as private:
        yield [f"log-device={private}/log"]


def add_rows(table: Table, peers: Sequence[str], measure: Measure, args: argparse.Namespace) -> None:
    rounds = []
    for _ in range(args.rounds):
        figures = [measure(kind, []) for kind in (*peers, "logdisk")]
        with log_parameters(args.folder) as parameters:
            rounds.append([*figures, measure("logdisk", parameters)])
    for name in rounds[0][0]:
        *theirs, alone, logged = (median(each[name] for each in server) for server in zip(*rounds))
        table.row(name, max(theirs), alone, logged, f"**{logged / max(theirs):.2f}**")


def add_slow_rows(table: Table, args: argparse.Namespace) -> None:
    def blocks(kind: str, parameters: list[str]) -> dict[str, float]:
        figures = compare.measure(kind, SYNCED, argparse.Namespace(**slow, parameter=parameters))
        return {f"Slow volume: {name}, IOPS": figures[name]["IOPS"] for name in SYNCED}

    def database(kind: str, parameters: list[str]) -> dict[str, float]:
        with (serving(kind, folder, file_systems.SIZE, file_systems.FILL, parameters, written=False) as server,
              file_systems.mounted(kind, server) as place):
            return {"Slow volume: TPC-B, transactions/s": file_systems.tpc_b(place, server, argparse.Namespace(**slow))}

    with slow_volume(args.folder) as folder:
        slow = {"folder": folder, "seconds": args.seconds, "capped": False}
        if "blocks" in args.only:
            add_rows(table, PEERS, blocks, args)
        if "database" in args.only:
            add_rows(table, ["file"], database, args)


def add_rbd_rows(table: Table, args: argparse.Namespace) -> None:
    def blocks(kind: str, parameters: list[str]) -> dict[str, float]:
        socket = Path(folder, "socket")
        with rbd.serving(kind, socket, RBD_BYTES, parameters):
            fio(socket, RBD_BYTES, SEQUENTIAL_WRITES)
            runs = {name: partial(fio, socket, RBD_BYTES, f"{compare.WORKLOADS[name][1]} runtime={args.seconds}")
                    for name in SYNCED}
            return {f"RBD: {name}, IOPS": disturbance.least_disturbed(run)["IOPS"] for name, run in runs.items()}

    with tempfile.TemporaryDirectory(prefix="ld-ceph-", dir=args.folder) as folder, rbd.cluster(Path(folder)):
        add_rows(table, ["qemu-nbd"], blocks, args)


def main() -> None:
    parser = make_parser(__doc__)
    parts = ["blocks", "database", "rbd"]
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seconds", type=int, default=5)
    args = parser.parse_args()

    table = Table(["Workload", "Best peer", "logdisk", "With a log device", "Ratio"])
    add_slow_rows(table, args)
    if "rbd" in args.only:
        add_rbd_rows(table, args)
    disturbance.report()


if __name__ == "__main__":
    main()
