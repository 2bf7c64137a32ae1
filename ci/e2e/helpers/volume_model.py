"""Changes a served image's volumes, and keeps what each export should then hold."""

import json
import random
from typing import Any

from prometheus_client.parser import text_string_to_metric_families

from helpers.disks import BLOCK, assert_same, connected, contents, noise
from helpers.harness import MIB, Argument, Server, logdisk, wait_until

HISTORY = ("history=1h", "history-interval=100ms")


def option(volume: str) -> list[str]:
    """Chooses a volume or, for the empty name, the main disk."""
    return ["--volume", volume] if volume else []


def export_of(volume: str, snapshot: str) -> str:
    return f"{volume}@{snapshot}" if volume else snapshot


def volumes(server: Server) -> dict[str, Any]:
    listed = json.loads(logdisk("volume", "list", server.image, "--json").stdout)["volumes"]
    return {item["name"]: item for item in listed}


def points(server: Server, volume: str, kind: str = "snapshots") -> list[str]:
    """The names of a volume's `snapshots`, or the times of its `history` with their @."""
    listed = json.loads(logdisk("snapshot", "list", server.image, "--json", *option(volume)).stdout)[kind]
    return [item["name"] if kind == "snapshots" else "@" + item["time"] for item in listed]


def space(server: Server) -> tuple[int, int]:
    """Live and pinned bytes."""
    found = server.status()["space"]
    return found["live_bytes"], found["pinned_bytes"]


def await_stored(server: Server, expected: int) -> None:
    """Blocks that clones no longer need are freed in the background."""
    try:
        wait_until(lambda: sum(space(server)) <= expected, f"the data to shrink to {expected} bytes")
    finally:
        assert sum(space(server)) == expected


def metrics(server: Server) -> dict[tuple[str, str], float]:
    """Values by the metric's name and its volume, if it has one."""
    families = list(text_string_to_metric_families(logdisk("status", server.image, "--prometheus").stdout))
    assert all(family.documentation and family.type in ("gauge", "counter") for family in families)
    assert len({family.name for family in families}) == len(families)
    samples = [sample for family in families for sample in family.samples]
    assert {sample.labels["image"] for sample in samples} == {str(server.image)}
    return {(sample.name, sample.labels.get("volume", "")): sample.value for sample in samples}


class Model:
    """`exports` has the expected contents by name. The main disk is in it only if `main` is given."""

    def __init__(self, server: Server, main: bytes | None = None) -> None:
        self.server = server
        self.exports = {} if main is None else {"": bytearray(main)}
        self._random = random.Random(0)

    def create(self, name: str, size: int, *options: Argument) -> None:
        logdisk("volume", "create", self.server.image, name, "--size", size, *options)
        self.exports[name] = bytearray(size)

    def clone(self, name: str, source: str, *options: Argument) -> None:
        logdisk("volume", "create", self.server.image, name, "--from", source, *options)
        self.exports[name] = self.exports[source].copy()

    def delete(self, *names: str) -> None:
        logdisk("volume", "delete", self.server.image, *names, "--force")
        self.exports = {export: data for export, data in self.exports.items() if export.split("@")[0] not in names}

    def snapshot(self, volume: str, name: str) -> None:
        logdisk("snapshot", "create", self.server.image, name, *option(volume))
        self.exports[export_of(volume, name)] = self.exports[volume].copy()

    def delete_snapshot(self, volume: str, name: str) -> None:
        logdisk("snapshot", "delete", self.server.image, name, *option(volume))
        del self.exports[export_of(volume, name)]

    def roll_back(self, volume: str, name: str) -> None:
        logdisk("snapshot", "rollback", self.server.image, name, "--force", *option(volume))
        past = self.exports[volume + name if name.startswith("@") else export_of(volume, name)]
        self.exports[volume] = past.ljust(len(self.exports[volume]), b"\0")

    def write(self, volume: str, length: int | None = None, offset: int = 0) -> None:
        """Writes new noise, by default over the whole volume, and flushes."""
        data = noise(length or len(self.exports[volume]), self._random.random())
        with connected(self.server, volume) as handle:
            for done in range(0, len(data), MIB):
                handle.pwrite(data[done:done + MIB], offset + done)
            handle.flush()
        self.exports[volume][offset:offset + len(data)] = data

    def scatter(self, volume: str, count: int = 30, length: int = BLOCK) -> None:
        expected = self.exports[volume]
        with connected(self.server, volume) as handle:
            for _ in range(count):
                offset, data = self._random.randrange(len(expected) // length) * length, self._random.randbytes(length)
                handle.pwrite(data, offset)
                expected[offset:offset + length] = data
            handle.flush()

    def trim(self, volume: str, length: int, offset: int = 0) -> None:
        with connected(self.server, volume) as handle:
            handle.trim(length, offset)
            handle.flush()
        self.exports[volume][offset:offset + length] = bytes(length)

    def record(self, volume: str) -> str:
        """Writes a block, and returns the @TIME of the recovery point that holds it."""
        self.write(volume, BLOCK)
        found: list[str] = []

        def is_recorded() -> bool:
            found[:] = points(self.server, volume, "history")
            if not found:
                return False
            with connected(self.server, volume + found[-1]) as handle:
                return bool(handle.pread(BLOCK, 0) == self.exports[volume][:BLOCK])

        wait_until(is_recorded, "a recovery point")
        self.exports[volume + found[-1]] = self.exports[volume].copy()
        return found[-1]

    def verify(self) -> None:
        for name, expected in self.exports.items():
            assert_same(contents(self.server, name), expected, f"export '{name}'")
        logdisk("check", self.server.image)
