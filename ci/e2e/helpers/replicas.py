"""Working with an image's replica."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from helpers.disks import Serve, assert_same, contents
from helpers.harness import Argument, Server, logdisk, run

QUICK = "replica-interval=100ms"
RARE = "replica-interval=1h"


def make_key(path: Path) -> Path:
    path.write_text("correct horse battery staple\n")
    return path


def sync(server: Server) -> str:
    """Returns the @TIME of the newest point."""
    logdisk("replica", "sync", server.image)
    return str(listing(server.image)["points"][-1]["name"])


def listing(name: Argument, *options: Argument) -> Any:
    return json.loads(logdisk("replica", "list", name, "--json", *options).stdout)


def state(server: Server) -> Any:
    return server.status()["replica"]


def objects(replica: Path, kind: str) -> list[Path]:
    return sorted((replica / kind).iterdir())


def size_of(replica: Path) -> int:
    return int(run("du", "--bytes", "--summarize", replica, check=False).stdout.split()[0])


@contextmanager
def unchangeable(folder: Path) -> Iterator[None]:
    """Files can be added to the folder, but not replaced or removed. It needs root."""
    run("chattr", "+a", folder)
    try:
        yield
    finally:
        run("chattr", "-a", folder)


def restore(serve: Serve, replica: Argument, image: Path, *options: Argument) -> Server:
    logdisk("restore", replica, image, "--force", *options)
    return serve(image)


def assert_restores(serve: Serve, replica: Argument, folder: Path, expected: dict[str, bytearray],
                    *options: Argument) -> None:
    """`expected` has the contents of all volumes, by name."""
    server = restore(serve, replica, folder / "restored.img", *options)
    assert server.status()["volumes"] == len(expected) - 1
    for name, data in expected.items():
        assert_same(contents(server, name), data, f"the restored '{name}'")
    logdisk("check", server.image)
    server.stop()
