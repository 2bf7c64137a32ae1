"""A seeded file workload that knows what a crash may and may not have changed."""

import os
import random
from pathlib import Path

from helpers.harness import KIB, MIB, run

BLOCK = 4 * KIB
ACTIONS = ("append", "append", "append", "truncate", "replace", "delete")


def _write(path: Path, mode: str, data: bytes) -> None:
    with path.open(mode) as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def _sync_folder(path: Path) -> None:
    descriptor = os.open(path, os.O_DIRECTORY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


class FileWorkload:
    """Creates, appends to, truncates, replaces and deletes small files, each with its fsync.

    Between those it rewrites scattered blocks of one large file, the ballast, with the bytes they
    already hold. That leaves every segment partly live, which is what makes a cleaner work.
    """

    def __init__(self, root: Path, seed: int, ballast_mib: int) -> None:
        self._root = root
        self._random = random.Random(seed)
        self._names = [root / f"folder {folder}/file {file}" for folder in range(3) for file in range(20)]
        self._durable: dict[Path, bytes] = {}
        # The change in flight: its file, the contents it leads to, and whether part of it may be there.
        self._pending: tuple[Path, bytes | None, bool] | None = None
        pattern = self._random.randbytes(MIB + 1)  # the odd length makes every block differ
        self._ballast = (pattern * ballast_mib)[:ballast_mib * MIB]
        for name in self._names:
            name.parent.mkdir(exist_ok=True)
        _write(root / "ballast", "wb", self._ballast)
        # Not os.sync(), which would wait for the paused servers of other tests.
        run("sync", "--file-system", root)

    def step(self) -> None:
        """Make one durable change. Raises OSError once the disk has gone."""
        path = self._random.choice(self._names)
        data = self._random.randbytes(self._random.choice((100, KIB, BLOCK, 20_000)))
        action = self._random.choice(ACTIONS) if path in self._durable else "append"
        if action == "append":
            self._pending = (path, self._durable.get(path, b"") + data, True)
            _write(path, "ab", data)
        elif action == "truncate":
            size = len(self._durable[path]) // BLOCK // 2 * BLOCK  # whole blocks: a part would be zeroed in place
            self._pending = (path, self._durable[path][:size], False)
            os.truncate(path, size)
            _write(path, "ab", b"")
        elif action == "replace":
            self._pending = (path, data, False)
            _write(path.with_name("new"), "wb", data)
            path.with_name("new").replace(path)
            _sync_folder(path.parent)
        else:
            self._pending = (path, None, False)
            path.unlink()
            _sync_folder(path.parent)
        self._settle(path, self._pending[1])

    def churn(self, blocks: int) -> None:
        with (self._root / "ballast").open("r+b", buffering=0) as file:
            for block in self._random.sample(range(len(self._ballast) // BLOCK), blocks):
                os.pwrite(file.fileno(), self._ballast[block * BLOCK:(block + 1) * BLOCK], block * BLOCK)
            os.fdatasync(file.fileno())

    def verify(self) -> None:
        """After a crash and a remount: all that was fsynced is whole, and what was deleted is gone."""
        if self._pending:
            path, after, may_be_partial = self._pending
            before, found = self._durable.get(path), self._read(path)
            partial = may_be_partial and found is not None and found.startswith(before or b"")
            assert partial or found in (before, after), f"{path} is neither as before nor as after its last change"
            self._settle(path, found)
        assert self._durable, "the workload made nothing durable"
        wrong = [path for path in self._names if self._read(path) != self._durable.get(path)]
        assert not wrong, f"fsynced changes were lost: {wrong}"
        ballast_is_whole = (self._root / "ballast").read_bytes() == self._ballast
        assert ballast_is_whole, "the ballast changed"

    def _settle(self, path: Path, contents: bytes | None) -> None:
        self._pending = None
        if contents is None:
            self._durable.pop(path, None)
        else:
            self._durable[path] = contents

    @staticmethod
    def _read(path: Path) -> bytes | None:
        try:
            return path.read_bytes()
        except FileNotFoundError:
            return None
