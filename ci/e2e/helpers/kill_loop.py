"""Kills a server under load, and proves each time that the disk is a prefix of whole requests.

Each connection changes a region of its own, one request at a time, so a region's contents say how many of that
connection's requests survived. Each request notes how many the other connections had completed when it was sent.
"""

import random
import select
import time
from dataclasses import dataclass

import nbd

from helpers.disks import BLOCK, contents, fill, noise
from helpers.harness import KIB, MIB, WAIT_SECONDS, Server, logdisk

CONNECTIONS = 3
LARGEST_WHOLE_WRITE = 4 * MIB
ROUNDS_PER_STATUS = 5
NOISE = memoryview(noise(2 * LARGEST_WHOLE_WRITE, "kills"))

Counts = list[int]  # For each connection, a number of its changes.


@dataclass
class Change:
    offset: int
    data: bytes | memoryview
    after: Counts


class Load:
    """Keeps one request in flight on each connection."""

    def __init__(self, server: Server, regions: list[range], rng: random.Random) -> None:
        self.changes: list[list[Change]] = [[] for _ in regions]
        self.flushed = [0] * len(regions)
        self.completed = [0] * len(regions)
        self._regions = regions
        self._rng = rng
        self._flush_chance = rng.choice((0, 0.01, 0.1))
        self._handles = [server.connect() for _ in regions]
        self._in_flight = [self._send(index) for index in range(len(regions))]

    def run(self, requests: int) -> None:
        while requests > 0:
            self._poll()
            for index, (cookie, covered) in enumerate(self._in_flight):
                if self._handles[index].aio_command_completed(cookie):
                    self.completed[index] = len(self.changes[index])
                    self.flushed = list(map(max, self.flushed, covered))
                    self._in_flight[index] = self._send(index)
                    requests -= 1

    def _poll(self) -> None:
        handles = {handle.aio_get_fd(): handle for handle in self._handles}
        sending = [fd for fd, handle in handles.items() if handle.aio_get_direction() & nbd.AIO_DIRECTION_WRITE]
        readable, writable, _ = select.select(handles, sending, [], WAIT_SECONDS)
        assert readable or writable, "the server stalled"
        for fd in {*readable, *writable}:
            handles[fd].aio_notify_read() if fd in readable else handles[fd].aio_notify_write()

    def _send(self, index: int) -> tuple[int, Counts]:
        """Returns the request's cookie, and what is durable once it completes."""
        rng, handle, region = self._rng, self._handles[index], self._regions[index]
        covered = [0] * len(self._regions)
        if rng.random() < self._flush_chance:
            return handle.aio_flush(), list(self.completed)
        flags = 0
        if rng.random() < self._flush_chance:
            flags, covered[index] = nbd.CMD_FLAG_FUA, len(self.changes[index]) + 1
        length = rng.randint(1, min(len(region), rng.choices((32 * KIB, MIB, LARGEST_WHOLE_WRITE), (500, 5, 1))[0]))
        offset = rng.randint(region.start, region.stop - length)
        if length > BLOCK and offset - region.start > BLOCK and rng.random() < 0.5:
            offset, length = offset - offset % BLOCK, length - length % BLOCK
        if length < MIB and rng.random() < 0.06:
            self.changes[index].append(Change(offset, bytes(length), list(self.completed)))
            return rng.choice((handle.aio_zero, handle.aio_trim))(length, offset, flags=flags), covered
        data = NOISE[rng.randrange(LARGEST_WHOLE_WRITE):][:length]
        self.changes[index].append(Change(offset, data, list(self.completed)))
        return handle.aio_pwrite(nbd.Buffer.from_bytearray(bytearray(data)), offset, flags=flags), covered


def _matching_prefixes(before: bytes, after: bytes, region: range, changes: list[Change]) -> list[int]:
    """There can be several, since zeroing may change nothing."""
    state, found = bytearray(memoryview(before)[region.start:region.stop]), memoryview(after)[region.start:region.stop]
    matches = [0] if state.startswith(found) else []
    for count, change in enumerate(changes, 1):
        start = change.offset - region.start
        memoryview(state)[start:start + len(change.data)] = change.data
        if state.startswith(found):
            matches.append(count)
    return matches


def assert_whole_prefix(before: bytes, after: bytes, regions: list[range], changes: list[list[Change]],
                        flushed: Counts) -> None:
    matches = [_matching_prefixes(before, after, region, own) for region, own in zip(regions, changes)]
    assert all(matches), f"a region equals no prefix of its requests: {matches}"
    needed, kept = flushed, None
    while needed != kept:
        why = "completed before a surviving request" if kept else "flushed or acknowledged"
        assert all(own[-1] >= least for own, least in zip(matches, needed)), f"{needed} were {why}; {matches} survived"
        kept = [min(count for count in own if count >= least) for own, least in zip(matches, needed)]
        earlier = [own[count - 1].after for own, count in zip(changes, kept) if count > 0]
        needed = [max(counts) for counts in zip(kept, *earlier)]


def run_kills(server: Server, rounds: int, seed: int = 0) -> None:
    """Overwrites the disk of a running server, and leaves the server running.

    A round writes about 6 MiB. The store must be small enough for the cleaner to be needed.
    """
    rng = random.Random(seed)
    before = fill(server, seed)
    # The boundaries lie inside blocks, which two connections then share.
    bounds = [0, *(len(before) * index // CONNECTIONS + 1000 for index in range(1, CONNECTIONS)), len(before)]
    regions = [range(start, stop) for start, stop in zip(bounds, bounds[1:])]
    cleaning = 0
    for number in range(rounds):
        load = Load(server, regions, rng)
        if number % ROUNDS_PER_STATUS == ROUNDS_PER_STATUS - 1:
            load.run(500)
            cleaner = server.status()["cleaner"]
            cleaning += cleaner["moved_bytes"] + cleaner["hole_bytes"]
        load.run(rng.randrange(300))
        time.sleep(rng.choice((0, rng.random() / 2000)))
        # Every third crash loses the staged writes. Otherwise all that were acknowledged must survive.
        power_cut = number % 3 == 0
        server.cut_power() if power_cut else server.kill()
        check_first = number % 2 == 0
        if check_first:
            logdisk("check", server.image)
        server.start()
        after = contents(server)
        assert_whole_prefix(before, after, regions, load.changes, load.flushed if power_cut else load.completed)
        if not check_first:
            logdisk("check", server.image)
        before = after
    assert cleaning > 0, "the cleaner never worked; use a smaller image or more rounds"
