"""Working on the test cluster. A test that uses these needs the `cluster` fixture."""

import json
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from helpers.harness import ROOT, run, wait_until

CLUSTER = ROOT / "ci/ceph/cluster"


def ceph(*args: str | Path, **options: Any) -> str:
    return run("/usr/bin/python3", "/usr/bin/ceph", *args, **options).stdout


def new_name() -> str:
    """POOL/IMAGE, of an image that does not exist yet."""
    return f"rbd/{uuid.uuid4().hex}"


def locks(name: str) -> Any:
    return json.loads(run("rbd", "lock", "ls", name, "--format", "json").stdout)


def _pool_is_full() -> bool:
    [pool] = json.loads(ceph("osd", "pool", "ls", "detail", "--format", "json"))
    return "full" in pool["flags_names"].split(",")


def _set_ratios(ratio: float) -> None:
    """An OSD counts as full only once it has passed all three."""
    ceph(input="".join(f"osd set-{level}-ratio {ratio}\n" for level in ("nearfull", "backfillfull", "full")))


@contextmanager
def full_pool() -> Iterator[None]:
    """A quota would set the same flag on the pool, but only in a cluster that has a manager daemon."""
    try:
        _set_ratios(0.00001)
        wait_until(_pool_is_full, "the pool to be full")
        yield
    finally:
        _set_ratios(0.95)
        wait_until(lambda: not _pool_is_full(), "the pool to have room")
