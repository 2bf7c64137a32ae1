"""A time that is typed to a command means one instant, in the zone of the user and not of the server."""

import json
import os
import re
from pathlib import Path
from typing import Any

import pytest

from helpers.disks import Serve, contents, create_small, put, refusal
from helpers.harness import Server, logdisk, run, wait_until

EAST: dict[str, Any] = {"env": {**os.environ, "TZ": "JST-9", "LC_ALL": "C"}}
WEST: dict[str, Any] = {"env": {**os.environ, "TZ": "EST5EDT,M3.2.0,M11.1.0", "LC_ALL": "C"}}


def write_and_keep(server: Server, data: bytes) -> None:
    newest = server.status()["history"]["newest"]
    put(server, data)
    wait_until(lambda: server.status()["history"]["newest"] != newest, "a recovery point")


@pytest.fixture
def server(folder: Path, serve: Serve) -> Server:
    return serve(create_small(folder), "history=1h", "history-interval=100ms", env={"TZ": "UTC0"})


@pytest.fixture
def between(server: Server) -> str:
    """Seconds since 1970, at a whole second when the disk began with "1". It now begins with "2"."""
    write_and_keep(server, b"1")
    second = int(run("date", "+%s").stdout) + 1
    wait_until(lambda: float(run("date", "+%s.%N").stdout) > second + 0.01, "the next second")
    write_and_keep(server, b"2")
    return f"@{second}"


def test_every_command_takes_what_date_prints_in_the_users_zone(server: Server, between: str, folder: Path) -> None:
    exact = run("date", "--utc", "--date", between, "+@%FT%T.000Z").stdout.strip()
    for zone in EAST, WEST:
        for form in [], ["-R"], ["-u"], ["-Iseconds"], ["--rfc-3339=ns"], ["+%F %T"], ["+%b %d %T"], ["+%s"]:
            typed = "@" + run("date", "--date", between, *form, **zone).stdout.strip()
            result = logdisk("backup", server.image, folder / "copy", "--snapshot", typed, **zone)
            assert (folder / "copy").read_bytes()[:1] == b"1" and exact in result.stderr, typed
    typed = run("date", "--date", between, "+@%F %T", **EAST).stdout.strip()
    assert "+09:00" in logdisk("snapshot", "rollback", server.image, typed, "--force", **EAST).stderr
    assert contents(server)[:1] == b"1"
    logdisk("snapshot", "create", server.image, "then", "--at", typed[1:], **EAST)
    assert contents(server, "then")[:1] == b"1"


def test_a_future_time_is_read_with_a_warning_and_never_rolled_back_to(server: Server, folder: Path) -> None:
    write_and_keep(server, b"1")
    future = run("date", "--date", "1 hour", "+@%F %T", **WEST).stdout.strip()
    result = logdisk("backup", server.image, folder / "copy", "--snapshot", future, **WEST)
    assert "is in the future" in result.stderr and (folder / "copy").read_bytes()[:1] == b"1"
    assert contents(server, "@2999-01-01")[:1] == b"1" and "in the future" in server.log()
    assert "is in the future" in refusal("snapshot", "rollback", server.image, future, "--force", **WEST)


def test_a_repeated_time_is_refused_with_choices_that_can_be_pasted(server: Server, folder: Path) -> None:
    write_and_keep(server, b"1")
    command = ["backup", str(server.image), str(folder / "copy"), "--snapshot"]
    choices = re.findall(r"@\S+", refusal(*command, "@2098-11-02 01:30", **WEST))
    echoes = [logdisk(*command, choice, **WEST).stderr for choice in choices]
    assert len(echoes) == 2 and "@2098-11-02T05:30:00.000Z" in echoes[0] and "@2098-11-02T06:30:00.000Z" in echoes[1]


def test_printed_times_can_be_pasted_back(server: Server, between: str) -> None:
    first = json.loads(logdisk("snapshot", "list", server.image, "--json").stdout)["history"][0]
    printed = [logdisk("status", server.image).stdout.split("back to ")[1].split()[0],
               logdisk("snapshot", "list", server.image, "--history").stdout.splitlines()[1].split()[0],
               refusal("snapshot", "rollback", server.image, "@10 days ago").split("give ")[1].split()[0]]
    for text in printed:
        result = logdisk("snapshot", "rollback", server.image, text, "--force", **EAST)
        assert result.stdout == f"rolled back to {first['name']}\n"
    assert "put @ before it" in refusal("snapshot", "rollback", server.image, "10 min ago", "--force")


def test_after_the_clock_stepped_back_a_rollback_needs_an_exact_time(server: Server, folder: Path, shim: Path) -> None:
    write_and_keep(server, b"1")
    server.stop()
    (folder / "fast-clock").touch()
    logdisk("snapshot", "create", server.image, "ahead", env={"LD_PRELOAD": str(shim), "FAULTY_IO": str(folder)})
    write_and_keep(server.start(), b"2")
    result = logdisk("backup", server.image, folder / "copy", "--snapshot", "@now")
    assert "the clock has stepped back" in result.stderr
    assert contents(server, "@now")[:1] == b"1" and "the clock has stepped back" in server.log()
    assert "the clock has stepped back" in refusal("snapshot", "rollback", server.image, "@now", "--force")
    logdisk("snapshot", "rollback", server.image, "@" + server.status()["history"]["newest"], "--force")
    assert contents(server)[:1] == b"2"
