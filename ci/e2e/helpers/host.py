"""Loop devices, small file systems, other users and terminals, each made for one test."""

import os
import pty
import shutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from helpers.harness import COMMAND_SECONDS, KIB, LOGDISK, MIB, PLUGIN, Argument, run

NOBODY = 65534


def sparse_file(path: Path, size: int) -> Path:
    with path.open("wb") as file:
        file.truncate(size)
    return path


def host_bytes(path: Path) -> int:
    return path.stat().st_blocks * 512


@contextmanager
def loop_device(backing: Path, *options: Argument) -> Iterator[Path]:
    device = run("losetup", "--find", "--show", *options, backing).stdout.strip()
    try:
        yield Path(device)
    finally:
        run("losetup", "--detach", device)


@contextmanager
def partitioned(backing: Path, count: int) -> Iterator[list[Path]]:
    """A loop device, then its partitions. They are equal parts of all but the first MiB, and are in no table."""
    sectors = (backing.stat().st_size // MIB - 1) // count * MIB // 512
    with loop_device(backing, "--partscan") as disk:
        for index in range(count):
            run("addpart", disk, index + 1, MIB // 512 + index * sectors, sectors)
        yield [disk, *(Path(f"{disk}p{index + 1}") for index in range(count))]


@contextmanager
def holding(path: Path, statement: str, prefix: Sequence[Argument] = ()) -> Iterator[int]:
    """Gives the id of a process that has run a Python statement, and keeps whatever it did to `path`."""
    script = f"import fcntl, mmap, os, sys; path = sys.argv[1]; {statement}; print(flush=True); sys.stdin.read()"
    command = [*map(str, prefix), sys.executable, "-c", script, str(path)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert process.stdout and process.stdout.readline() == b"\n"
        yield process.pid


@contextmanager
def mounted(point: Path, *source: Argument) -> Iterator[Path]:
    point.mkdir()
    run("mount", *source, point)
    try:
        yield point
    finally:
        run("umount", "--lazy", point)  # A server may still have a file open there.


def as_user(user: int) -> list[Argument]:
    return ["setpriv", f"--reuid={user}", f"--regid={user}", "--clear-groups"]


def hand_over(folder: Path, user: int) -> Path:
    """Gives `folder` to `user`, with a copy of the command, since the build may be out of their reach."""
    for program in (LOGDISK, PLUGIN):
        shutil.copy(program, folder)
    os.chown(folder, user, user)
    folder.chmod(0o755)
    return folder / LOGDISK.name


def on_terminal(*args: Argument, typed: str = "") -> tuple[int, str]:
    """Runs logdisk on a pseudo-terminal. Returns its exit status and what it showed."""
    ours, theirs = pty.openpty()
    with os.fdopen(ours, "r+b", buffering=0) as terminal:
        terminal.write(typed.encode())
        process = subprocess.Popen([LOGDISK, *map(str, args)], stdin=theirs, stdout=theirs, stderr=theirs)
        os.close(theirs)
        shown = b""
        try:
            while chunk := terminal.read(4 * KIB):
                shown += chunk
        except OSError:
            pass  # This is how a terminal reports its end.
        return process.wait(COMMAND_SECONDS), shown.decode()


def _proc_number(path: Path, key: str) -> int:
    return next(int(line.split()[1]) for line in path.read_text().splitlines() if line.startswith(f"{key}:"))


def written_bytes(pid: int) -> int:
    """What the kernel says that the process has sent to storage."""
    return _proc_number(Path(f"/proc/{pid}/io"), "write_bytes")


def read_calls(pid: int) -> int:
    return _proc_number(Path(f"/proc/{pid}/io"), "syscr")


def peak_memory(pid: int) -> int:
    return _proc_number(Path(f"/proc/{pid}/status"), "VmHWM") * KIB


def context_switches(pid: int) -> int:
    """Of the process's own threads. Each worker that the kernel adds for io_uring wakes every 5 s for good."""
    total = 0
    for thread in Path(f"/proc/{pid}/task").iterdir():
        status = thread / "status"
        with suppress(FileNotFoundError, ProcessLookupError):  # The thread has just ended.
            if not (thread / "comm").read_text().startswith("iou-"):
                total += sum(_proc_number(status, f"{kind}_ctxt_switches") for kind in ("voluntary", "nonvoluntary"))
    return total
