"""A volume that answers each read and write after a millisecond, like network storage."""

import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from servers import run


def await_file(path: Path, maker: "subprocess.Popen[bytes]") -> None:
    while not path.exists():
        if maker.poll() is not None:
            raise SystemExit(f"{maker.args!r} did not start; the slow volume needs root, FUSE and a loop device")
        time.sleep(0.01)


@contextmanager
def slow_volume(parent: str, wanted: bool = True) -> Iterator[str]:
    """Yields a folder on ext4, on a loop device, on nbdfuse, on nbdkit's delay filter over 8 GiB of memory."""
    if not wanted:
        yield parent
        return
    with tempfile.TemporaryDirectory(prefix="ld-slow-", dir=parent) as private, ExitStack() as stack:
        socket, fuse, mount, ready = (Path(private, name) for name in ("socket", "fuse", "mount", "ready"))
        Path(private).chmod(0o711)
        fuse.mkdir()
        mount.mkdir()
        server = stack.enter_context(subprocess.Popen(
            ["nbdkit", "--foreground", "--exit-with-parent", "--threads", "32", "--unix", socket, "--filter=delay",
             "memory", "8G", "rdelay=1ms", "wdelay=1ms"]))
        stack.callback(server.terminate)
        await_file(socket, server)
        client = stack.enter_context(subprocess.Popen(
            ["nbdfuse", "-P", ready, "-C", "1", fuse / "disk", "--unix", socket]))
        stack.callback(run, "fusermount3", "-uz", fuse)
        await_file(ready, client)
        device = run("losetup", "--find", "--show", "--direct-io=on", "--sector-size=4096", fuse / "disk").strip()
        stack.callback(run, "losetup", "--detach", device)
        run("mkfs.ext4", "-q", "-E", "lazy_itable_init=0,lazy_journal_init=0", "-N", 64, device)
        run("mount", "-o", "discard", device, mount)
        # A killed server's rings keep its files open for a moment.
        stack.callback(run, "umount", "--lazy", mount)
        yield str(mount)
