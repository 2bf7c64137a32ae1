"""Runs the built logdisk command and servers the way a user would."""

import json
import os
import select
import shlex
import shutil
import signal
import subprocess
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from socket import socket as Socket
from typing import Any
from urllib.parse import quote

import nbd

ROOT = Path(__file__).resolve().parents[3]
BUILD = (ROOT / os.environ.get("LOGDISK_BUILD", "build")).resolve()
LOGDISK = BUILD / "logdisk"
PLUGIN = BUILD / "nbdkit-logdisk-plugin.so"
PREVIOUS_LOGDISK = ROOT / "build-previous" / "logdisk"  # From `ci/build previous`.
SCRIPTS = ROOT / "client-scripts"

KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30

# These bound a hang. They are not assertions of speed.
COMMAND_SECONDS = 300
WAIT_SECONDS = 60

# Moves standard input to the first descriptor of socket activation.
PASS_SOCKET = ("sh", "-c", 'LISTEN_PID=$$ LISTEN_FDS=1 exec "$@" 3<&0 </dev/null', "sh")

Argument = str | int | Path


def run(*args: Argument, check: bool = True, **options: Any) -> "subprocess.CompletedProcess[str]":
    """Run a command and capture its text. With check, a failure raises with all it printed."""
    command = [str(arg) for arg in args]
    options.setdefault("timeout", COMMAND_SECONDS)
    if "input" not in options:
        options.setdefault("stdin", subprocess.DEVNULL)
    result = subprocess.run(command, capture_output=True, text=True, errors="replace", **options)
    if check and result.returncode != 0:
        raise AssertionError(f"{shlex.join(command)} exited with {result.returncode}\n{result.stdout}{result.stderr}")
    return result


def logdisk(*args: Argument, check: bool = True, **options: Any) -> "subprocess.CompletedProcess[str]":
    return run(LOGDISK, *args, check=check, **options)


def wait_until(condition: Callable[[], object], what: str, seconds: float = WAIT_SECONDS) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise AssertionError(f"waited {seconds} s for {what}")
        time.sleep(0.02)


def connect(uri: str, export: str = "", meta_contexts: Sequence[str] = ()) -> nbd.NBD:
    """Connect to a URI that names no export itself."""
    scheme, rest = uri.split("://", 1)
    address, mark, query = rest.partition("?")
    handle = nbd.NBD()
    handle.set_uri_allow_local_file(True)
    for context in meta_contexts:
        handle.add_meta_context(context)
    handle.connect_uri(f"{scheme}://{address.rstrip('/')}/{quote(export)}{mark}{query}")
    return handle


def filter_of(name: str) -> str:
    """A filter's name or, for the nbdkit of ci/fetch-nbdkit, its path."""
    own = Path(shutil.which("nbdkit") or "nbdkit").with_name("filters") / f"nbdkit-{name}-filter.so"
    return str(own) if own.exists() else name


