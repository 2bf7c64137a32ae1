"""What stops a server, what does not, and what it says about it."""

import os
import re
import signal
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import nbd
import pytest

from helpers.disks import BLOCK, Serve, assert_same, connected, contents, create_small, noise, put
from helpers.harness import LOGDISK, MIB, PLUGIN, WAIT_SECONDS, Argument, Server, connect, run, wait_until
from helpers.host import mounted

CLEAN = "logdisk: stopped cleanly; every acknowledged write is stored\n"


@pytest.fixture
def faulty(folder: Path, shim: Path) -> dict[str, str]:
    """The environment of a server whose I/O all goes through faulty_io.c."""
    (folder / "no-uring").touch()
    return {"LD_PRELOAD": str(shim), "FAULTY_IO": str(folder)}


def wait_for_fault(fault: Path) -> None:
    wait_until(lambda: fault.stat().st_size > 0, f"{fault.name} to strike")


@contextmanager
def started(*command: Argument, env: dict[str, str] | None = None) -> Iterator["subprocess.Popen[str]"]:
    """Runs a command in a process group of its own, and kills what is left of that."""
    with subprocess.Popen(list(map(str, command)), env={**os.environ, **(env or {})}, text=True, start_new_session=True,
                          stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            yield process
        finally:
            run("sh", "-c", f"kill -KILL -{process.pid}", check=False)


@pytest.mark.parametrize("name", ["SIGTERM", "SIGINT", "SIGHUP", "SIGUSR1"])
def test_a_stop_is_logged_with_its_signal_and_sender(server: Server, name: str) -> None:
    os.kill(server.pid, signal.Signals[name])
    assert server.wait() == 0
    program = Path("/proc/self/comm").read_text().strip()
    assert server.log() == f"logdisk: stopping on {name} from process {os.getpid()} ({program})\n{CLEAN}"


@pytest.mark.parametrize("options, cause", [
    (["--run", "true"], "the command of --run has ended"),
    (["--filter=exitlast", "--run", 'nbdinfo --size "$uri"; until grep -q cleanly log; do sleep 0.02; done'],
     "nbdkit's own decision"),
])
def test_a_stop_by_nbdkit_is_logged(image: Path, folder: Path, options: list[str], cause: str) -> None:
    run("sh", "-c", 'exec nbdkit --unix - "$@" 2>log', "sh", *options, PLUGIN, image, cwd=folder, timeout=WAIT_SECONDS)
    wait_until(lambda: CLEAN in (folder / "log").read_text(), "the server to stop")
    assert cause in (folder / "log").read_text()


def test_the_parent_of_run_gets_its_signals_back_and_log_null_is_silent(image: Path) -> None:
    unblocked = "until grep -q 'SigBlk.*0000$' /proc/$PPID/status; do sleep 0.02; done"
    with started("nbdkit", "--log", "null", "--unix", "-", PLUGIN, image, "--run", unblocked) as parent:
        assert parent.communicate(timeout=WAIT_SECONDS) == ("", "") and parent.returncode == 0


def test_exit_with_parent_still_works_and_is_logged(image: Path, folder: Path) -> None:
    with started("sh", "-c", '"$@" & read -r _', "sh", "nbdkit", "--exit-with-parent", "--unix", folder / "socket",
                 PLUGIN, image, "ready-message=ready") as shell:
        assert shell.stdout and shell.stdout.readline() == "ready\n"
        log = shell.communicate("\n", WAIT_SECONDS)[1]
    assert "the parent, which has ended" in log and CLEAN in log


@pytest.mark.parametrize("nbdkit", [False, True])
def test_nohup(image: Path, serve: Serve, nbdkit: bool) -> None:
    server = serve(image, prefix=["nohup"], nbdkit=nbdkit)
    os.kill(server.pid, signal.SIGHUP)
    put(server, noise(BLOCK))
    server.stop()
    assert "stopping on SIGTERM" in server.log()


def test_a_parent_that_exits_during_recovery(image: Path, folder: Path, faulty: dict[str, str]) -> None:
    """The parent also takes standard error with it, and size= makes the server write there."""
    (folder / "hung-read").touch()
    with started("sh", "-c", '"$@" & read -r _', "sh", LOGDISK, "serve", image, "--socket", folder / "socket",
                 "size=1M", env=faulty) as shell:
        assert shell.stdin and shell.stdout and shell.stderr
        wait_for_fault(folder / "hung-read")
        shell.stderr.close()
        shell.stdin.close()
        shell.wait(WAIT_SECONDS)
        (folder / "hung-read").unlink()
        assert connect(shell.stdout.readline().strip()).get_size() == 64 * MIB


def test_a_parent_that_exits_before_the_plugin_is_loaded(image: Path, folder: Path) -> None:
    """The wrapper asks for the signal as Debian 12's nbdkit does, then waits on a FIFO before it runs nbdkit."""
    os.mkfifo(folder / "hold")
    wrapper = folder / "nbdkit"
    wrapper.write_text('#!/bin/bash\nPATH=${PATH#*:}\n'
                       'exec setpriv --pdeathsig TERM bash -c \'read -r _ <hold; exec nbdkit "$@"\' bash "$@"\n')
    wrapper.chmod(0o755)
    with started("env", "-C", folder, "bash", "-c", '"$@" & read -r _', "bash", LOGDISK, "serve", image, "--socket",
                 "socket", env={"PATH": f"{folder}:{os.environ['PATH']}"}) as shell:
        assert shell.stdin and shell.stdout
        with (folder / "hold").open("w"):
            shell.stdin.close()
            shell.wait(WAIT_SECONDS)
        assert connect(shell.stdout.readline().strip()).get_size() == 64 * MIB


def test_sigterm_during_a_recovery_that_hangs(image: Path, folder: Path, faulty: dict[str, str]) -> None:
    (folder / "hung-read").touch()
    with started(LOGDISK, "serve", image, "--socket", folder / "socket", env=faulty) as server:
        wait_for_fault(folder / "hung-read")
        server.terminate()
        log = server.communicate(timeout=WAIT_SECONDS)[1]
    assert server.returncode == -signal.SIGTERM
    assert re.search(f"stopped on SIGTERM from process {os.getpid()} .* while opening the image", log)


def test_a_store_that_hangs_on_the_last_writes(image: Path, folder: Path, serve: Serve, faulty: dict[str, str]) -> None:
    server = serve(image, "stop-deadline=300ms", env=faulty)
    put(server, noise(MIB))
    with connected(server) as handle:
        (folder / "hung-write").touch()
        handle.pwrite(noise(BLOCK), MIB)
    os.kill(server.pid, signal.SIGTERM)
    assert server.wait() == 1
    assert re.search("stopped uncleanly on SIGTERM .* 0.3s .* take the last writes; .* may be lost", server.log())
    (folder / "hung-write").unlink()
    assert_same(contents(server.start())[:MIB], noise(MIB))


@pytest.mark.parametrize("nbdkit", [False, True])
def test_a_store_that_hangs_on_a_request(image: Path, folder: Path, serve: Serve, faulty: dict[str, str],
                                         nbdkit: bool) -> None:
    server = serve(image, "stop-deadline=300ms", env=faulty, nbdkit=nbdkit)
    handle = server.connect()
    handle.pwrite(noise(BLOCK), 0, nbd.CMD_FLAG_FUA)
    (folder / "hung-read").touch()
    handle.aio_pread(nbd.Buffer(BLOCK), 0)
    wait_for_fault(folder / "hung-read")
    assert nbdkit or server.status()["clients"] == 1
    os.kill(server.pid, signal.SIGTERM)
    assert server.wait() == 1
    assert "for the store to finish a request" in server.log()


def test_a_store_that_hangs_on_a_new_client(image: Path, folder: Path, serve: Serve, faulty: dict[str, str]) -> None:
    server = serve(image, "stop-deadline=300ms", env=faulty, nbdkit=True)
    (folder / "hung-read").touch()
    with started("nbdinfo", "--size", server.uri):
        wait_for_fault(folder / "hung-read")
        os.kill(server.pid, signal.SIGTERM)
        assert server.wait() == 1


def test_a_slow_store_gets_longer_than_the_deadline(folder: Path, serve: Serve, faulty: dict[str, str]) -> None:
    """In memory, where no real device can add a stall of its own."""
    with mounted(folder / "ram", "-t", "tmpfs", "none") as ram:
        server = serve(create_small(ram), "stop-deadline=1s", env=faulty, socket=folder / "socket")
        # 96 blocks, three to a write of 50 ms, take longer than the deadline.
        data = noise(96 * BLOCK)
        with connected(server) as handle:
            for fault in "hung-write", "choppy", "slow-write":
                (folder / fault).touch()
            handle.pwrite(data, 0)
        (folder / "hung-write").unlink()
        server.stop()
        (folder / "choppy").unlink()
        assert_same(contents(server.start())[:len(data)], data)


def test_idle_clients_do_not_count_against_the_deadline(image: Path) -> None:
    """The server cannot hang up on a client that has pipes in place of a socket."""
    with started("nbdkit", "--single", "-r", PLUGIN, image, "stop-timeout=1500ms", "stop-deadline=1s") as server:
        assert server.stdout and server.stderr and os.read(server.stdout.fileno(), 8) == b"NBDMAGIC"
        server.terminate()
        assert server.wait(WAIT_SECONDS) == 0 and CLEAN in server.stderr.read()


def test_a_failed_last_flush_is_unclean(image: Path, folder: Path, serve: Serve, faulty: dict[str, str]) -> None:
    server = serve(image, env=faulty)
    with connected(server) as handle:
        (folder / "bad-write").touch()
        handle.pwrite(noise(BLOCK), 0)
    os.kill(server.pid, signal.SIGTERM)
    assert server.wait() == 1
    assert "stopped uncleanly" in server.log() and CLEAN not in server.log()


def test_the_stop_of_a_server_whose_image_was_removed_gives_no_all_clear(server: Server) -> None:
    put(server, noise(BLOCK))
    server.image.unlink()
    server.stop()
    assert re.search("stopped, but .* was removed, and the served image is lost", server.log())
    assert "is stored" not in server.log()


def test_a_limit_on_file_size_is_an_error_and_not_a_silent_death(image: Path, serve: Serve) -> None:
    server = serve(image, prefix=["prlimit", f"--fsize={8 * MIB}"])
    with pytest.raises(nbd.Error):
        put(server, noise(16 * MIB))
    assert "File too large" in server.status()["failure"]
