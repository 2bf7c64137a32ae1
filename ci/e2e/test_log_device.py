"""Flushes go to a log device, and an image is never opened in silence without them."""

import json
import lzma
import shutil
import stat
import struct
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbd
import pytest
import xxhash
from prometheus_client.parser import text_string_to_metric_families

from helpers.damage import flip_bit_in, harm_map_page, overwrite
from helpers.disks import BLOCK, Serve, assert_same, contents, create, create_small, fill, noise, put, refusal
from helpers.export_names import resumable, why_refused
from helpers.harness import GIB, LOGDISK, MIB, Argument, Server, logdisk, run, wait_until
from helpers.host import holding, host_bytes, loop_device, mounted, sparse_file
from helpers.kill_loop import run_kills

DATA = [noise(BLOCK, number) for number in range(3)]
GOLDEN = Path(__file__).with_name("golden")

Crash = Callable[..., str]


@pytest.fixture
def log(folder: Path) -> Path:
    return folder / 'a "log" é'


def using(log: Path) -> list[str]:
    return [f"log-device={log}", *([] if log.is_block_device() else ["log-size=8M"])]


def faults_on(path: Path, folder: Path, shim: Path) -> dict[str, str]:
    (folder / "no-uring").touch()
    return {"LD_PRELOAD": str(shim), "FAULTY_IO": str(folder), "FAULTY_IO_ONLY": str(path)}


def commit_data(server: Server, live: str = "") -> None:
    handle = server.connect(live)
    for number, block in enumerate(DATA):
        handle.pwrite(block, number * BLOCK, nbd.CMD_FLAG_FUA)


def has_data(server: Server) -> bool:
    found = server.connect().pread(len(DATA) * BLOCK, 0)
    assert found in (b"".join(DATA), bytes(len(found)))
    return any(found)


@pytest.fixture
def crash(folder: Path, image: Path, log: Path, serve: Serve, shim: Path) -> Crash:
    """Flushes DATA while the store takes no write, and cuts the power. Returns the name to resume by."""
    def run_crash(device: Path = log) -> str:
        server = serve(image, *using(device), env=faults_on(image, folder, shim))
        live = resumable(server)
        (folder / "hung-write").touch()
        commit_data(server, live)
        server.cut_power()
        (folder / "hung-write").unlink()
        assert DATA[0] not in image.read_bytes()
        return live

    return run_crash


def serve_refusal(image: Path, *args: Argument) -> str:
    return refusal("serve", image, "--socket", image.with_name("refused"), *args)


def test_a_missing_file_is_made_private_and_with_its_space(image: Path, log: Path, serve: Serve) -> None:
    server = serve(image, f"log-device={log.name}", cwd=log.parent)
    assert (log.stat().st_size, stat.S_IMODE(log.stat().st_mode)) == (GIB, 0o600) and host_bytes(log) >= GIB
    assert server.status()["log_device"]["path"] == str(log)
    server.stop()
    assert "log-size= is ignored" in serve(image, *using(log)).log()


@pytest.mark.parametrize("size, rounds", [("1M", 15), ("64M", 30)])
def test_kills_and_power_cuts_leave_a_prefix(folder: Path, log: Path, serve: Serve, size: str, rounds: int) -> None:
    run_kills(serve(create_small(folder, "12M"), f"log-device={log}", f"log-size={size}"), rounds, seed=rounds)


def test_the_store_follows_unasked_with_few_summaries(image: Path, log: Path, serve: Serve) -> None:
    server = serve(image, *using(log))
    handle = server.connect()
    for number in range(300):
        handle.pwrite(noise(BLOCK, number), number * BLOCK)
        handle.flush()
    wait_until(lambda: server.status()["log_device"]["used_bytes"] == 0, "the store to catch up")
    status = server.status()
    assert status["writes"]["mean_batch_bytes"] > 8 * BLOCK and status["log_device"]["commits"] > 250
    expected = contents(server)
    server.cut_power()
    log.unlink()
    assert_same(contents(serve(image, "--accept-loss")), expected)


