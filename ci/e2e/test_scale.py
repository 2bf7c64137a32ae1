"""Huge disks, and maps that do not fit in memory."""

import random
from pathlib import Path

from helpers.amplification import fio, write_in_order
from helpers.disks import BLOCK, Serve, connected, create, noise, refusal, restart
from helpers.harness import GIB, MIB, Server, logdisk, run
from helpers.host import mounted, peak_memory

TIB = 1024 * GIB


def fio_processes(server: Server, jobs: int, *options: str) -> None:
    """Each job is a process, so that the server can tell their sockets apart and read early."""
    run("fio", "--name=load", "--ioengine=nbd", f"--uri={server.uri}", f"--numjobs={jobs}", "--randrepeat=0", *options)


def test_an_empty_twelve_tebibyte_disk_is_small(folder: Path, serve: Serve) -> None:
    logdisk("create", folder / "disk.img", "--size", "12T")
    server = serve(folder / "disk.img")
    with connected(server) as handle:
        handle.pwrite(b"end", 12 * TIB - 3)
        handle.flush()
    assert peak_memory(server.pid) < 128 * MIB
    restart(server, kill=True)
    assert server.connect().pread(4, 12 * TIB - 4) == b"\0end"
    logdisk("check", server.image)
    assert peak_memory(server.pid) < 128 * MIB


def test_the_largest_disk_and_beyond(folder: Path, serve: Serve) -> None:
    """On tmpfs, since ext4 has no files this large."""
    with mounted(folder / "roomy", "-t", "tmpfs", "-o", "size=1G", "none") as roomy:
        assert "to 128T" in refusal("create", roomy / "disk.img", "--size", 128 * TIB + 1)
        server = serve(create(roomy, "128T"), socket=folder / "nbd.sock")
        with connected(server) as handle:
            handle.pwrite(b"end", 128 * TIB - 3)
        restart(server)
        assert server.connect().pread(4, 128 * TIB - 4) == b"\0end"
        assert "to 128T" in refusal("resize", server.image, "--size", "129T")


def test_data_that_is_read_fills_the_cache_and_no_more(folder: Path, serve: Serve) -> None:
    cache = 32 * MIB
    server = serve(create(folder, "256M"), f"cache={cache}")
    data = noise(MIB)
    with connected(server) as handle:
        for offset in range(0, 256 * MIB, MIB):
            handle.pwrite(data, offset)
        handle.flush()
        assert all(handle.pread(MIB, offset) == data for offset in reversed(range(0, 256 * MIB, MIB)))
    assert 0.9 * cache < server.status()["cache_used_bytes"] <= cache
    assert peak_memory(server.pid) < cache + 64 * MIB


def test_large_reads_in_flight_do_not_grow_the_heap(folder: Path, serve: Serve) -> None:
    """Their buffers come and go between the small, lasting entries of the cache's index."""
    cache = 256 * MIB
    server = serve(create(folder, "1G"), f"cache={cache}")
    write_in_order(server, GIB)
    restart(server)
    fio_processes(server, 4, "--rw=randread", "--bs=256k", "--iodepth=4", "--size=1G")
    status = server.status()
    assert status["cache_used_bytes"] > 0.9 * cache and status["early_reads"] > 1000
    assert peak_memory(server.pid) < cache + 64 * MIB


def test_a_map_many_times_the_cache(folder: Path, serve: Serve) -> None:
    """One block in each mebibyte has a map page to itself, so the map takes 96 MiB."""
    cache = 4 * MIB
    server = serve(create(folder, "24G"), f"cache={cache}")
    rng = random.Random(0)
    offsets = [start + rng.randrange(MIB // BLOCK) * BLOCK for start in range(0, 24 * GIB, MIB)]
    rng.shuffle(offsets)
    filler = noise(BLOCK - 8)
    with connected(server) as handle:
        for offset in offsets:
            handle.pwrite(offset.to_bytes(8) + filler, offset)
        handle.flush()
    assert peak_memory(server.pid) < cache + 64 * MIB
    restart(server, kill=True)
    with connected(server) as handle:
        assert [offset for offset in offsets if handle.pread(8, offset) != offset.to_bytes(8)] == []
    logdisk("check", server.image)
    assert peak_memory(server.pid) < cache + 64 * MIB


def test_map_pages_fill_the_cache_and_no_more(folder: Path, serve: Serve) -> None:
    """A page takes more memory than its block, which shows only in a large cache."""
    cache = GIB
    server = serve(create(folder, "1T", "--store-size", "8G"), f"cache={cache}", "parallel=off")
    fio(server, "--rw=write:1020k", "--bs=4k", "--iodepth=32", "--size=300G", "--io_size=1200M")
    assert 0.9 * cache < peak_memory(server.pid) < cache + 40 * MIB


def test_requests_of_mixed_sizes_leave_no_memory_in_their_threads(folder: Path, serve: Serve) -> None:
    cache, clients = 64 * MIB, 32
    server = serve(create(folder, "1G"), f"cache={cache}", "parallel=off")
    write_in_order(server, GIB)
    fio_processes(server, clients, "--rw=randrw", "--bsrange=512-4M", "--iodepth=16", "--size=1G", "--io_size=160M")
    assert peak_memory(server.pid) < cache + 80 * MIB + clients * 10 * MIB
