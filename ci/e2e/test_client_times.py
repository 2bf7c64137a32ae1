"""A time in an export's name means one instant, in the zone of the user who typed it."""

import os
import re
import subprocess
import time
from collections.abc import Callable
from datetime import datetime, timedelta, timezone
from pathlib import Path

import pytest

from helpers.client import Client, export_uri
from helpers.harness import SCRIPTS, Server, logdisk, run, wait_until

BERLIN = "Europe/Berlin"  # +01:00 in winter, +02:00 in summer


def resolve(zone: str, text: str) -> "subprocess.CompletedProcess[str]":
    """Parse a URI as every client command does, and print the export that the server would be asked for."""
    script = 'source lib/common.sh; source lib/uri.sh; parse_uri "$1"; echo "$uri_export"'
    return run("bash", "-euo", "pipefail", "-c", script, "bash", f"nbd+unix:///@{text}?socket=absent",
               cwd=SCRIPTS, env={**os.environ, "TZ": zone}, check=False)


def sent(zone: str, text: str) -> str:
    """The time that the server is asked for, which must be the one that the user is told."""
    result = resolve(zone, text)
    assert result.returncode == 0 and f"is {result.stdout.strip()} (" in result.stderr, result.stderr
    return result.stdout.strip().removeprefix("@")


@pytest.mark.parametrize("text", [
    "2026-01-31T13:30", "2026-01-31 13:30:00", "2026-01-31_13:30:00,0004", "2026-01-31t12:30z", "2026-01-31T13:29:60",
    "2026-01-31T12:30:00.000Z", "2026-01-31 12:30 UTC", "2026-01-31 12:30 GMT", "2026-01-31 13:30 CET",
    "2026-01-31T18:00+0530", "2026-01-31 04:30:00 -08", "2026-01-31T14:30+02:00", "Sat Jan 31 13:30:00 CET 2026",
    "Sat Jan 31 01:30:00 PM CET 2026", "Sat 31 Jan 2026 12:30:00 PM UTC", "Sat 31 Jan 2026 12:30:00 AM -12",
    "Sat, 31 Jan 2026 12:30:00 +0000", "Sat 2026-01-31 13:30:00 CET", "1769862600",
    "Saturday, January 31, 2026 1:30pm",
])
def test_every_spelling_means_the_same_instant(text: str) -> None:
    assert sent(BERLIN, text) == "2026-01-31T12:30:00.000Z"


@pytest.mark.parametrize("zone, text, instant", [
    (BERLIN, "2026-07-01", "2026-06-30T22:00:00.000Z"),
    (BERLIN, "2026-07-01T10+01:00", "2026-07-01T09:00:00.000Z"),
    (BERLIN, "2026-07-01Z", "2026-07-01T00:00:00.000Z"),
    (BERLIN, "Wed Jul  1 08:09:08.25 CEST 2026", "2026-07-01T06:09:08.250Z"),
    (BERLIN, "2025-10-26 02:30 CEST", "2025-10-26T00:30:00.000Z"),
    (BERLIN, "2025-10-26 02:30 CET", "2025-10-26T01:30:00.000Z"),
    (BERLIN, "2025-10-26 03:00", "2025-10-26T02:00:00.000Z"),
    ("Asia/Shanghai", "2026-01-31 12:00 CST", "2026-01-31T04:00:00.000Z"),
    ("America/Chicago", "2026-01-31 12:00 CST", "2026-01-31T18:00:00.000Z"),
])
def test_zone_is_the_users(zone: str, text: str, instant: str) -> None:
    assert sent(zone, text) == instant


