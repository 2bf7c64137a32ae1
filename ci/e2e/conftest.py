"""Fixtures shared by the end-to-end tests."""

import ctypes
import os
import shutil
import signal
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pytest

from helpers.ceph import CLUSTER
from helpers.client import Client
from helpers.harness import ROOT, Argument, Server, logdisk, run


@pytest.fixture
def folder() -> Iterator[Path]:
    """An empty folder on a real disk (for O_DIRECT), with a path short enough for Unix sockets."""
    path = Path(tempfile.mkdtemp(prefix="ld-", dir=os.environ.get("LOGDISK_TEST_FOLDER", "/var/tmp")))
    yield path
    shutil.rmtree(path)


@pytest.fixture
def image(folder: Path) -> Path:
    """A new 64 MiB image."""
    path = folder / "disk.img"
    logdisk("create", path, "--size", "64M")
    return path


@pytest.fixture
def serve(folder: Path) -> Iterator[Callable[..., Server]]:
    """Starts a Server with the given arguments. Each is ended before the folder is removed."""
    servers: list[Server] = []

    def start(image: Path, *args: Argument, **options: Any) -> Server:
        servers.append(Server(image, *args, **options))
        return servers[-1].start()

    yield start
    for server in servers:
        server.kill()
        print(server.log(), end="")  # pytest shows this only for a failed test


@pytest.fixture
def server(serve: Callable[..., Server], image: Path) -> Server:
    """`logdisk serve` on a new 64 MiB image."""
    return serve(image)


@pytest.fixture(scope="session")
def shim(tmp_path_factory: pytest.TempPathFactory) -> Path:
    """faulty_io.c, built for LD_PRELOAD."""
    library = tmp_path_factory.mktemp("shim") / "faulty_io.so"
    run("cc", "-shared", "-fPIC", "-Wall", "-Werror", "-o", library, Path(__file__).parent / "helpers/faulty_io.c")
    return library


@pytest.fixture(scope="session")
def newer_nbdkit() -> dict[str, str]:
    """An environment in which nbdkit is a release from 1.34 on."""
    return {"PATH": run(ROOT / "ci/fetch-nbdkit").stdout.strip() + os.pathsep + os.environ["PATH"]}


@pytest.fixture
def client(folder: Path, serve: Callable[..., Server]) -> Iterator[Client]:
    """The client scripts. The test fails if it leaves anything attached."""
    scripts = Client(folder)
    yield scripts
    leftovers = scripts.leftovers()
    scripts.release_all()
    assert not leftovers


@pytest.fixture
def other(folder: Path, client: Client) -> Iterator[Client]:
    """The client scripts of another machine."""
    (folder / "other").mkdir()
    machine = Client(folder / "other", prefix=("unshare", "--uts", "sh", "-c", 'hostname elsewhere && exec "$@"', "sh"))
    yield machine
    machine.release_all()


@pytest.fixture(autouse=True)
def staging(monkeypatch: pytest.MonkeyPatch) -> Iterator[Path]:
    """A folder in shared memory in which only this test's servers stage."""
    with tempfile.TemporaryDirectory(prefix="ld-", dir="/dev/shm") as path:
        os.chmod(path, 0o1777)
        monkeypatch.setenv("LOGDISK_STAGING", path)
        yield Path(path)


@pytest.fixture(scope="session", autouse=True)
def state_home(tmp_path_factory: pytest.TempPathFactory) -> None:
    """Keeps the servers' witness files out of the home folder."""
    os.environ["XDG_STATE_HOME"] = str(tmp_path_factory.mktemp("state"))


@pytest.fixture(scope="session")
def running_cluster() -> Iterator[Path]:
    """The folder of a Ceph cluster. It is slow to start, so the tests of the group "rbd" share one."""
    path = Path(tempfile.mkdtemp(prefix="ld-ceph-", dir=os.environ.get("LOGDISK_TEST_FOLDER", "/var/tmp")))
    try:
        run(CLUSTER, "up", path)
        yield path
    finally:
        run(CLUSTER, "down", path)
        shutil.rmtree(path)


@pytest.fixture
def cluster(running_cluster: Path, monkeypatch: pytest.MonkeyPatch) -> Path:
    """Points Ceph's clients at the test cluster, so that none can reach one that this machine is set up for."""
    monkeypatch.setenv("CEPH_CONF", str(running_cluster / "ceph.conf"))
    monkeypatch.delenv("CEPH_ARGS", raising=False)
    monkeypatch.delenv("CEPH_KEYRING", raising=False)
    return running_cluster


@pytest.fixture(autouse=True)
def no_aws_account(monkeypatch: pytest.MonkeyPatch) -> None:
    """Hides this machine's AWS settings and proxies, so that no test can reach a service that it did not start."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name in "AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE":
        monkeypatch.setenv(name, os.devnull)
    monkeypatch.setenv("no_proxy", ",".join(filter(None, ("127.0.0.1", os.environ.get("no_proxy")))))


def pytest_configure() -> None:
    """Under `&` or nohup some signals are ignored, and children would inherit that. They do not inherit a handler."""
    for number in signal.SIGINT, signal.SIGQUIT, signal.SIGHUP:
        if signal.getsignal(number) == signal.SIG_IGN:
            signal.signal(number, lambda *_: None)


def pytest_sessionstart() -> None:
    """Tests make and drop buffers of megabytes. Reusing their memory is much faster than mapping each afresh."""
    trim_threshold, mmap_max = -1, -4
    libc = ctypes.CDLL(None)
    libc.mallopt(mmap_max, 0)
    libc.mallopt(trim_threshold, 1 << 30)


def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    """Start the guests first, one group on each worker, so that the short tests fill in around them."""
    items.sort(key=lambda item: not any("guest" in mark.args[0] for mark in item.iter_markers("xdist_group")))


def _fail_if_skipped(report: Any) -> None:
    """In CI a skip would pass for a success."""
    if report.skipped and os.environ.get("CI") == "true":
        report.outcome = "failed"
        report.longrepr = f"skipping is not allowed when CI=true: {report.longrepr}"
        vars(report).pop("wasxfail", None)


@pytest.hookimpl(hookwrapper=True, tryfirst=True)
def pytest_runtest_makereport() -> Any:
    _fail_if_skipped((yield).get_result())


@pytest.hookimpl(hookwrapper=True, tryfirst=True)
def pytest_make_collect_report() -> Any:
    _fail_if_skipped((yield).get_result())
