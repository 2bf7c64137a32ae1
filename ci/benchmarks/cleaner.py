"""Measures how smooth steady writing is, and how well `compact` restores sequential reads, on a full 2 GiB disk."""

from statistics import median

from servers import GIB, SEQUENTIAL_READS, STEADY_WRITES, Server, Table, make_parser, serving


def cold_read(server: Server, rounds: int = 5) -> float:
    speeds = []
    for _ in range(rounds):
        server.evict()
        speeds.append(server.fio(SEQUENTIAL_READS)["MiB/s"])
    return median(speeds)


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--seconds", type=int, default=120)
    parser.add_argument("--parameter", action="append", default=[], help="KEY=VALUE for logdisk")
    args = parser.parse_args()

    table = Table(["Figure", "Value"])
    with serving("logdisk", args.folder, 2 * GIB, parameters=args.parameter) as server:
        fresh = cold_read(server)
        server.age()
        log = server.image.with_name("load")
        server.fio(f"{STEADY_WRITES} runtime={args.seconds} write_iops_log={log} log_avg_msec=1000")
        lines = log.with_name("load_iops.1.log").read_text().splitlines()
        seconds = [int(line.split(",")[1]) for line in lines if int(line.split(",")[2]) == 1]
        table.row("Median second, IOPS", median(seconds))
        table.row("Slowest second / median", min(seconds) / median(seconds))
        table.row("Sequential read, fresh, MiB/s", fresh)
        table.row("Aged / fresh", cold_read(server, 1) / fresh)
        server.logdisk("compact")
        table.row("Compacted / fresh", cold_read(server) / fresh)


if __name__ == "__main__":
    main()