class Server:
    """One server process for one image. It can be started again after stop() or kill().

    args     follow the image on the command line: options, or key=value parameters
    nbdkit   run plain `nbdkit PLUGIN IMAGE` instead of `logdisk serve IMAGE`
    filters  nbdkit filters, outermost first
    listen   HOST:PORT, instead of a Unix socket beside the image
    held     a listening socket to pass as systemd does, so that clients wait there during a restart
    prefix   a command that execs the server, such as `nsenter ...` or `prlimit ...`
    command  another logdisk executable than the built one
    """

    def __init__(self, image: Path, *args: Argument, nbdkit: bool = False, filters: Sequence[str] = (),
                 listen: str | None = None, socket: Path | None = None, prefix: Sequence[Argument] = (),
                 command: Path = LOGDISK, env: dict[str, str] | None = None, cwd: Path | None = None,
                 held: Socket | None = None) -> None:
        self.image = image
        self.socket = socket or Path(f"{image}.sock")
        self.uri = ""
        self._args = args
        self._nbdkit = nbdkit
        self._filters = [f"--filter={filter_of(name)}" for name in filters]
        self._listen = listen
        self._prefix = (*PASS_SOCKET, *prefix) if held else prefix
        self._stdin = held.fileno() if held else subprocess.DEVNULL
        self._command = command
        self._env = {**os.environ, **(env or {})}
        self._cwd = cwd
        self._log = Path(f"{self.socket}.log")
        self._pidfile = Path(f"{self.socket}.pid")
        self._process: subprocess.Popen[bytes] | None = None

    @property
    def pid(self) -> int:
        assert self._process, "the server was never started"
        return self._process.pid

    @property
    def running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    def log(self) -> str:
        """What every run of this server has printed on stderr."""
        return self._log.read_text(errors="replace") if self._log.exists() else ""

    def start(self) -> "Server":
        """Return once the server accepts clients."""
        assert not self.running, "the server is already running"
        try:
            self.uri = self._start_nbdkit() if self._nbdkit else self._start_serve()
        except BaseException:
            self.kill()
            raise
        return self

    def connect(self, export: str = "", meta_contexts: Sequence[str] = ()) -> nbd.NBD:
        return connect(self.uri, export, meta_contexts)

    def status(self) -> Any:
        return json.loads(run(self._command, "status", self.image, "--json").stdout)

    def kill(self) -> None:
        """kill -9. Does nothing if the server is not running."""
        if self._process:
            self._process.kill()
            self._process.wait()

    def staging_files(self) -> list[Path]:
        """The files in shared memory in which servers of this image stage their writes."""
        if str(self.image).startswith("rbd:"):
            return list(Path(self._env["LOGDISK_STAGING"]).glob("logdisk-rbd-*"))
        status = self.image.stat()
        store = f"device-{status.st_rdev:x}" if status.st_rdev else f"file-{status.st_dev:x}-{status.st_ino:x}"
        return list(Path(self._env.get("LOGDISK_STAGING", "/dev/shm")).glob(f"logdisk-{store}-*"))

    def cut_power(self) -> None:
        """kill -9, and lose what the server had staged in memory."""
        self.kill()
        for path in self.staging_files():
            path.unlink()

    def stop(self) -> None:
        """SIGTERM, and require a clean exit. Plain nbdkit waits for its clients, so disconnect first."""
        assert self._process and self.running, f"the server had already exited\n{self.log()}"
        self._process.send_signal(signal.SIGTERM)
        code = self.wait()
        assert code == 0, f"the server exited with {code}\n{self.log()}"

    def wait(self) -> int:
        """Wait for the server to end, and return its exit status."""
        assert self._process, "the server was never started"
        return self._process.wait(WAIT_SECONDS)

    def _spawn(self, command: Sequence[Argument], stdout: int) -> "subprocess.Popen[bytes]":
        with self._log.open("ab") as log:
            self._process = subprocess.Popen([str(arg) for arg in (*self._prefix, *command)], env=self._env,
                                             cwd=self._cwd, stdin=self._stdin, stdout=stdout, stderr=log)
        return self._process

    def _start_serve(self) -> str:
        where: list[Argument] = ["--listen", self._listen] if self._listen else ["--socket", self.socket]
        process = self._spawn([self._command, "serve", self.image, *where, *self._filters, *self._args],
                              subprocess.PIPE)
        assert process.stdout
        with process.stdout as output:
            ready = select.select([output], [], [], WAIT_SECONDS)[0]
            uri = output.readline().decode().strip() if ready else ""
        assert uri.startswith("nbd"), f"the server printed no URI\n{self.log()}"
        return uri

    def _start_nbdkit(self) -> str:
        where: list[Argument]
        if self._listen:
            host, port = self._listen.rsplit(":", 1)
            where, uri = ["--ipaddr", host.strip("[]"), "--port", port], f"nbd://{self._listen}"
        else:
            self.socket.unlink(missing_ok=True)
            where, uri = ["--unix", self.socket], f"nbd+unix:///?socket={quote(str(self.socket))}"
        self._pidfile.unlink(missing_ok=True)
        self._spawn(["nbdkit", "--foreground", "--pidfile", self._pidfile, *where, *self._filters, PLUGIN,
                     f"file={self.image}", *self._args], subprocess.DEVNULL)
        # nbdkit writes the pid file before the plugin's threads start, so a crash there shows at connect().
        wait_until(lambda: self._pidfile.exists() or not self.running, "nbdkit to listen")
        assert self.running, f"nbdkit exited\n{self.log()}"
        return uri
