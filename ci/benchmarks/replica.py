"""What a replica costs, how far it lags, and how fast it comes back. All replicas are encrypted.

steady   `steady` of compare.py, in turn without a replica and with one in a folder on the same volume. fio repeats its
         buffers, so its data compresses well. The second row has data that does not compress at all.
size     a 1 GiB disk of half-compressible data is overwritten ten times at random, with replica-keep=0. The folder is
         compared with a new replica of the same disk.
gateway  a full 4 GiB disk with its replica in Ceph's gateway on this machine: 10 MiB/s of random writes that do not
         compress, and then restores. The lazy one is timed from the command's start to the answer of a first read.
"""

import argparse
import os
import subprocess
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from statistics import median

import disturbance
import nbd
import rbd
from servers import (BUILD, GIB, MIB, ROOT, SEQUENTIAL_WRITES, STEADY_WRITES, Server, Table, make_parser, run, serving,
                     wait_for_socket)

INTERVAL = 10
NOISE = "refill_buffers"
HALF_NOISE = "refill_buffers buffer_compress_percentage=50"


@contextmanager
def scratch(args: argparse.Namespace) -> Iterator[tuple[Path, str]]:
    """A folder that has the file `key`, and the parameter for that."""
    with tempfile.TemporaryDirectory(prefix="ld-", dir=args.folder) as folder:
        (Path(folder) / "key").write_text(os.urandom(16).hex())
        yield Path(folder), f"replica-key={folder}/key"


def folder_bytes(path: Path) -> int:
    found = subprocess.run(["du", "--bytes", "--summarize", path], capture_output=True, text=True, check=False)
    return int(found.stdout.split()[0])


def await_quiet(server: Server) -> None:
    server.logdisk("replica sync")
    requests = -1
    while requests != (requests := server.status()["replica"]["requests"]):
        time.sleep(3)


def steady_speed(args: argparse.Namespace, data: str, replicated: bool) -> tuple[float, float]:
    """IOPS, and the MiB/s that the replica was sent meanwhile."""
    with scratch(args) as (folder, key), serving("logdisk", args.folder, 2 * GIB) as server:
        server.age(options=data)
        if replicated:
            server.stop()
            server.start(f"replica={folder}/replica", key)
            server.logdisk("replica sync")

        def sent() -> int:
            return int(server.status()["replica"]["sent_bytes"]) if replicated else 0

        def measure() -> tuple[float, float]:
            before, start = sent(), time.monotonic()
            iops = server.fio(f"{STEADY_WRITES} runtime={args.seconds} {data}")["IOPS"]
            return iops, (sent() - before) / MIB / (time.monotonic() - start)

        return disturbance.least_disturbed(measure)


def steady(args: argparse.Namespace) -> None:
    table = Table(["Data", "IOPS alone", "IOPS with a replica", "Ratio", "Sent, MiB/s"])
    for name, data in ("fio's own", ""), ("noise", NOISE):
        rounds = [[steady_speed(args, data, replicated) for replicated in (False, True)] for _ in range(args.rounds)]
        alone, replicated = (median(each[i][0] for each in rounds) for i in (0, 1))
        table.row(name, alone, replicated, f"**{replicated / alone:.2f}**", median(each[1][1] for each in rounds))
    disturbance.report()


def size(args: argparse.Namespace) -> None:
    with scratch(args) as (folder, key), serving("logdisk", args.folder, GIB, written=False) as server:
        server.stop()
        server.start(f"replica={folder}/aged", key, "replica-keep=0")
        server.fio(f"{SEQUENTIAL_WRITES} {HALF_NOISE} buffer_compress_chunk=4k")
        settled = []
        for _ in range(10):
            server.age(1, HALF_NOISE)
            await_quiet(server)
            settled.append(folder_bytes(folder / "aged"))
        server.stop()
        server.start(f"replica={folder}/new", key)
        server.logdisk("replica sync")
        live = folder_bytes(folder / "new")
    Table(["New replica, MiB", "After ten overwrites", "Ratio", "Most after any one"]).row(
        live / MIB, settled[-1] / MIB, f"**{settled[-1] / live:.2f}**", max(settled) / live)


@contextmanager
def running_gateway(folder: Path) -> Iterator[None]:
    with rbd.cluster(folder):
        run(ROOT / "ci/ceph/cluster", "start-gateway", folder)
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            del os.environ[name]
        os.environ.update(line.partition("=")[::2] for line in (folder / "gateway.env").read_text().split())
        yield


def watch_lag(server: Server, seconds: int) -> list[float]:
    """The worst lag, the requests in an interval, and how many the target allows."""
    before, lag = server.status(), 0.0
    with ThreadPoolExecutor() as pool:
        load = pool.submit(server.fio, f"rw=randwrite bs=4k rate=10M norandommap time_based runtime={seconds} {NOISE}")
        while not load.done():
            lag = max(lag, server.status()["replica"]["lag_seconds"])
            time.sleep(0.2)
        load.result()
    server.logdisk("replica sync")
    after = server.status()
    intervals = seconds / INTERVAL
    written = after["writes"]["client_bytes"] - before["writes"]["client_bytes"]
    return [lag, (after["replica"]["requests"] - before["replica"]["requests"]) / intervals,
            3 + written / (4 * MIB) / intervals]


def time_restore(url: str, folder: Path, lazy: bool) -> list[float]:
    """The seconds until a first read, and until the disk is whole."""
    image, socket = folder / "restored", folder / "restored.socket"
    start = time.monotonic()
    run(BUILD / "logdisk", "restore", url, image, "--key", folder / "key", *(["--lazy"] if lazy else []))
    with subprocess.Popen([BUILD / "logdisk", "serve", image, "--socket", socket], stdout=subprocess.DEVNULL) as server:
        try:
            wait_for_socket(socket, server)
            disk = nbd.NBD()
            disk.connect_unix(str(socket))
            disk.pread(4096, 3 * GIB)
            first = time.monotonic() - start
            while '"base": null' not in run(BUILD / "logdisk", "status", image, "--json"):
                time.sleep(0.5)
            return [first, time.monotonic() - start]
        finally:
            server.kill()
            image.unlink()
            socket.unlink(missing_ok=True)


def gateway(args: argparse.Namespace) -> None:
    url = "s3://test/disk"
    with scratch(args) as (folder, key), running_gateway(folder / "ceph"):
        with serving("logdisk", args.folder, 4 * GIB, written=False) as server:
            server.fio(f"{SEQUENTIAL_WRITES} {NOISE}")
            server.stop()
            server.start(f"replica={url}", key)
            server.logdisk("replica sync")
            figures = watch_lag(server, args.lag_seconds)
        Table(["Worst lag, s", "Requests an interval", "Target"]).row(*figures)
        print()
        table = Table(["Restore", "First read, s", "Whole, s"])
        for lazy in True, False:
            table.row("lazy" if lazy else "plain", *time_restore(url, folder, lazy))


def main() -> None:
    parts = {"steady": steady, "size": size, "gateway": gateway}
    parser = make_parser(__doc__)
    parser.add_argument("--only", default=",".join(parts))
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seconds", type=int, default=30, help="of each run of `steady`")
    parser.add_argument("--lag-seconds", type=int, default=600)
    args = parser.parse_args()
    for name in args.only.split(","):
        parts[name](args)
        print()


if __name__ == "__main__":
    main()
