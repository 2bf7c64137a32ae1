"""Runs the client scripts, and looks at what they leave on the machine."""

import hashlib
import os
import shutil
import signal
import stat
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import quote

from helpers.harness import BUILD, SCRIPTS, WAIT_SECONDS, Argument, Server, run, wait_until

CHECKERS = {"ext4": ("e2fsck", "-fn"), "xfs": ("xfs_repair", "-n"), "btrfs": ("btrfs", "check", "--readonly")}

# The smallest disk that each is content with.
DISK_SIZES = {"ext4": "64M", "xfs": "304M", "btrfs": "256M"}


class Client:
    """The scripts, with their records in a folder of their own. `prefix` can change the user."""

    def __init__(self, folder: Path, scripts: Path = SCRIPTS, prefix: Sequence[Argument] = ()) -> None:
        self.folder = folder
        self.records = folder / "records"
        self.env = {**os.environ, "LOGDISK_CLIENT_STATE": str(self.records), "LOGDISK_BUILD": str(BUILD)}
        self._scripts = scripts
        self._prefix = prefix

    def command(self, name: str, *args: Argument) -> list[str]:
        return [str(arg) for arg in (*self._prefix, self._scripts / f"logdisk-{name}", *args)]

    def __call__(self, name: str, *args: Argument, check: bool = True) -> "subprocess.CompletedProcess[str]":
        return run(*self.command(name, *args), check=check, env=self.env, cwd=self.folder)

    def refused(self, name: str, *args: Argument, status: int = 1) -> str:
        """Require the command to fail, and return its message."""
        result = self(name, *args, check=False)
        assert result.returncode == status, result.stderr
        return result.stderr

    def started(self, name: str, *args: Argument, **env: str) -> "subprocess.Popen[bytes]":
        """Start a command in a process group of its own, as a terminal's shell would."""
        return subprocess.Popen(self.command(name, *args), env={**self.env, **env}, cwd=self.folder,
                                start_new_session=True)

    def interrupted_at(self, tool: str, name: str, *args: Argument) -> int:
        """Press Ctrl-C at the worst moment: `tool` has done its work, but the command has not heard so."""
        wrapper = self.folder / "wrappers" / tool
        reached = wrapper.with_name("reached")
        wrapper.parent.mkdir()
        wrapper.write_text(f"""#!/bin/sh
            [ -e "{reached}" ] && exec {shutil.which(tool)} "$@"
            {shutil.which(tool)} "$@" >/dev/null
            touch "{reached}"
            exec sleep 600""")
        wrapper.chmod(0o755)
        with self.started(name, *args, PATH=f"{wrapper.parent}:{os.environ['PATH']}") as command:
            try:
                wait_until(reached.exists, f"the command to run {tool}")
            finally:
                os.killpg(command.pid, signal.SIGINT)
            return command.wait(WAIT_SECONDS)

    @contextmanager
    def attached(self, uri: str, *options: Argument) -> Iterator[Path]:
        device = Path(self("attach", *options, uri).stdout.strip())
        yield device
        self("detach", device)

    @contextmanager
    def mounted(self, uri: str, *options: Argument, name: str = "mount point é") -> Iterator[Path]:
        path = self.folder / name
        path.mkdir(exist_ok=True)
        self("mount", *options, uri, path)
        yield path
        self("umount", path)

    def leftovers(self) -> list[str]:
        """The records, mounts, loop devices and helper processes that belong to this client."""
        mark = str(self.folder)
        found = [str(record) for record in self.records.glob("*")]
        found += [line for line in Path("/proc/self/mounts").read_text().splitlines() if mark in line]
        found += [str(file) for file in Path("/sys/block").glob("loop*/loop/backing_file") if mark in _read(file)]
        found += [_read(process / "cmdline") for process in Path("/proc").glob("[0-9]*")
                  if f"LOGDISK_CLIENT_STATE={self.records}\0" in _read(process / "environ")]
        return found

    def release_all(self) -> None:
        """Clean up after a failed test."""
        for fact, name in ("mountpoint", "umount"), ("device", "detach"):
            for file in list(self.records.glob(f"*/{fact}")):
                self(name, file.read_text(), check=False)


def _read(file: Path) -> str:
    """Files in /proc and /sys can vanish at any time."""
    try:
        return file.read_text(errors="replace")
    except OSError:
        return ""


def format_with_features(client: Client, uri: str, features: str) -> None:
    """The bundled layout with some of its features changed, to compare with it."""
    with client.attached(uri) as device:
        run("mke2fs", "-t", "ext4", "-T", "default", "-O", features, device,
            env={**os.environ, "MKE2FS_CONFIG": str(SCRIPTS / "profiles/ext4.conf")})


def export_uri(server: Server, export: str) -> str:
    return f"nbd+unix:///{export}?socket={quote(str(server.socket))}"


def mounted_device(path: Path) -> str:
    return run("findmnt", "--noheadings", "--output", "SOURCE", "--mountpoint", path).stdout.strip()


def connected_nbd_devices() -> list[str]:
    return sorted(file.parent.name for file in Path("/sys/block").glob("nbd*/pid"))


def make_source_tree(path: Path) -> Path:
    """The client scripts, with links, unusual modes and names, and a file of many blocks added."""
    run("cp", "--recursive", SCRIPTS, path)
    (path / "résumé 1.bin").write_bytes(os.urandom(1_000_003))
    (path / "résumé 1.bin").chmod(0o640)
    (path / "empty").touch(0o400)
    (path / "private").mkdir(0o700)
    (path / "private/hard link").hardlink_to(path / "logdisk-mount")
    (path / "relative link").symlink_to("lib/uri.sh")
    (path / "long dangling link").symlink_to("nowhere/" * 20)
    return path


def describe_tree(root: Path) -> dict[str, tuple[str, int, str]]:
    """Each entry's mode, number of hard links, and contents."""
    tree = {}
    for path in root.rglob("*"):
        status = path.lstat()
        if stat.S_ISDIR(status.st_mode):
            links, contents = 0, ""  # file systems count a folder's links differently
        elif stat.S_ISLNK(status.st_mode):
            links, contents = status.st_nlink, os.readlink(path)
        else:
            links, contents = status.st_nlink, hashlib.sha256(path.read_bytes()).hexdigest()
        tree[str(path.relative_to(root))] = (stat.filemode(status.st_mode), links, contents)
    assert tree, f"{root} is empty"
    return tree
