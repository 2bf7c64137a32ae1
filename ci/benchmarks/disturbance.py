"""Repeats a measurement during which the machine's host took the processors away."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

TRIES, MOST_STOLEN = 3, 0.03

Result = TypeVar("Result")

# For each measurement that counts, the share of the processors' time that the host took.
stolen_shares: list[float] = []


def processor_ticks() -> tuple[int, int]:
    """Those that the host took, and all of them."""
    ticks = [int(word) for word in Path("/proc/stat").read_text().split()[1:9]]
    return ticks[7], sum(ticks)


def least_disturbed(measure: Callable[[], Result], prepare: Callable[[], None] = lambda: None,
                    tries: int = TRIES) -> Result:
    runs: list[tuple[float, Result]] = []
    while not runs or (runs[-1][0] > MOST_STOLEN and len(runs) < tries):
        prepare()
        before = processor_ticks()
        result = measure()
        stolen, total = (end - start for start, end in zip(before, processor_ticks()))
        runs.append((stolen / total, result))
    share, result = min(runs, key=lambda run: run[0])
    stolen_shares.append(share)
    return result


def report() -> None:
    disturbed = sum(share > MOST_STOLEN for share in stolen_shares)
    print(f"\nThe host disturbed {disturbed} of the {len(stolen_shares)} runs that count.")
