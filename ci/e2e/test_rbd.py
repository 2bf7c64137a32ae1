"""Images in Ceph RBD, against a real cluster that the tests start."""

import errno
import json
import os
import random
import re
import shutil
import signal
import socket
import threading
import uuid
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbd
import pytest

from helpers.ceph import CLUSTER, ceph, locks, new_name
from helpers.disks import BLOCK, Serve, assert_same, connected, contents, fails_with, fill, noise, put, refusal, restart
from helpers.export_names import resumable, why_refused
from helpers.harness import BUILD, LOGDISK, MIB, PLUGIN, Server, connect, logdisk, run, wait_until
from helpers.kill_loop import Load, assert_whole_prefix, run_kills
from helpers.model import run_model

pytestmark = [pytest.mark.xdist_group("rbd"), pytest.mark.usefixtures("cluster")]

MODULE = BUILD / "logdisk-rbd.so"
SIZE = 8 * MIB
REGIONS = [range(0, SIZE // 2), range(SIZE // 2, SIZE)]
SEED_WITH_FLUSHES = 5

Start = Callable[..., Server]


@pytest.fixture
def name() -> str:
    return new_name()


@pytest.fixture
def image(name: str) -> Path:
    logdisk("create", f"rbd:{name}", "--size", SIZE, "--segment-size", "256K")
    return Path(f"rbd:{name}")


@pytest.fixture
def start(serve: Serve, folder: Path, image: Path) -> Start:
    """Starts one more server for the image."""
    return lambda *args, **options: serve(image, *args, socket=folder / uuid.uuid4().hex, **options)


def serve_refusal(image: Path | str, folder: Path, *args: str) -> str:
    return refusal("serve", image, "--socket", folder / "refused", *args)


def at_once(*actions: Callable[[], str]) -> list[str]:
    """For refusals, which mostly wait."""
    with ThreadPoolExecutor() as pool:
        futures = [pool.submit(action) for action in actions]
    return [future.result() for future in futures]


def test_store_contract() -> None:
    output = run(BUILD / "logdisk-tests", "--gtest_filter=Rbd*").stdout
    assert "OK ] Rbd/StoreContract." in output and "OK ] Rbd/OpeningContract." in output


def test_random_requests_match_a_byte_array(start: Start) -> None:
    run_model(start(), seed=1, operations=1000)


def test_kills_leave_a_prefix_and_need_no_takeover(start: Start) -> None:
    server = start()
    run_kills(server, rounds=5)
    live = resumable(server)
    server.connect(live).pwrite(b"kept", 0)
    restart(server, kill=True)
    assert server.connect(live).pread(4, 0) == b"kept"
    assert "died holding" in server.log()


def test_flushes_survive_a_cache_that_the_image_turns_on(name: str, start: Start) -> None:
    for option, value in (("rbd_cache", "true"), ("rbd_cache_policy", "writeback"), ("rbd_cache_max_dirty_age", "600"),
                          ("rbd_cache_writethrough_until_flush", "false")):
        run("rbd", "config", "image", "set", name, option, value)
    server = start()
    # A large flush ends in a sync, and a small one is a single durable write.
    for length in 3 * MIB, BLOCK:
        put(server, noise(length, length))
        server.cut_power()
        server.start()
        assert_same(contents(server)[:length], noise(length, length))


def test_a_takeover_needs_the_log_device_or_an_accepted_loss(folder: Path, image: Path, start: Start) -> None:
    log = folder / "log"
    server = start(f"log-device={log}", "log-size=8M")
    run_kills(server, rounds=5)
    expected, live = fill(server, "stored"), resumable(server)
    wait_until(lambda: server.status()["log_device"]["used_bytes"] == 0, "the store to catch up")
    os.kill(server.pid, signal.SIGSTOP)
    assert f"'{log}' on {socket.gethostname()}" in serve_refusal(image, folder, "--takeover")
    new = start("--takeover", "--accept-loss")
    assert "takeover" in why_refused(new, live)
    assert_same(contents(new), expected)


def test_takeover_from_a_paused_server(name: str, image: Path, start: Start) -> None:
    old = start()
    before = fill(old)
    [lock] = locks(name)
    load = Load(old, REGIONS, random.Random(SEED_WITH_FLUSHES))
    load.run(400)
    live = resumable(old)
    os.kill(old.pid, signal.SIGSTOP)
    assert all(load.flushed)

    new = start("--takeover")
    assert f"fenced process {old.pid}" in new.log()
    assert "takeover" in why_refused(new, live)
    assert_whole_prefix(before, contents(new), REGIONS, load.changes, load.flushed)
    assert new.status()["pid"] == new.pid
    expected = fill(new, "new")

    os.kill(old.pid, signal.SIGCONT)
    with fails_with(errno.EIO):
        load.run(2000)
    # What failed may have been the read of a partial block, which leaves the log unaware.
    with fails_with(errno.EIO):
        put(old, noise(BLOCK))
    assert "was fenced" in old.log()
    ceph("osd", "blocklist", "rm", lock["address"])
    with connected(old) as handle:
        with fails_with(errno.EIO):
            handle.pwrite(noise(BLOCK), 0)
        with fails_with(errno.EIO):
            handle.flush()
    os.kill(old.pid, signal.SIGTERM)
    wait_until(lambda: not old.running, "the fenced server to exit")
    assert len(locks(name)) == 1

    new.stop()
    assert "clean" in logdisk("check", image).stdout
    assert_same(contents(new.start()), expected)


def refusal_by_silent_monitors(image: Path) -> str:
    with socket.create_server(("127.0.0.1", 0)) as silent:
        arguments = f"--mon-host v2:127.0.0.1:{silent.getsockname()[1]}"
        return refusal("status", image, env={**os.environ, "CEPH_ARGS": arguments})


def test_an_outage_delays_a_server_and_fails_a_newcomer(cluster: Path, folder: Path, image: Path, start: Start) -> None:
    server = start()
    before = fill(server)
    load = Load(server, REGIONS, random.Random(SEED_WITH_FLUSHES))
    enough = threading.Event()

    def work() -> None:
        while not enough.is_set():
            load.run(10)
        load.run(100)

    with ThreadPoolExecutor() as pool:
        worker = pool.submit(work)
        try:
            wait_until(lambda: all(load.flushed) or worker.done(), "the load to begin")
            run(CLUSTER, "kill-osd", cluster)
            # These also make the outage outlast any time-out of theirs that the server might have kept.
            no_osd, no_monitor = at_once(lambda: serve_refusal(image, folder),
                                         lambda: refusal_by_silent_monitors(image))
        finally:
            run(CLUSTER, "start-osd", cluster)
            enough.set()
        worker.result()
    assert f"cannot open '{image}': no answer within 10 s" in no_osd
    assert server.log().count("still waiting for Ceph") == 1
    assert "cannot reach Ceph's monitors: no answer within 10 s" in no_monitor

    with connected(server) as handle:
        handle.flush()
    restart(server, kill=True)
    completed = [len(changes) - 1 for changes in load.changes]
    assert_whole_prefix(before, contents(server), REGIONS, load.changes, completed)
    logdisk("check", image)


def test_a_served_image_is_managed_but_not_shared(folder: Path, image: Path, start: Start) -> None:
    server = start()
    owner = f"in use by process {server.pid} on host {socket.gethostname()}"
    for message in at_once(lambda: serve_refusal(image, folder),
                           lambda: refusal("create", image, "--size", SIZE, "--force")):
        assert owner in message
    logdisk("resize", image, "--size", 2 * SIZE)
    put(server, noise(2 * SIZE))
    assert_same(contents(server), noise(2 * SIZE))
    server.kill()
    logdisk("create", image, "--size", SIZE, "--force")
    assert_same(contents(server.start()), bytes(SIZE))


def test_a_server_that_stops_with_a_client_connected_lets_go(name: str, start: Start) -> None:
    server = start("stop-timeout=100ms")
    idle = server.connect()
    assert len(locks(name)) == 1 and idle.get_size() == SIZE
    server.stop()
    assert locks(name) == []
    assert "Watchers: none" in run("rbd", "status", name).stdout


def test_an_owner_on_another_host_is_named_and_needs_takeover(name: str, image: Path, start: Start) -> None:
    # No process here has that pid, which says nothing about the other host.
    run("rbd", "lock", "add", name, f"logdisk far-away 4194305 {uuid.uuid4()}/1/1 1 1")
    assert "in use by process 4194305 on host far-away" in refusal("status", image)
    assert start("--takeover").status()["served"]


def test_another_programs_image_is_left_alone(folder: Path, name: str) -> None:
    image = f"rbd:{name}"
    run("rbd", "create", name, "--size", "8M")
    assert "logdisk did not make it" in serve_refusal(image, folder, "--takeover")
    run("rbd", "feature", "disable", name, "object-map", "exclusive-lock")
    assert "is not a logdisk image" in refusal("status", image)
    assert "already exists; use --force" in refusal("create", image, "--size", SIZE)
    run("rbd", "lock", "add", name, "a virtual machine")
    assert "in use by another program" in serve_refusal(image, folder, "--takeover")
    assert "in use by another program" in refusal("create", image, "--size", SIZE, "--force")


def test_a_daemon_with_the_documented_permissions(folder: Path, name: str, image: Path, start: Start,
                                                  monkeypatch: pytest.MonkeyPatch) -> None:
    ceph("auth", "get-or-create", "client.logdisk", "mon", "profile rbd", "osd", "profile rbd pool=rbd",
         "-o", folder / "keyring")
    monkeypatch.setenv("CEPH_ARGS", f"--id logdisk --keyring {folder / 'keyring'}")
    put(start(), noise(MIB))
    pidfile = folder / "pid"
    # The daemon leaves the folder that the plugin's path is relative to.
    run("nbdkit", "--unix", folder / "daemon", "--pidfile", pidfile, "--log=null", f"./{PLUGIN.name}", f"file={image}",
        "takeover=true", cwd=BUILD)
    wait_until(lambda: pidfile.exists() and pidfile.read_text(), "the pid file")
    try:
        handle = connect(f"nbd+unix:///?socket={folder / 'daemon'}")
        assert_same(handle.pread(MIB, 0), noise(MIB))
        handle.pwrite(noise(BLOCK), 0, nbd.CMD_FLAG_FUA)
        handle.shutdown()
        assert json.loads(logdisk("status", image, "--json").stdout)["pid"] == int(pidfile.read_text())
    finally:
        os.kill(int(pidfile.read_text()), signal.SIGTERM)
    wait_until(lambda: not locks(name), "the daemon to unlock the image")


def test_compact_returns_space_to_the_pool(folder: Path, name: str, serve: Serve) -> None:
    server = serve(Path(f"rbd:{name}"), "size=48M", socket=folder / "socket")
    [prefix] = re.findall(r"rbd_data\.\w+", run("rbd", "info", name).stdout)
    fill(server)
    full = run("rados", "-p", "rbd", "ls").stdout.count(prefix)
    with connected(server) as handle:
        handle.trim(48 * MIB, 0)
    logdisk("compact", server.image)
    assert run("rados", "-p", "rbd", "ls").stdout.count(prefix) < full / 2


@pytest.mark.parametrize("given, environment, message", [
    ("rbd:disk", {}, "write it like rbd:POOL/IMAGE"),
    ("rbd:/disk", {}, "write it like rbd:POOL/IMAGE"),
    ("rbd:rbd/disk@snapshot", {}, "write it like rbd:POOL/IMAGE"),
    ("rbd:absent/disk", {}, "no pool 'absent'"),
    ("rbd:rbd/absent", {}, "does not exist; make it with `logdisk create`"),
    ("rbd:rbd/disk", {"CEPH_CONF": "/nonexistent"}, "name another file in CEPH_CONF"),
    ("rbd:rbd/disk", {"CEPH_ARGS": "--id=nobody"}, "cannot connect to Ceph as client.nobody"),
])
def test_bad_input_names_its_cause(given: str, environment: dict[str, str], message: str) -> None:
    assert message in refusal("status", given, env={**os.environ, **environment})


def test_only_the_module_links_ceph(folder: Path, serve: Serve) -> None:
    assert "librados" in run("ldd", MODULE).stdout
    assert not re.search("librados|librbd|ceph", run("ldd", LOGDISK, PLUGIN).stdout.replace(str(BUILD), ""))
    server = serve(folder / "file", "size=8M")
    assert "librados" not in Path(f"/proc/{server.pid}/maps").read_text()


def test_the_module_is_missed_until_it_is_installed(folder: Path, image: Path) -> None:
    (folder / "bin").mkdir()
    command = shutil.copy(LOGDISK, folder / "bin")
    assert "install the logdisk-rbd package" in run(command, "status", image, check=False).stderr
    run("cmake", "--install", BUILD, "--component", "rbd", "--prefix", folder)
    assert "not served" in run(command, "status", image).stdout
