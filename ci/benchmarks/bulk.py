"""Times `backup` and `check` of a served 2 GiB disk that was overwritten twice at random, on the capped volume.

Each starts on a restarted server. The backup's target is a file that the cap does not apply to. `reading` is the part
of the backup until the server has read all that it will; the rest is the time that the target takes to sync.
"""

import time
from concurrent.futures import ThreadPoolExecutor, wait

from servers import CAP_BYTES, GIB, MIB, Server, Table, make_parser, serving


def time_command(server: Server, command: str, *words: str) -> tuple[float, float]:
    """The seconds until the server's last large read, and until the command ends."""
    server.stop()
    server.start()
    with server.capped(), ThreadPoolExecutor() as pool:
        start = last_read = time.monotonic()
        running = pool.submit(server.logdisk, command, *words)
        read = 0
        while not wait([running], timeout=0.05).done:
            if (now_read := server.counter("io", "read_bytes")) > read + MIB:
                read, last_read = now_read, time.monotonic()
        running.result()
        return last_read - start, time.monotonic() - start


def main() -> None:
    args = make_parser(__doc__).parse_args()
    with serving("logdisk", args.folder, 2 * GIB) as server:
        server.age()
        _, check = time_command(server, "check")
        reading, backup = time_command(server, "backup", str(server.image.with_name("target")))
    table = Table(["Command", "MiB/s of the disk's data", "Share of the cap"])
    for name, seconds in ("check", check), ("backup, reading", reading), ("backup, with the target's sync", backup):
        table.row(name, server.size / seconds / MIB, server.size / seconds / CAP_BYTES)


if __name__ == "__main__":
    main()