def test_status_and_metrics_show_the_fill_and_the_lag(folder: Path, image: Path, log: Path, serve: Serve,
                                                      shim: Path) -> None:
    server = serve(image, *using(log), env=faults_on(image, folder, shim))
    assert server.status()["log_device"]["state"] == "ready"
    resumable(server)
    (folder / "hung-write").touch()
    commit_data(server)
    device = server.status()["log_device"]
    assert (device["state"], device["used_bytes"], device["size_bytes"]) == ("active", 6 * BLOCK, 8 * MIB)
    assert device["lag_seconds"] > 0
    assert f"{log}; 24.0 KiB of 8.0 MiB in use" in logdisk("status", image).stdout
    families = text_string_to_metric_families(logdisk("status", image, "--prometheus").stdout)
    samples = {sample.name: sample for family in families for sample in family.samples}
    assert samples["logdisk_log_device_used_bytes"][1:3] == ({"image": str(image), "device": str(log)}, 6 * BLOCK)
    assert samples["logdisk_log_device_failed"].value == 0


def test_a_plain_disk_shows_nothing_of_it(server: Server) -> None:
    assert server.status()["log_device"] is None
    assert "log_device" not in logdisk("status", server.image, "--prometheus").stdout
    assert "log device" not in logdisk("status", server.image).stdout


def test_after_a_crash_the_server_needs_the_device_wherever_it_is(image: Path, log: Path, serve: Serve,
                                                                  crash: Crash) -> None:
    crash()
    before = image.read_bytes()
    moved = log.rename(log.with_name("moved"))
    for args in [], ["--read-only"], using(log), using(sparse_file(log.with_name("blank"), 8 * MIB)):
        message = serve_refusal(image, *args)
        assert f"'{log}'" in message and "--accept-loss" in message
    for command in ["status"], ["snapshot", "list"], ["compact"]:
        assert f"'{log}'" in refusal(*command, image)
    assert f"'{log}'" in refusal("backup", image, log.with_name("backup"))
    assert f"'{log}'" in refusal("check", image, "--repair", code=8)
    assert not log.exists()
    reader = serve(image, "--read-only", *using(moved))
    assert has_data(reader)
    reader.stop()
    assert_same(image.read_bytes(), before, "the file")
    # The loss is accepted only if there is one.
    server = serve(image, "--accept-loss", *using(moved))
    assert has_data(server) and "going on without" not in server.log()


@pytest.mark.parametrize("new_device", [False, True])
def test_an_accepted_loss_refuses_resuming_clients_and_is_asked_for_once(image: Path, log: Path, serve: Serve,
                                                                         crash: Crash, new_device: bool) -> None:
    live = crash()
    log.unlink()
    server = serve(image, "--accept-loss", *(using(log) if new_device else []))
    assert "going on without" in server.log() and "may have been lost" in why_refused(server, live)
    server.stop()
    assert not has_data(serve(image))
    logdisk("check", image)


def test_commands_find_the_device_and_a_change_frees_it(folder: Path, image: Path, log: Path, serve: Serve,
                                                        crash: Crash) -> None:
    crash()
    device = json.loads(logdisk("status", image, "--json").stdout)["log_device"]
    assert (device["path"], device["state"]) == (str(log), "left")
    assert "has 16.0 KiB that the store lacks" in logdisk("status", image).stdout
    assert "12.0 KiB of data verified" in logdisk("check", image).stdout
    other = create(folder, "8M", name="other")
    assert f"another image, which was served as '{image}'" in serve_refusal(other, *using(log))
    assert "is a log device" in refusal("backup", other, log)
    # A copy gets the writes too, and leaves them there.
    copy = Path(shutil.copy(image, folder / "copy"))
    logdisk("snapshot", "create", copy, "s")
    assert has_data(serve(copy)) and "another image" in serve_refusal(other, *using(log))

    logdisk("snapshot", "create", image, "s")
    put(serve(other, *using(log)), b"other")
    assert has_data(serve(image))


