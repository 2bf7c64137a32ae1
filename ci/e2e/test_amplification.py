"""Write amplification on a full disk, as the kernel counts it."""

from pathlib import Path

import pytest

from helpers.amplification import measure
from helpers.harness import MIB


@pytest.mark.parametrize("load, target", [
    ("uniform", 3.0),
    pytest.param("hot", 2.25, marks=pytest.mark.long),
    pytest.param("zipf", 2.65, marks=pytest.mark.long),
])
def test_amplification(folder: Path, load: str, target: float) -> None:
    kernel, status = measure(folder, load, None, ["fill-holes=off"])
    print(f"{load}: {kernel:.3f} by the kernel, {status:.3f} by status")
    assert 1 <= kernel <= target
    assert status == pytest.approx(kernel, rel=0.03)


@pytest.mark.parametrize("flush_every", [256, 0])
def test_filling_holes_in_a_nearly_full_store(folder: Path, flush_every: int) -> None:
    kernel, status = measure(folder, "uniform", 0.9, ["fill-holes=on"], 512 * MIB, flush_every)
    print(f"{kernel:.3f} by the kernel, {status:.3f} by status")
    assert 1 <= kernel <= 1.3
    assert status == pytest.approx(kernel, rel=0.03)
