"""The S3 client, against a mock that misbehaves. test_replica_gateway.py has a real service."""

import itertools
import os
import subprocess
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

import pytest

from helpers.credentials import make_certificates
from helpers.disks import Serve, create, create_small, fill, refusal
from helpers.harness import BUILD, LOGDISK, MIB, PLUGIN, WAIT_SECONDS, Server, logdisk, run, wait_until
from helpers.mock_s3 import KEY_ID, REGION, SECRET, Answer, MockS3, error
from helpers.replicas import QUICK, RARE, assert_restores, listing, make_key, state, sync

URL = "s3://test/a b+c&d=é/<disk>"
PLAIN = (f"replica={URL}", "replica-key=none")


@pytest.fixture
def service(monkeypatch: pytest.MonkeyPatch) -> Iterator[MockS3]:
    with MockS3() as mock:
        for name, value in mock.env.items():
            monkeypatch.setenv(name, value)
        yield mock


def test_only_a_replica_in_s3_loads_libcurl(server: Server) -> None:
    assert "libcurl" not in Path(f"/proc/{server.pid}/maps").read_text() + run("ldd", PLUGIN, BUILD / "logdisk").stdout


def test_requests_that_fail_are_repeated_and_listings_are_followed(service: MockS3, folder: Path, serve: Serve) -> None:
    turns = itertools.count()

    def now_and_then(_request: str, effect: Callable[[], Answer]) -> Answer | None:
        turn = next(turns) % 14
        if turn == 4:
            return error(503, "SlowDown")
        answer = effect()
        return None if turn == 8 else error(500, "InternalError") if turn == 13 else answer

    service.interfere = now_and_then
    server = serve(create(folder, "16M"), *PLAIN, RARE, "replica-keep=0")
    for seed in range(4):
        data = fill(server, seed)
        sync(server)
    wait_until(lambda: sum(map(len, list(service.objects.values()))) < 20 * MIB, "the old versions to be removed")
    assert state(server)["errors"] == 0 and any("continuation-token" in each for each in service.requests)
    assert all(key.startswith("a b+c&d=é/<disk>/") for key in service.objects)
    assert_restores(serve, URL, folder, {"": data})


def test_a_service_that_hangs_holds_up_no_start_write_or_stop(service: MockS3, folder: Path, serve: Serve) -> None:
    answers = threading.Event()
    service.interfere = lambda _request, effect: effect() if answers.wait() else None
    try:
        server = serve(create_small(folder), *PLAIN, QUICK, nbdkit=True)
        data = fill(server)
        assert state(server)["lag_seconds"] > 0
        server.stop()
    finally:
        answers.set()
    assert "may lack the last changes" in server.log()
    logdisk("replica", "sync", server.image)
    assert_restores(serve, URL, folder, {"": data})


def test_failed_uploads_leave_nothing_behind(service: MockS3, folder: Path, serve: Serve) -> None:
    service.interfere = lambda request, effect: error(403, "QuotaExceeded") if request.endswith("0002") and (
        "/packs/" in request) else effect()
    server = serve(create(folder, "16M"), *PLAIN, RARE)
    fill(server)
    for _ in range(3):
        assert "QuotaExceeded" in refusal("replica", "sync", server.image)
    service.interfere = lambda _request, effect: effect()
    sync(server)
    assert sum(map(len, service.objects.values())) < 17 * MIB


def test_uploads_go_on_although_the_keys_may_not_delete(service: MockS3, folder: Path, serve: Serve) -> None:
    server = serve(create_small(folder), *PLAIN, RARE)
    sync(server)
    server.stop()
    service.objects[URL.removeprefix("s3://test/") + "/packs/0000000100000009"] = b"an upload that was cut short"
    service.interfere = lambda request, effect: effect() if request.startswith(("GET", "PUT")) else error(403, "Denied")
    data = fill(server.start())
    sync(server)
    assert "Denied" in server.log()
    assert_restores(serve, URL, folder, {"": data})


@pytest.mark.parametrize("lazy", [(), ("--lazy",)])
def test_an_interrupted_restore_leaves_no_file_and_no_hold(service: MockS3, folder: Path, serve: Serve,
                                                           lazy: tuple[str, ...]) -> None:
    server = serve(create_small(folder), *PLAIN, RARE)
    fill(server)
    sync(server)
    asked, interrupted = threading.Event(), threading.Event()

    def hold_up(request: str, effect: Callable[[], Answer]) -> Answer:
        if request.startswith("PUT"):
            asked.set()
            interrupted.wait()
        return effect()

    service.interfere = hold_up
    with subprocess.Popen([LOGDISK, "restore", URL, folder / "new.img", *lazy]) as restoring:
        assert asked.wait(WAIT_SECONDS)
        restoring.terminate()
        interrupted.set()
    assert restoring.returncode == 1 and not (folder / "new.img").exists() and not listing(URL)["holds"]


@pytest.mark.parametrize("may_remove", [True, False])
def test_a_lazy_restore_whose_hold_fails_leaves_no_image(service: MockS3, folder: Path, serve: Serve,
                                                         may_remove: bool) -> None:
    sync(serve(create_small(folder), *PLAIN, RARE))
    image = folder / "new.img"
    image.write_text("replaced")
    holds: list[str] = []

    def fail_second_hold(request: str, effect: Callable[[], Answer]) -> Answer:
        if request.startswith("PUT") and request not in holds:
            holds.append(request)
        if len(holds) > 1 and not may_remove and not request.startswith(("GET", "PUT")):
            return error(403, "Denied")
        answer = effect()
        return error(403, "Denied") if holds[1:] == [request] else answer

    service.interfere = fail_second_hold
    said = refusal("restore", URL, image, "--lazy", "--force")
    assert "not a logdisk image" in refusal("status", image)
    lasting = [hold["object"] for hold in listing(URL)["holds"] if hold["expires"] is None]
    assert not lasting if may_remove else f"{lasting[0]}' if it is there" in said


