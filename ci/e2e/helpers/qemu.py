"""Runs QEMU by the commands in docs/operations.md, and reaches its drive without the cost of a guest."""

import json
import re
import shlex
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from helpers.harness import LOGDISK, ROOT, run, wait_until
from helpers.host import loop_device, mounted

# The processor never starts. share-rw lets the test write to the drive beside the guest's device.
NO_GUEST = "-S -nodefaults -display none -m 16 -qmp stdio -global virtio-blk-device.share-rw=on"


def documented_commands(image: Path, machine: str) -> str:
    """The shell commands that the section "QEMU" opens with, for this image and with `machine` for their dots."""
    [commands] = re.findall(r"^## QEMU\n\n```sh\n(.*?)```", (ROOT / "docs/operations.md").read_text(), re.M | re.S)
    for old, new in (("qemu-system-x86_64 ...", f"exec qemu-system-x86_64 {machine}"),
                     ("logdisk uri /var/lib/logdisk/data.img", shlex.join([str(LOGDISK), "uri", str(image)]))):
        assert old in commands
        commands = commands.replace(old, new)
    return str(commands)


class Qemu:
    """One QEMU process, and its monitor."""

    def __init__(self, commands: str) -> None:
        self._process = subprocess.Popen(["sh", "-c", commands], stdin=subprocess.PIPE, stdout=subprocess.PIPE,
                                         text=True)

    def ask(self, command: str, **arguments: object) -> Any:
        assert self._process.stdin and self._process.stdout
        print(json.dumps({"execute": command, "arguments": arguments}), file=self._process.stdin, flush=True)
        for message in map(json.loads, self._process.stdout):
            assert "error" not in message, message
            if "return" in message:
                return message["return"]
        raise AssertionError("QEMU has ended")

    def kill(self) -> None:
        self._process.kill()
        self._process.wait()


@contextmanager
def nbd_file(socket: Path, folder: Path) -> Iterator[Path]:
    """A file that stands for the export "drive" of that socket."""
    folder.mkdir()
    ready = folder.with_suffix(".ready")
    uri = f"nbd+unix:///drive?socket={socket}"
    with subprocess.Popen(["nbdfuse", "--connections", "1", "--pidfile", ready, folder, uri]) as process:
        try:
            wait_until(ready.exists, "nbdfuse")
            yield folder / "nbd"
        finally:
            run("umount", "--lazy", "--no-canonicalize", folder, check=False)
            process.kill()


@contextmanager
def mounted_through_qemu(commands: str, folder: Path) -> Iterator[tuple[Qemu, Path]]:
    """Mounts the drive's file system below `folder`, and gives the mount point too.

    The way leads through a loop device, nbdfuse and QEMU's own NBD server, and nothing on it caches. QEMU 7.2's FUSE
    export would be shorter, but it mixes up the data of concurrent writes.
    """
    folder.mkdir()
    socket = folder / "socket"
    qemu = Qemu(commands)
    try:
        qemu.ask("qmp_capabilities")
        [drive] = qemu.ask("query-block")
        qemu.ask("nbd-server-start", addr={"type": "unix", "data": {"path": str(socket)}})
        qemu.ask("block-export-add", type="nbd", id="drive", name="drive", writable=True,
                 **{"node-name": drive["inserted"]["node-name"]})
        with (nbd_file(socket, folder / "fuse") as file,
              loop_device(file, "--direct-io=on", "--sector-size", 4096) as device,
              mounted(folder / "mount", device) as point):
            try:
                yield qemu, point
            except BaseException:
                qemu.kill()  # Otherwise the unmount could wait for a server that has gone.
                raise
    finally:
        qemu.kill()
    shutil.rmtree(folder)
