"""Compares a disk with 1,000 snapshots and one with none, at the same fill.

Both are 2 GiB. The snapshots each keep a few old blocks from all over the disk, until what is kept fills 80% of
the store; the other disk's store is smaller, so that it is as full. The load then goes to the last quarter of the
disk, which the newest snapshot no longer shares, since anything else would change the fill as it ran.
"""

import random
from statistics import median

import nbd

from scale import crash_and_restart
from servers import GIB, MIB, RANDOM_WRITES, Server, Table, make_parser, serving

SIZE, SNAPSHOTS, BLOCKS_EACH = 2 * GIB, 1000, 64
LOADED = SIZE // 4
REGION = f"offset={SIZE - LOADED} size={LOADED}"
LOADS = {"Random writes": f"{RANDOM_WRITES} {REGION}", "Random reads": "rw=randread bs=4k iodepth=8 numjobs=4"}


def scatter(server: Server, with_snapshots: bool) -> None:
    chooser = random.Random(1)
    handle = nbd.NBD()
    handle.connect_uri(server.uri)
    for number in range(SNAPSHOTS):
        if with_snapshots:
            server.logdisk("snapshot create", number)
        for _ in range(BLOCKS_EACH):
            handle.pwrite(chooser.randbytes(4096), chooser.randrange((SIZE - LOADED) // 4096) * 4096)
    handle.shutdown()
    server.fio(f"rw=write bs=1M {REGION}")
    server.age(1, REGION)


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    args = parser.parse_args()

    kept = SIZE + LOADED + SNAPSHOTS * BLOCKS_EACH * 4096
    with serving("logdisk", args.folder, SIZE, 0.8) as plain, \
            serving("logdisk", args.folder, SIZE, 0.8 * SIZE / kept) as pinned:
        scatter(plain, False)
        scatter(pinned, True)
        table = Table(["Load, IOPS", "No snapshots", "1,000 snapshots", "Ratio"])
        for name, options in LOADS.items():
            speeds: dict[Server, list[float]] = {plain: [], pinned: []}
            for server in [plain, pinned] * args.rounds:
                server.evict()
                speeds[server].append(server.fio(f"{options} time_based runtime=2")["IOPS"])
            without, with_all = median(speeds[plain]), median(speeds[pinned])
            table.row(name, without, with_all, with_all / without)

        peak, delay = crash_and_restart(pinned, 3, REGION)
        print(f"\nAfter kill -9, the first read took {delay:.2f} s. Peak memory was {peak:.0f} MiB.")
        before = pinned.status()["space"]["pinned_bytes"]
        for number in reversed(range(SNAPSHOTS)):
            pinned.logdisk("snapshot delete", number)
        after = pinned.status()["space"]["pinned_bytes"]
        print(f"Deleting them took pinned space from {before // MIB} MiB to {after // MIB} MiB.")


if __name__ == "__main__":
    main()
