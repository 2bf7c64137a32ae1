"""Write amplification on a full 1 GiB disk, as the kernel counts it."""

from pathlib import Path

import pytest

from helpers.amplification import measure


@pytest.mark.parametrize("load, fill, holes, target", [
    ("uniform", None, "off", 3.0),
    pytest.param("hot", None, "off", 2.25, marks=pytest.mark.long),
    pytest.param("zipf", None, "off", 2.65, marks=pytest.mark.long),
    ("uniform", 0.9, "on", 1.5),
])
def test_amplification(folder: Path, load: str, fill: float | None, holes: str, target: float) -> None:
    kernel, status = measure(folder, load, fill, [f"fill-holes={holes}"])
    print(f"{load}, fill-holes={holes}: {kernel:.3f} by the kernel, {status:.3f} by status")
    assert 1 <= kernel <= target
    assert status == pytest.approx(kernel, rel=0.03)