def test_a_clean_stop_frees_the_device_and_completes_the_image(folder: Path, image: Path, log: Path,
                                                               serve: Serve) -> None:
    server, other = serve(image, *using(log)), create(folder, "8M", name="other")
    commit_data(server)
    assert "in use" in serve_refusal(other, *using(log))
    server.stop()
    put(serve(other, *using(log)), b"other")
    assert has_data(serve(image))


def test_a_stop_says_if_the_image_still_needs_the_device(image: Path, log: Path, serve: Serve, crash: Crash) -> None:
    crash()
    for args, words in (["--read-only"], "stopped, but the image still needs its log device"), ([], "stopped cleanly"):
        server = serve(image, *args, *using(log))
        server.stop()
        assert words in server.log().splitlines()[-1]
    assert has_data(serve(image))


def test_a_copy_is_not_served_with_the_originals_device_but_a_moved_image_is(folder: Path, image: Path, log: Path,
                                                                             serve: Serve, crash: Crash) -> None:
    crash()
    copy, moved = (Path(shutil.copy(image, folder / name)) for name in ("copy", "moved"))
    for args in [], ["--accept-loss"]:
        assert "of which this is a copy" in serve_refusal(copy, *args, *using(log))
    logdisk("check", copy, "--repair")
    assert has_data(serve(copy))
    image.unlink()
    assert has_data(serve(moved, *using(log)))


def test_a_restored_backup_leaves_the_device_to_the_image_that_was_set_aside(folder: Path, image: Path, log: Path,
                                                                             serve: Serve, crash: Crash) -> None:
    backup = image.read_bytes()
    crash()
    aside = Path(shutil.copy(image, folder / "aside"))
    image.write_bytes(backup)
    assert "another image" in serve_refusal(image, *using(log))
    assert has_data(serve(aside, "--read-only", *using(log)))


def test_a_device_that_cannot_be_written_or_read_is_no_loss(image: Path, log: Path, serve: Serve, crash: Crash) -> None:
    crash()
    assert "store its writes by `logdisk check --repair`" in serve_refusal(image)
    as_a_user = ["setpriv", "--bounding-set=-dac_override,-dac_read_search"]
    log.chmod(0)
    result = run(*as_a_user, LOGDISK, "check", image, "--repair", "--accept-loss", check=False)
    assert result.returncode == 8 and "a user who may read it" in result.stderr
    log.chmod(0o400)
    assert run(*as_a_user, LOGDISK, "check", image, "--repair").stderr.count("Permission denied") == 1
    assert has_data(serve(image))


def test_a_kill_at_each_step_of_the_next_start_loses_nothing(folder: Path, image: Path, log: Path, serve: Serve,
                                                             shim: Path, crash: Crash) -> None:
    for step in range(1, 50):
        logdisk("create", image, "--size", "8M", "--force")
        log.unlink(missing_ok=True)
        crash()
        env = {"LD_PRELOAD": str(shim), "FAULTY_IO": str(folder), "FAULTY_IO_KILL": str(step)}
        result = logdisk("snapshot", "create", image, "s", check=False, env=env)
        server = serve(image, *using(log))
        assert has_data(server)
        server.kill()
        if result.returncode == 0:
            break
    assert 5 < step < 49


def test_a_damaged_commit_is_refused(image: Path, log: Path, serve: Serve, crash: Crash) -> None:
    crash()
    flip_bit_in(log, DATA[1])
    assert "damaged" in serve_refusal(image, *using(log))
    assert "damaged" in refusal("check", image, code=8)
    assert "going on without" in logdisk("check", image, "--repair", "--accept-loss").stderr
    assert contents(serve(image))[:3 * BLOCK] == DATA[0] + bytes(2 * BLOCK)


def test_a_repair_keeps_the_commits(image: Path, serve: Serve, crash: Crash) -> None:
    server = serve(image)
    put(server, noise(BLOCK, "far"), 5 * MIB)
    server.stop()
    crash()
    harm_map_page(image, 5)
    assert "rebuilt" in logdisk("check", image, "--repair", check=False).stdout
    assert has_data(serve(image))


