"""Times `backup` and `check` of a served 2 GiB disk that was overwritten twice at random, on the capped volume.

Each starts on a restarted server. The backup's target is a file that the cap does not apply to.
"""

import time

from servers import CAP_BYTES, GIB, MIB, Table, make_parser, serving


def main() -> None:
    args = make_parser(__doc__).parse_args()
    table = Table(["Command", "MiB/s of the disk's data", "Share of the cap"])
    with serving("logdisk", args.folder, 2 * GIB) as server:
        server.age()
        for command, *words in ["check"], ["backup", str(server.image.with_name("target"))]:
            server.stop()
            server.start()
            with server.capped():
                start = time.monotonic()
                server.logdisk(command, *words)
                speed = server.size / (time.monotonic() - start)
            table.row(command, speed / MIB, speed / CAP_BYTES)


if __name__ == "__main__":
    main()
