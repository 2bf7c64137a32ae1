"""Automatic recovery points, and the times that name them."""

import json
from datetime import datetime, timedelta, timezone
from pathlib import Path
from zoneinfo import ZoneInfo

import nbd
import pytest

from helpers.disks import (BLOCK, Serve, assert_same, connected, contents, create_small, fill, noise, put, refusal,
                           restart, scatter)
from helpers.harness import Server, logdisk, wait_until

OFTEN = "history-interval=100ms"
ZONE = "Asia/Kathmandu"


def points(server: Server) -> list[datetime]:
    history = json.loads(logdisk("snapshot", "list", server.image, "--json").stdout)["history"]
    return [datetime.fromisoformat(point["time"]) for point in history]


def export_at(time: datetime) -> str:
    return "@" + time.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def record(server: Server, text: bytes) -> datetime:
    """Writes `text` at the start of the disk, and returns the time of the point that follows."""
    before = points(server)
    newer: list[datetime] = []

    def has_newer() -> bool:
        # The list also changes when points give way, and may then be empty.
        newer[:] = [point for point in points(server) if point not in before]
        return bool(newer)

    put(server, text)
    wait_until(has_newer, "a recovery point")
    return newer[-1]


def text_at(server: Server, export: str) -> bytes:
    with connected(server, export) as handle:
        assert handle.is_read_only() == (export != "")
        return bytes(handle.pread(3, 0))


@pytest.fixture
def server(folder: Path, serve: Serve) -> Server:
    return serve(create_small(folder), "history=1h", OFTEN, env={"TZ": ZONE})


def test_every_spelling_of_a_time(server: Server) -> None:
    first, second = record(server, b"one"), record(server, b"two")
    local = first.astimezone(ZoneInfo(ZONE)).replace(tzinfo=None)
    west = first.astimezone(timezone(-timedelta(hours=3, minutes=30)))
    for name in (export_at(first), export_at(first).lower(), export_at(west), export_at(local), f"@{local}",
                 f"@{west:%Y-%m-%d %H:%M:%S.%f %z}", export_at(second - timedelta(milliseconds=1))):
        assert text_at(server, name) == b"one", name
    later = second + timedelta(days=2)
    for name in (export_at(second), f"@{later:%Y-%m-%dT%H:%M:%SZ}", f"@{later:%Y-%m-%d %H:%M}", f"@{later:%Y-%m-%d}",
                 "@-0s"):
        assert text_at(server, name) == b"two", name
    wait_until(lambda: datetime.now(timezone.utc) - second > timedelta(milliseconds=300), "time to pass")
    assert text_at(server, "@-0.2s") == b"two"


def test_a_time_before_the_oldest_point_is_refused(server: Server) -> None:
    first = record(server, b"one")
    for name in (export_at(first - timedelta(milliseconds=1)), "@-10m", "@-1h30m"):
        with pytest.raises(nbd.Error, match="has no export named"):
            server.connect(name)
        assert f"give {export_at(first)} or later" in refusal("snapshot", "rollback", server.image, name, "--force")
    assert "is not a time" in refusal("snapshot", "rollback", server.image, "@2026-02-30T00:00Z", "--force")


def test_history_survives_restarts_until_it_is_turned_off(server: Server, serve: Serve) -> None:
    first, second = record(server, b"one"), record(server, b"two")
    logdisk("snapshot", "create", server.image, "flushes")
    restart(server, kill=True)
    assert f"2 point(s), back to {export_at(first)}" in logdisk("status", server.image).stdout
    assert export_at(second) in logdisk("snapshot", "list", server.image, "--history").stdout
    server.stop()
    silent = serve(server.image)
    fill(silent)
    assert points(silent) == [first, second] and text_at(silent, export_at(first)) == b"one"
    silent.stop()
    off = serve(server.image, "history=0")
    with connected(off):
        wait_until(lambda: points(off) == [], "history to go")


def test_a_named_point_outlives_history(server: Server, serve: Serve) -> None:
    first = record(server, b"one")
    last = record(server, b"end")
    logdisk("snapshot", "create", server.image, "keep", "--at", export_at(first))
    assert "already the snapshot 'keep'" in refusal("snapshot", "create", server.image, "x", "--at", export_at(first))
    assert points(server) == [last]
    server.stop()
    brief = serve(server.image, "history=100ms", OFTEN)
    newest = record(brief, b"new")
    wait_until(lambda: points(brief) == [newest], "old points to expire")
    assert text_at(brief, "keep") == b"one"


@pytest.mark.parametrize("served", [True, False], ids=["served", "offline"])
def test_a_rollback_to_a_time_can_be_undone(server: Server, serve: Serve, served: bool) -> None:
    first = record(server, b"one")
    server.stop()
    silent = serve(server.image)  # It neither adds points nor thins them.
    put(silent, b"two")
    if not served:
        silent.stop()
    logdisk("snapshot", "rollback", server.image, export_at(first), "--force")
    if not served:
        silent.start()
    assert text_at(silent, "") == b"one"
    logdisk("snapshot", "rollback", server.image, export_at(points(silent)[-1]), "--force")
    assert text_at(silent, "") == b"two"


def test_history_gives_way_rather_than_fill_the_store(server: Server) -> None:
    """Even a point that is being read gives way, and its reader gets errors rather than other data."""
    fill(server)
    oldest = record(server, noise(BLOCK, 1))
    with connected(server, "@-0s") as reader:
        for seed in range(4):
            fill(server, seed + 1)
            record(server, noise(BLOCK, seed + 2))
        with pytest.raises(nbd.Error):
            reader.pread(BLOCK, 0)
    model = fill(server, 9)
    scatter(server, model, 1000, length=8 * BLOCK)
    assert oldest not in points(server)
    assert_same(contents(server), model)
    logdisk("check", server.image)
