"""Boots the guests. Each runs many tests, because a boot is dear."""

from pathlib import Path

import pytest

from helpers.guest import run_in_guest
from helpers.harness import ROOT, run

# These two need a guest of their own. Any other file joins the first guest by being there.
LOW_MEMORY, INSTALLED = "test_low_memory.py", "test_installed.py"


@pytest.mark.xdist_group("long-guest")
def test_kernel_client() -> None:
    # The guest has no network.
    nfs_programs = run(ROOT / "ci/guest/fetch-nfs").stdout.strip()
    files = {path.name for path in Path(__file__).with_name("in_guest").glob("test_*.py")}
    run_in_guest(*sorted(files - {LOW_MEMORY, INSTALLED}), LOGDISK_NFS_PROGRAMS=nfs_programs)


@pytest.mark.xdist_group("short-guests")
def test_server_and_client_in_256_mib() -> None:
    run_in_guest(LOW_MEMORY, memory_mib=256)