@pytest.mark.parametrize("fault, cause", [("error", "Input/output error"), ("removal", "was removed"),
                                          ("truncation", "cannot read"), ("overwrite", "overwritten")])
def test_a_device_that_fails_is_given_up_and_nothing_is_lost(folder: Path, image: Path, log: Path, serve: Serve,
                                                             shim: Path, fault: str, cause: str) -> None:
    server = serve(image, *using(log), env=faults_on(log, folder, shim))
    expected = fill(server)
    commit_data(server)
    wait_until(lambda: server.status()["log_device"]["used_bytes"] == 0, "the store to catch up")
    {"error": (folder / "bad-write").touch, "removal": log.unlink, "truncation": lambda: sparse_file(log, 0),
     "overwrite": lambda: overwrite(log, 0, b"?" * BLOCK)}[fault]()
    put(server, b"after", 3 * BLOCK)
    expected[:3 * BLOCK + 5] = b"".join(DATA) + b"after"
    device = server.status()["log_device"]
    assert device["state"] == "failed" and cause in device["failure"] and cause in server.log()
    assert "LOG FAILED" in logdisk("status", image).stdout and server.status()["failure"] is None
    server.cut_power()
    assert_same(contents(serve(image)), expected)


def test_a_failure_is_called_harmless_only_once_the_store_has_the_commits(folder: Path, image: Path, log: Path,
                                                                          serve: Serve, shim: Path) -> None:
    server = serve(image, *using(log), env=faults_on(image, folder, shim))
    resumable(server)
    (folder / "hung-write").touch()
    commit_data(server)
    log.unlink()
    with ThreadPoolExecutor() as pool:
        write = pool.submit(put, server, b"after", 3 * BLOCK)
        try:
            wait_until(lambda: server.status()["log_device"]["state"] == "failed", "the failure")
            assert "a power cut now would lose" in logdisk("status", image).stdout
        finally:
            (folder / "hung-write").unlink()
        write.result()
    assert "nothing is lost" in logdisk("status", image).stdout


def test_a_file_that_was_filled_before_the_first_write_is_left_alone(image: Path, log: Path, serve: Serve) -> None:
    server = serve(image, *using(log))
    log.write_bytes(noise(8 * MIB))
    commit_data(server)
    assert "holds other data" in server.status()["log_device"]["failure"] and log.read_bytes() == noise(8 * MIB)


def test_a_block_device_serves_unless_it_is_in_use_or_has_a_file_system(folder: Path, image: Path, serve: Serve,
                                                                        crash: Crash) -> None:
    backing = folder / "ssd"
    backing.write_bytes(noise(8 * MIB))
    with loop_device(backing) as device:
        assert "at least 64.0 MiB" in serve_refusal(image, *using(device))
    backing.write_bytes(noise(8 * MIB) * 8)
    with loop_device(backing) as device:
        crash(device)
        assert "holds the log of a logdisk image" in refusal("create", device, "--size", "1M")
        server = serve(image, *using(device))
        assert has_data(server)
        server.stop()
        run("mkfs.ext4", "-q", "-F", device)
        assert "holds ext4 data" in serve_refusal(image, *using(device))
        with mounted(folder / "mount", device):
            assert "in use" in serve_refusal(image, *using(device))
        run("e2fsck", "-fn", device)


def test_a_copy_on_another_block_device_does_not_take_the_log(folder: Path, image: Path, log: Path,
                                                              serve: Serve) -> None:
    with loop_device(Path(shutil.copy(image, folder / "copy"))) as copy, loop_device(image) as original:
        server = serve(original, *using(log), socket=folder / "socket")
        commit_data(server)
        server.cut_power()
        assert f"served as '{original}'" in refusal("serve", copy, "--socket", folder / "refused", *using(log))
        assert has_data(server.start())
        server.stop()


