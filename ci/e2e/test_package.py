"""A fresh clone of what is committed, and the packages built from it, used from outside the checkout."""

import shutil
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import pytest

from helpers.client import Client
from helpers.guest import run_in_guest
from helpers.harness import BUILD, ROOT, Server, run

pytestmark = pytest.mark.xdist_group("short-guests")

CLIENT_COMMANDS = [f"logdisk-{name}" for name in ("attach", "detach", "mkfs", "mount", "umount")]

# The clone is mounted over the checkout, for this build alone. It then cannot use a file that was never
# committed, and it has the paths that ccache knows, which saves minutes. The namespace first drops its copies of
# other tests' mounts, which would keep their devices busy for the length of the build.
BUILD_IN_PLACE_OF_CHECKOUT = """
findmnt --list --noheadings --output TARGET | grep ^/var/tmp/ld- | while read -r other; do
    umount --lazy --no-canonicalize "$other" || true
done
mount --bind "$1" "$2"
cd "$2"
shift 2
cmake -B build -DBUILD_TESTING=OFF "$@"
cmake --build build --parallel 2
cd build
cpack
"""


def build_settings() -> list[str]:
    """The settings of the build under test that ccache's answers depend on."""
    names = ("CMAKE_BUILD_TYPE:", "CMAKE_CXX_COMPILER_LAUNCHER:", "LOGDISK_WERROR:")
    return [f"-D{line}" for line in (BUILD / "CMakeCache.txt").read_text().splitlines() if line.startswith(names)]


@pytest.fixture(scope="module")
def clone() -> Iterator[Path]:
    folder = Path(tempfile.mkdtemp(prefix="ld-", dir="/var/tmp"))
    path = folder / "a clone"
    try:
        run("git", "clone", "--quiet", ROOT.as_uri(), path)
        run("unshare", "--mount", "sh", "-ec", BUILD_IN_PLACE_OF_CHECKOUT, "sh", path, ROOT, *build_settings(),
            timeout=900)
        yield path
    finally:
        shutil.rmtree(folder)


def deb(clone: Path, name: str) -> Path:
    [path] = (clone / "build").glob(f"{name}_*.deb")
    return path


def files_in(package: Path) -> set[str]:
    lines = run("dpkg-deb", "--contents", package).stdout.splitlines()
    return {line.split()[5].removeprefix("./usr/") for line in lines}


def test_clone_serves_a_disk(clone: Path, folder: Path, serve: Callable[..., Server]) -> None:
    command, client = clone / "build/logdisk", Client(folder, scripts=clone / "client-scripts")
    run(command, "create", "disk", "--size", "64M", cwd=folder)
    server = serve(folder / "disk", command=command, cwd=folder)
    assert str(clone) in Path(f"/proc/{server.pid}/maps").read_text(), "it uses its own plugin"
    client("mkfs", "--method", "fuse", server.uri)
    assert server.connect().pread(2, 1080) == b"\x53\xef", "ext4's magic number"


def test_package_has_a_manual_and_a_completion_for_each_command(clone: Path) -> None:
    expected = {"share/man/man1/nbdkit-logdisk-plugin.1.gz", "share/doc/logdisk/copyright"}
    for command in "logdisk", *CLIENT_COMMANDS:
        expected |= {f"bin/{command}", f"share/man/man1/{command}.1.gz", f"share/bash-completion/completions/{command}"}
    assert expected <= files_in(deb(clone, "logdisk"))


def test_package_has_the_units(clone: Path) -> None:
    expected = {f"lib/systemd/system/logdisk{name}" for name in ("@.service", "@.socket", "-mount@.service")}
    expected |= {"lib/systemd/system-generators/logdisk-generator", "share/logdisk/restart-servers"}
    assert expected <= files_in(deb(clone, "logdisk"))


def test_only_the_modules_packages_need_ceph_and_curl(clone: Path) -> None:
    def depends(name: str) -> str:
        return run("dpkg-deb", "--field", deb(clone, name), "Depends").stdout

    for needed in "nbdkit", "liburing", "libnl-genl", "libfuse3", "libnbd-bin":
        assert needed in depends("logdisk")
    assert "librbd" not in depends("logdisk") and "librados" not in depends("logdisk")
    assert not any(file.endswith("logdisk-rbd.so") for file in files_in(deb(clone, "logdisk")))
    assert "librbd" in depends("logdisk-rbd") and "logdisk (= " in depends("logdisk-rbd")
    assert any(file.endswith("logdisk-rbd.so") for file in files_in(deb(clone, "logdisk-rbd")))
    assert "libcurl" in depends("logdisk-s3") and "libcurl" not in depends("logdisk")
    assert any(file.endswith("logdisk-s3.so") for file in files_in(deb(clone, "logdisk-s3")))


def test_installed_package_serves_under_systemd(clone: Path) -> None:
    run_in_guest("test_installed.py", LOGDISK_DEB=str(deb(clone, "logdisk")))
