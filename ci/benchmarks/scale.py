"""Measures peak memory, and the time from restart to the first read after kill -9 under random writes."""

import random
import subprocess
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import nbd

from servers import GIB, RANDOM_WRITES, Server, Table, make_parser, serving


def read_once(server: Server, export: str = "") -> None:
    handle = nbd.NBD()
    handle.set_export_name(export)
    handle.connect_unix(str(server.socket))
    handle.pread(4096, server.size // 2)
    handle.shutdown()


def peak_mib(server: Server) -> float:
    return server.counter("status", "VmHWM") / 1024


def crash_and_restart(server: Server, load_seconds: float, options: str = "",
                      exports: Sequence[str] = ("",)) -> tuple[float, float]:
    """Returns the killed server's peak memory and the seconds until the next one has answered."""
    with ThreadPoolExecutor() as pool:
        load = pool.submit(server.fio, f"{RANDOM_WRITES} numjobs=2 time_based runtime=600 {options}", exports)
        time.sleep(load_seconds)
        peak = peak_mib(server)
        server.kill()
        with suppress(subprocess.CalledProcessError, ValueError):
            load.result()
    server.evict()
    start = time.monotonic()
    server.start()
    read_once(server, exports[0])
    return peak, time.monotonic() - start


def report_crashes(table: Table, label: str, server: Server, kills: int) -> None:
    # The kills fall at random places in the cycle of checkpoints.
    peaks, delays = zip(*(crash_and_restart(server, random.uniform(3, 12)) for _ in range(kills)))
    table.row(f"{label}, worst of {kills} kills", max(delays), max(*peaks, peak_mib(server)))


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--kills", type=int, default=5)
    args = parser.parse_args()

    table = Table(["Disk", "First read, s", "Peak memory, MiB"])
    start = time.monotonic()
    with serving("logdisk", args.folder, 12 << 40, written=False) as server:
        read_once(server)
        table.row("12 TiB, empty, creation included", time.monotonic() - start, peak_mib(server))
    for gib in 2, 20:
        with serving("logdisk", args.folder, gib * GIB) as server:
            server.fio("rw=randread bs=256k iodepth=4 io_size=1G")  # Fills the cache with data.
            report_crashes(table, f"{gib} GiB, full", server, args.kills)


if __name__ == "__main__":
    main()