def test_no_other_file_is_overwritten(folder: Path, image: Path) -> None:
    notes, other = sparse_file(folder / "notes", 4 * MIB), create(folder, "8M", name="other")
    overwrite(notes, 3 * MIB, b"my only copy")
    for path, cause in (notes, "holds other data"), (other, "holds a logdisk image"), (image, "the image itself"):
        before = path.read_bytes()
        assert cause in serve_refusal(image, f"log-device={path}")
        assert_same(path.read_bytes(), before, "the file")
    with holding(sparse_file(folder / "blank", 4 * MIB), "file = open(path, 'r+b')"):
        assert "in use" in serve_refusal(image, f"log-device={folder / 'blank'}")


@pytest.mark.parametrize("parameters, cause", [
    ("log-device=", "not a path"),
    ("log-device=rbd:pool/log", "not a path"),
    ("log-device=" + "x" * 250, "at most 256"),
    ("log-device=missing/log", "No such file"),
    ("log-device=dangling", "does not exist"),
    ("log-device=.", "neither a regular file"),
    ("log-device=log log-size=4K", "from 1M"),
    ("log-size=1G", "give log-device= too"),
    ("accept-loss=perhaps", "say true or false"),
])
def test_bad_parameters_are_explained(folder: Path, image: Path, parameters: str, cause: str) -> None:
    (folder / "dangling").symlink_to("log")
    assert cause in refusal("serve", image, "--socket", folder / "socket", *parameters.split(), cwd=folder)
    assert not (folder / "log").exists()


def test_a_file_that_does_not_fit_is_not_left_behind(folder: Path, image: Path) -> None:
    with mounted(folder / "small", "-t", "tmpfs", "-o", "size=4M", "none") as small:
        assert "smaller log-size=" in serve_refusal(image, f"log-device={small / 'log'}")
        assert not list(small.iterdir())


def unpack_golden(folder: Path) -> tuple[Path, Path]:
    image, log = (folder / f"version-2-committed.{suffix}" for suffix in ("img", "log"))
    for path in image, log:
        path.write_bytes(lzma.decompress((GOLDEN / f"{path.name}.xz").read_bytes()))
    return image, log


def test_the_golden_commits_are_recovered(folder: Path, serve: Serve) -> None:
    image, log = unpack_golden(folder)
    assert DATA[0] not in image.read_bytes()
    assert has_data(serve(image, f"log-device={log}"))


def test_the_documented_offsets_lead_to_the_commits(folder: Path) -> None:
    image, log = (path.read_bytes() for path in unpack_golden(folder))
    root = image[16 * BLOCK:17 * BLOCK]
    magic, image_id, claim, first, length = struct.unpack_from("<8s8xQQ16xQQ", log)
    assert (magic, log[16:32]) == (b"LD-FAST\n", root[16:24] + root[2424:2432])
    assert root[2496:2752].rstrip(b"\0").endswith(b".log")
    # The first commit went to the second zone, and the others to the first.
    for number, place in enumerate([first + length, first, first + 2]):
        piece = log[place * BLOCK:(place + 1) * BLOCK]
        magic, low, word, key = struct.unpack_from("<8sIIQ", piece)
        checksum = xxhash.xxh3_64_intdigest(piece[16:], key ^ (2 << 56 | 2)) % (1 << 55) + (1 << 55)
        assert (magic, key, word >> 8 << 32 | low) == (b"LD-PART\n", image_id ^ claim, checksum)
        assert piece[24:48] == root[48:72] and struct.unpack_from("<HHH", piece, 80) == (number, 1, 1)
        assert struct.unpack_from("<Q", piece, 72)[0] & 255 == number
        assert log[(place + 1) * BLOCK:(place + 2) * BLOCK] == DATA[number]


def make_golden() -> None:
    """A released version's golden files are never made again."""
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        image = create_small(Path(folder), "1M", name="version-2-committed.img")
        log = image.with_suffix(".log")
        server = Server(image, f"log-device={log}", "log-size=1M", prefix=["unshare", "--uts", "sh", "-c",
                                                                           'hostname golden && exec "$@"', "sh"])
        commit_data(server.start())
        server.cut_power()
        for path in image, log:
            (GOLDEN / f"{path.name}.xz").write_bytes(lzma.compress(path.read_bytes()))


if __name__ == "__main__":
    make_golden()
