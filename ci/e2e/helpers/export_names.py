"""The export names by which clients resume, and the list of clients."""

import json
import re
from typing import Any

import nbd
import pytest

from helpers.harness import Server, logdisk


def describe(server: Server, export: str = "") -> str:
    handle = nbd.NBD()
    handle.set_full_info(True)
    handle.set_export_name(export)
    handle.connect_unix(str(server.socket))
    description: str = handle.get_export_description()
    handle.shutdown()
    return description


def resumable(server: Server, export: str = "") -> str:
    found = re.search(r"resume as (@[^;]+)", describe(server, export))
    assert found
    return found[1]


def seated(live: str, verb: str, seat: int = 1, attachment: int = 1) -> str:
    """The name that the client commands use. The host is `host` and the seat's number."""
    return f"{live}/{verb}/{seat:016x}/{attachment:016x}/host{seat}"


def why_refused(server: Server, export: str) -> str:
    """Requires that the export is refused, and returns the reason."""
    with pytest.raises(nbd.Error):
        server.connect(export)
    verdict = describe(server, f"@why{export}")
    assert verdict.startswith("refused: ")
    return verdict


def clients(server: Server) -> list[dict[str, Any]]:
    listed: list[dict[str, Any]] = json.loads(logdisk("clients", server.image, "--json").stdout)["clients"]
    return listed


def assert_cut_off(handle: nbd.NBD) -> None:
    """The connection has ended. One that got an error reply would still be ready."""
    with pytest.raises(nbd.Error):
        handle.pread(1, 0)
    assert not handle.aio_is_ready()
