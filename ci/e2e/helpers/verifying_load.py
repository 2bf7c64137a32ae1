"""A load on a mounted file system that notices an I/O error, and an acknowledged write that was lost."""

import mmap
import os
import random
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from helpers.file_workload import BLOCK, FileWorkload
from helpers.harness import WAIT_SECONDS, wait_until

BLOCKS = 256
WRITES_PER_FLUSH = 64


def _contents(block: int, version: int) -> bytes:
    return f"{block:7} {version:7}\n".encode() * (BLOCK // 16)


class VerifyingLoad:
    """Rewrites the blocks of one file in turn with O_DIRECT, and reads each back before it writes the next version.

    Flushes are rare, so at most moments the server holds writes that are acknowledged but not flushed. Each flush comes
    with a step of FileWorkload, which keeps the journal busy.

        load = VerifyingLoad(mount_point)
        with load.running():
            load.advance()
            restart(server)
        load.verify()    # best after a remount, which empties every cache on the way
    """

    def __init__(self, root: Path, seed: int = 0) -> None:
        self._path = root / "direct"
        self._path.write_bytes(b"".join(_contents(block, 0) for block in range(BLOCKS)))
        self._files = FileWorkload(root, seed, ballast_mib=1)
        self._files.step()
        self._order = random.Random(seed).sample(range(BLOCKS), BLOCKS)
        self._acknowledged = [0] * BLOCKS
        self._flushed = [0] * BLOCKS
        self._writes = 0
        self._stopping = False
        self._failure: Exception | None = None

    @contextmanager
    def running(self) -> Iterator[None]:
        """Run the load on a thread. Raises what ended it: OSError for an I/O error, AssertionError for wrong data."""
        self._stopping, self._failure = False, None
        thread = threading.Thread(target=self._run, daemon=True)
        thread.start()
        try:
            yield
            self.advance()
        finally:
            self._stopping = True
            thread.join(WAIT_SECONDS)
        assert not thread.is_alive(), "a request of the load hangs"
        self._raise_failure()

    def advance(self, writes: int = 8) -> None:
        """Wait until that many more writes are acknowledged, or raise what ended the load."""
        goal = self._writes + writes
        wait_until(lambda: self._writes >= goal or self._failure, "the load to go on")
        self._raise_failure()

    def verify(self, power_cut: bool = False) -> None:
        """Every acknowledged write is there; after a power cut, every flushed one."""
        found = self._path.read_bytes()
        for block, newest in enumerate(self._acknowledged):
            # A write that failed may have been applied too.
            versions = range(self._flushed[block], newest + 2) if power_cut else [newest]
            self._require(block, found[block * BLOCK:(block + 1) * BLOCK], *versions)
        self._files.verify()

    def _run(self) -> None:
        try:
            # O_DIRECT needs an aligned buffer.
            with open(os.open(self._path, os.O_RDWR | os.O_DIRECT), "r+b", 0) as file, mmap.mmap(-1, BLOCK) as buffer:
                while not self._stopping:
                    self._rewrite_next(file.fileno(), buffer)
                    if self._writes % WRITES_PER_FLUSH == 0:
                        os.fsync(file.fileno())
                        self._flushed = self._acknowledged.copy()
                        self._files.step()
        except Exception as failure:
            self._failure = failure

    def _rewrite_next(self, descriptor: int, buffer: mmap.mmap) -> None:
        block = self._order[self._writes % BLOCKS]
        version = self._acknowledged[block]
        os.preadv(descriptor, [buffer], block * BLOCK)
        self._require(block, buffer[:], version)
        buffer[:] = _contents(block, version + 1)
        os.pwrite(descriptor, buffer, block * BLOCK)
        self._acknowledged[block] += 1
        self._writes += 1

    @staticmethod
    def _require(block: int, found: bytes, *versions: int) -> None:
        if not any(found == _contents(block, version) for version in versions):
            raise AssertionError(f"a write was lost: block {block} has {found[:16]!r}, not version {versions[0]}")

    def _raise_failure(self) -> None:
        if self._failure:
            raise self._failure
