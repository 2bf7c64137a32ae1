"""Measures the longest pause that a busy client sees when its server is restarted, or killed and started again.

Each client writes random blocks, one at a time and with a flush every 256, and times every request. Before each
interruption fio dirties logdisk's tables and lengthens the log's tail, which a stop must save and a recovery replay.
The new server starts as soon as the old one has ended. A cell is the median and the worst pause in seconds, or "fails"
if the client got an error.

  libnbd       reconnects every 2 ms, so it shows the server's own time
  QEMU         QEMU's NBD client with reconnect-delay, inside qemu-nbd
  QEMU, held   the same, while the benchmark holds the listening socket as systemd would
  loop         a device from `logdisk-attach --method loop`, written with O_DSYNC
"""

import mmap
import os
import random
import socket
import statistics
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from urllib.parse import urlsplit

import nbd

from servers import GIB, MIB, RANDOM_WRITES, ROOT, Server, Table, make_parser, run, serving

BLOCK = 4096
DATA = random.randbytes(BLOCK)
WRITES_PER_FLUSH = 256
GIVE_UP_SECONDS = 30

# Writes a block at an offset, and then flushes if told to.
Write = Callable[[int, bool], None]
Client = Callable[[Server, str], AbstractContextManager[Write]]


def write_by(handle: nbd.NBD, offset: int, flush: bool) -> None:
    handle.pwrite(DATA, offset)
    if flush:
        handle.flush()


def connect(uri: str) -> nbd.NBD:
    deadline = time.monotonic() + GIVE_UP_SECONDS
    while True:
        try:
            handle = nbd.NBD()
            handle.connect_uri(uri)
            return handle
        except nbd.Error:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.002)


@contextmanager
def libnbd(_: Server, uri: str) -> Iterator[Write]:
    handle = connect(uri)

    def write(offset: int, flush: bool) -> None:
        nonlocal handle
        while True:
            with suppress(nbd.Error):
                return write_by(handle, offset, flush)
            del handle  # Plain nbdkit does not stop while a client stays.
            handle = connect(uri)

    yield write
    handle.shutdown()


@contextmanager
def qemu(server: Server, uri: str) -> Iterator[Write]:
    front = server.socket.with_name("qemu")
    export = urlsplit(uri).path[1:]
    options = f"driver=nbd,path={server.socket},export={export},reconnect-delay={GIVE_UP_SECONDS}"
    with subprocess.Popen(["qemu-nbd", "--socket", front, "--cache=writeback", "--image-opts", options]) as process:
        try:
            handle = connect(f"nbd+unix:///?socket={front}")
            yield lambda offset, flush: write_by(handle, offset, flush)
        finally:
            process.kill()
            front.unlink(missing_ok=True)


@contextmanager
def loop(server: Server, _: str) -> Iterator[Write]:
    scripts = ROOT / "client-scripts"
    device = run(scripts / "logdisk-attach", "--method", "loop", server.uri, stderr=subprocess.DEVNULL).strip()
    try:
        # Without O_DSYNC the writes would end in the cache under the loop device, and see no pause.
        with open(os.open(device, os.O_WRONLY | os.O_DIRECT | os.O_DSYNC), "wb", 0) as file:
            aligned = mmap.mmap(-1, BLOCK)
            aligned.write(DATA)

            def write(offset: int, _: bool) -> None:
                os.pwrite(file.fileno(), aligned, offset)

            yield write
    finally:
        run(scripts / "logdisk-detach", device)


def longest_pause(server: Server, write: Write, end_server: Callable[[], None]) -> float:
    """The longest request from just before the server ends until the new one has taken a flush."""
    busy, restarted = threading.Event(), threading.Event()

    def keep_writing() -> float:
        longest = 0.0
        try:
            while True:
                last_round = restarted.is_set()
                for count in range(1, WRITES_PER_FLUSH + 1):
                    start = time.monotonic()
                    write(random.randrange(server.size // BLOCK) * BLOCK, count == WRITES_PER_FLUSH)
                    longest = max(longest, time.monotonic() - start)
                    busy.set()
                if last_round:
                    return longest
        finally:
            busy.set()

    with ThreadPoolExecutor() as pool:
        writer = pool.submit(keep_writing)
        try:
            busy.wait()
            time.sleep(random.uniform(0.01, 0.05))
            end_server()
            server.start()
        finally:
            restarted.set()
        return writer.result()


def measure(server: Server, client: Client, end_server: Callable[[], None], rounds: int, dirty_bytes: int) -> str:
    connect(server.uri).shutdown()  # With a held socket, start() returns before the server is up.
    uri = server.logdisk("uri").strip() if server.kind == "logdisk" else server.uri
    pauses = []
    with client(server, uri) as write:
        for _ in range(rounds):
            if server.kind == "logdisk":
                server.fio(f"{RANDOM_WRITES} io_size={dirty_bytes}")
            try:
                pauses.append(longest_pause(server, write, end_server))
            except (nbd.Error, OSError):
                return "fails"
    return f"{statistics.median(pauses):.2f}, {max(pauses):.2f}"


@contextmanager
def holding_socket(server: Server) -> Iterator[None]:
    server.stop()
    server.socket.unlink()
    with socket.create_server(str(server.socket), family=socket.AF_UNIX) as server.held:
        server.start()
        yield
    server.held = None
    server.stop()
    server.start()


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--size-gib", type=int, default=2)
    parser.add_argument("--dirty-mib", type=int, default=48, help="random writes before each interruption")
    args = parser.parse_args()

    table = Table(["Client", "Restart", "Kill", "file: restart", "file: kill"])
    size = args.size_gib * GIB
    with serving("logdisk", args.folder, size) as ours, \
            serving("file", args.folder, size, written=False) as peer:
        for name, client, held in (("libnbd", libnbd, False), ("QEMU", qemu, False), ("QEMU, held", qemu, True),
                                   ("loop", loop, False)):
            cells = []
            for server in ours, peer:
                with holding_socket(server) if held else nullcontext():
                    cells += [measure(server, client, end, args.rounds, args.dirty_mib * MIB)
                              for end in (server.stop, server.kill)]
            table.row(name, *cells)


if __name__ == "__main__":
    main()