def test_a_stop_right_after_flattening_removes_the_hold(service: MockS3, folder: Path, serve: Serve) -> None:
    sync(serve(create_small(folder), *PLAIN, RARE))
    logdisk("restore", URL, folder / "lazy.img", "--lazy")
    service.interfere = lambda request, effect: effect() if request.startswith(("GET", "PUT")) else error(403, "Denied")
    lazy = serve(folder / "lazy.img")
    wait_until(lambda: "Denied" in lazy.log(), "the server to try")
    service.interfere = lambda _request, effect: effect()
    lazy.stop()
    assert not listing(URL)["holds"]


def test_a_hold_that_hangs_prevents_no_stop_and_goes_without_the_key(service: MockS3, folder: Path,
                                                                     serve: Serve) -> None:
    key, image = make_key(folder / "key"), folder / "lazy.img"
    sync(serve(create_small(folder), f"replica={URL}", f"replica-key={key}", RARE))
    logdisk("restore", URL, image, "--lazy", "--key", key)
    asked, answers = threading.Event(), threading.Event()

    def hang_on_removal(request: str, effect: Callable[[], Answer]) -> Answer | None:
        if request.startswith(("GET", "PUT")):
            return effect()
        asked.set()
        answers.wait()
        return None

    service.interfere = hang_on_removal
    try:
        lazy = serve(image)
        assert asked.wait(WAIT_SECONDS)
        assert not logdisk("flatten", image).stderr
        lazy.stop()
    finally:
        answers.set()
    assert "may be left" in lazy.log() and any("/holds/" in name for name in service.objects)
    service.interfere = lambda _request, effect: effect()
    key.unlink()
    logdisk("flatten", image)
    assert not any("/holds/" in name for name in service.objects)


def test_a_service_that_cannot_fence_is_reported(service: MockS3, folder: Path, serve: Serve) -> None:
    service.honours_conditions = False
    first = serve(create_small(folder), *PLAIN, RARE)
    sync(first)
    assert state(first)["fenced"] is False and "ignores If-None-Match" in first.log()
    assert "NOT FENCED" in logdisk("status", first.image).stdout
    second = serve(create_small(folder, name="second.img"), *PLAIN, "--takeover")
    data = fill(second)
    sync(second)
    fill(first, "late")
    refusal("replica", "sync", first.image)
    assert_restores(serve, URL, folder, {"": data})


def test_a_refusal_names_its_remedy_and_no_secret(service: MockS3, folder: Path, serve: Serve) -> None:
    assert "create the bucket" in refusal("replica", "list", "s3://absent/prefix")
    assert "there is no replica at" in refusal("restore", URL, folder / "new")
    server = serve(create_small(folder), *PLAIN, env={"AWS_SECRET_ACCESS_KEY": "wrong-secret",
                                                      "AWS_SESSION_TOKEN": "session-token"})
    said = refusal("replica", "sync", server.image)
    assert "403 SignatureDoesNotMatch" in said and "check the keys" in said
    said += server.log() + logdisk("status", server.image, "--json").stdout
    said += Path(f"/proc/{server.pid}/cmdline").read_text()
    assert not any(secret in said for secret in ("wrong-secret", "session-token", KEY_ID))


def test_tls_is_verified(folder: Path, serve: Serve) -> None:
    certificates = make_certificates(folder / "tls", "127.0.0.1")
    with MockS3(certificates) as service:
        assert "cannot be trusted" in refusal("replica", "list", URL, env={**os.environ, **service.env})
        assert not service.requests
        trusting = {**service.env, "AWS_CA_BUNDLE": str(certificates / "ca-cert.pem")}
        sync(serve(create_small(folder), *PLAIN, env=trusting))
    misnamed = make_certificates(folder / "misnamed", "127.0.0.2")
    with MockS3(misnamed) as service:
        env = {**os.environ, **service.env, "AWS_CA_BUNDLE": str(misnamed / "ca-cert.pem")}
        assert "cannot be trusted" in refusal("replica", "list", URL, env=env)


@pytest.mark.parametrize("saved", [
    lambda text: text.encode(),
    lambda text: ("\ufeff" + text.replace("\n", "\r\n")).encode(),
    lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    lambda text: text.replace(" = ", "=").replace("\n", " \t\n").rstrip().encode()])
def test_the_shared_files_are_read_however_they_were_saved(folder: Path, serve: Serve, monkeypatch: pytest.MonkeyPatch,
                                                           saved: Callable[[str], bytes]) -> None:
    (folder / ".aws").mkdir()
    for name in "AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE":
        monkeypatch.delenv(name)
    monkeypatch.setenv("HOME", str(folder))
    monkeypatch.setenv("AWS_PROFILE", "disks")
    with MockS3() as service:
        (folder / ".aws/config").write_bytes(saved(
            f"[profile disks]\n# A comment\nregion = {REGION}\nendpoint_url = {service.url}\n"
            f"[default]\nregion = elsewhere\nendpoint_url = {service.url}/wrong\n"))
        (folder / ".aws/credentials").write_bytes(saved(
            f"[disks]\naws_access_key_id = {KEY_ID}\naws_secret_access_key = {SECRET}\n"))
        server = serve(create_small(folder), *PLAIN)
        sync(server)
        assert listing(URL)["points"]
        server.stop()