def test_relative_times_count_from_the_users_present() -> None:
    # A zone in which it is about noon, so that no midnight falls within the test.
    hours = 12 - datetime.now(timezone.utc).hour
    zone, now = f"XYZ{-hours:+}", datetime.now(timezone(timedelta(hours=hours)))
    today, day = now.replace(hour=0, minute=0, second=0, microsecond=0), timedelta(days=1)
    ahead = today + day * (2 if f"{today + day:%m%d}" == "0229" else 1)
    for text, expected in {
        "today": today, "yesterday": today - day, "9:05": today.replace(hour=9, minute=5),
        "yesterday 14:00": (today - day).replace(hour=14), f"{today:%b %d} 18:00:00": today.replace(hour=18),
        f"{ahead:%b %d} 00:00:00": ahead.replace(year=ahead.year - 1),
    }.items():
        assert datetime.fromisoformat(sent(zone, text)) == expected, text
    for text, seconds in ("now", 0), ("10 min ago", 600), ("1.5h 30 minutes ago", 7200), ("+1h", -3600):
        earliest = int(time.time())
        assert earliest <= datetime.fromisoformat(sent(zone, text)).timestamp() + seconds <= time.time()


def test_minus_counts_back_from_the_servers_clock() -> None:
    earliest = int(time.time())
    result = resolve(BERLIN, "-1h30m")
    echoed = re.search(r"is about @(\S+)", result.stderr)
    assert echoed and earliest <= datetime.fromisoformat(echoed[1]).timestamp() + 5400 <= time.time()
    assert result.stdout == "@-1h30m\n"


@pytest.mark.parametrize("text, cause", [
    ("2025-10-26 02:30", "go back; write @2025-10-26T02:30:00+02:00 or @2025-10-26T02:30:00+01:00"),
    ("2026-03-29 02:30", "go forward; write @2026-03-29T01:30:00+01:00 or @2026-03-29T03:30:00+02:00"),
    ("2026-01-31 10:30 CST", "does not use 'CST'"),
    ("2026-01-31 10:30 CEST", "does not use 'CEST'"),
    ("Mon 2026-01-31 10:30", "is not a Mon"),
    ("999999 weeks ago", "too far away"),
    *((text, "is not a time") for text in [
        "", "T", "10:30 T", "10m", "1030", "20260131", "-", "-10", "10:30 -1h", "24:00", "13:00 PM", "2026-02-30",
        "2026-01-31T09", "Feb 30 10:00", "Foo 1 10:00", "1 month ago", "seconds ago"]),
])
def test_text_that_is_not_one_instant_is_refused(text: str, cause: str) -> None:
    result = resolve(BERLIN, text)
    assert result.returncode == 1 and cause in result.stderr


def test_user_east_of_the_server_reads_the_past_that_was_meant(
        image: Path, serve: Callable[..., Server], client: Client) -> None:
    server = serve(image, "history=1h", env={"TZ": "UTC0"})
    client.env["TZ"] = "JST-9"
    disk = server.connect()
    disk.pwrite(b"1", 0)
    logdisk("snapshot", "create", image, "first")
    between = int(time.time()) + 1
    wait_until(lambda: time.time() > between + 0.01, "the next second")
    disk.pwrite(b"2", 0)
    logdisk("snapshot", "create", image, "second")
    disk.shutdown()

    printed = run("date", "--date", f"@{between}", env={**client.env, "LC_ALL": "C"}).stdout.strip()
    local = f"{datetime.fromtimestamp(between, timezone(timedelta(hours=9))):%FT%T}"
    for text, byte, future in (local, b"1", False), (printed, b"1", False), ("2999-01-01", b"2", True):
        result = client("attach", "--method", "fuse", export_uri(server, f"@{text}"))
        with open(result.stdout.strip(), "rb") as file:
            assert (file.read(1), "in the future" in result.stderr) == (byte, future)
        client("detach", result.stdout.strip())


def test_a_dash_after_the_date_is_not_taken_for_a_zone() -> None:
    assert "is not a time" in resolve(BERLIN, "2026-01-31-10:30").stderr


def test_a_point_that_the_server_lacks_gets_fitting_advice(server: Server, client: Client) -> None:
    for export, advice in ("@-1h", "no point that old"), ("2026-01-31T09:30:00.000Z", "put @ before it"):
        message = client.refused("attach", export_uri(server, export))
        assert advice in message and "server is running" not in message
