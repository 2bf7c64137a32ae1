"""What the tests of `logdisk backup` share."""

import json
from pathlib import Path

from helpers.disks import connected, fill, noise, put, scatter
from helpers.harness import LOGDISK, MIB, Server, logdisk, run


def two_days(server: Server, command: Path = LOGDISK) -> dict[str, bytes]:
    """Two snapshots that differ in 100 blocks at most and one trimmed mebibyte. The live disk differs from both."""
    model = fill(server)
    run(command, "snapshot", "create", server.image, "monday")
    monday = bytes(model)
    scatter(server, model, 100)
    with connected(server) as handle:
        handle.trim(MIB, 7 * MIB)
    model[7 * MIB:] = bytes(MIB)
    run(command, "snapshot", "create", server.image, "tuesday")
    put(server, noise(MIB, "wednesday"))
    return {"monday": monday, "tuesday": bytes(model)}


def backup(server: Server, target: Path | str, name: str, since: str | None = None) -> str:
    return logdisk("backup", server.image, target, "--snapshot", name, *(["--since", since] if since else [])).stdout


def snapshots(server: Server) -> list[str]:
    points = json.loads(logdisk("snapshot", "list", server.image, "--json").stdout)
    return [item["name"] for item in points["snapshots"]]
