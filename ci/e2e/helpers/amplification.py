"""Measures how many bytes reach the store for each that a client writes."""

from collections.abc import Sequence
from pathlib import Path

from helpers.disks import create
from helpers.harness import GIB, MIB, Argument, Server, run
from helpers.host import written_bytes

LOADS = {"uniform": "random", "hot": "zoned:90/10:10/90", "zipf": "zipf:0.99"}


def fio(server: Server, *options: str) -> None:
    run("fio", "--name=load", "--ioengine=nbd", f"--uri={server.uri}", "--thread", "--end_fsync=1", *options,
        timeout=1200)


def write_in_order(server: Server, size: int) -> None:
    fio(server, "--rw=write", "--bs=1M", "--iodepth=4", f"--size={size}")


def overwrite(server: Server, size: int, amount: int, load: str = "uniform", seed: int = 1,
              flush_every: int = 256) -> None:
    """Writes `amount` bytes in 4 KiB pieces. With `flush_every` zero, it flushes only at the end."""
    fio(server, "--rw=randwrite", "--bs=4k", "--iodepth=32", "--norandommap", f"--fsync={flush_every}",
        f"--size={size}", f"--io_size={amount}", f"--random_distribution={LOADS[load]}", f"--randseed={seed}",
        "--randrepeat=0")


def measure(folder: Path, load: str, fill: float | None = None, parameters: Sequence[Argument] = (),
            size: int = GIB, flush_every: int = 256) -> tuple[float, float]:
    """Fills a disk and overwrites it three times. Returns the last time's amplification by the kernel and by `status`.

    `load` is a key of LOADS. `fill` is the disk's share of the store, like 0.9; None is the default geometry.
    """
    store = [] if fill is None else ["--store-size", int(size / fill) // MIB * MIB]
    server = Server(create(folder, size, *store, name="amplification.img"), *parameters)
    try:
        write_in_order(server.start(), size)
        overwrite(server, size, 2 * size, load, seed=1, flush_every=flush_every)
        before, kernel_before = server.status()["writes"], written_bytes(server.pid)
        overwrite(server, size, size, load, seed=2, flush_every=flush_every)
        after, kernel_after = server.status()["writes"], written_bytes(server.pid)
    finally:
        server.kill()
        server.image.unlink()
    client = after["client_bytes"] - before["client_bytes"]
    return (kernel_after - kernel_before) / client, (after["total_bytes"] - before["total_bytes"]) / client
