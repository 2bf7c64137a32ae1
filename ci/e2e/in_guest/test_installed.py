"""Installs the .deb in $LOGDISK_DEB and runs it under systemd, as docs/operations.md says."""

import os
import subprocess
from collections.abc import Callable, Iterator
from pathlib import Path

import pytest

from helpers.harness import run, wait_until

Shell = Callable[[str], str]

PF_MEMALLOC_NOIO = 0x80000  # what PR_SET_IO_FLUSHER sets


@pytest.fixture(scope="module", autouse=True)
def package() -> None:
    run("dpkg", "--install", "--no-triggers", "--force-unsafe-io", os.environ["LOGDISK_DEB"])


@pytest.fixture
def machine() -> Iterator[Shell]:
    """A shell beside systemd, which runs as the first process of a namespace of its own."""
    # The guest's root is an overlay in memory, and the image should be on a disk.
    Path("/var/lib/logdisk").mkdir(exist_ok=True)
    run("mount", "--bind", "/scratch", "/var/lib/logdisk")
    # Start none of the services that the host happens to have.
    for folder in ("/etc/systemd/system", "/lib/systemd/system/sysinit.target.wants", "/lib/systemd/system-generators"):
        run("mount", "--types", "tmpfs", "empty", folder)

    # Mounts are shared, as on a real machine. Otherwise a restarted server's sandbox would keep its copy of a mount.
    command = ["unshare", "--pid", "--mount-proc", "--propagation", "shared", "--kill-child", "/lib/systemd/systemd",
               "--unit=systemd-journald.service"]
    with subprocess.Popen(command, env={"container": "test"}) as parent:
        def shell(script: str) -> str:
            init = Path(f"/proc/{parent.pid}/task/{parent.pid}/children").read_text().strip()
            return run("nsenter", "--target", init, "--pid", "--mount", "sh", "-ec", script, cwd="/").stdout.strip()

        try:
            wait_until(Path("/run/systemd/private").exists, "systemd")
            yield shell
            print(shell("journalctl --no-pager --lines 40"))
        finally:
            parent.kill()


def test_a_mount_outlives_a_crash_a_restart_and_an_upgrade_but_not_a_shutdown(machine: Shell) -> None:
    machine("""
        mkdir -p /etc/logdisk
        printf '[Unit]\\nDefaultDependencies=no\\nRequires=shutdown.target\\nAfter=shutdown.target\\n' \\
            >/etc/systemd/system/stop-services.target
        echo 'OPTIONS=size=64M history=1h' >/etc/logdisk/data.conf
        echo 'MOUNT_ARGUMENTS=--patience 10m' >>/etc/logdisk/data.conf
        systemctl start logdisk@data
        logdisk-mkfs --wait 60 'nbd+unix:///?socket=/run/logdisk/data.sock'
        systemctl start logdisk-mount@data
        pgrep --full 'patience-ms=60000[0]'
        logdisk snapshot create /var/lib/logdisk/data.img first""")

    main_pid = "systemctl show --property MainPID --value logdisk@data"
    pid = machine(main_pid)
    assert machine(f"stat --format %U /proc/{pid}/task /dev/shm/logdisk-*").split() == ["logdisk"] * 2
    assert "io_uring" in machine(f"ls -l /proc/{pid}/fd || true")  # It fails if a descriptor closes meanwhile.
    assert int(machine(f"cat /proc/{pid}/stat").split()[8]) & PF_MEMALLOC_NOIO

    # The policy of a container image forbids packages to restart anything.
    upgrade = "rm -f /usr/sbin/policy-rc.d; /var/lib/dpkg/info/logdisk.postinst configure 1.0.0"
    pids = [pid]
    for turn, interruption in enumerate([f"kill -9 {pid}", "systemctl restart logdisk@data", upgrade]):
        found, pid = machine(f"""
            printf %4096s {turn} | dd of=/mnt/data/file bs=4096 iflag=fullblock oflag=direct conv=notrunc
            {interruption}
            dd if=/mnt/data/file bs=4096 iflag=direct
            echo
            {main_pid}""").split()
        assert found == str(turn) and pid not in pids
        pids.append(pid)

    assert machine("""
        (cd /mnt/data && exec sleep 3) >/dev/null 2>&1 &
        systemctl start stop-services.target
        logdisk check /var/lib/logdisk/data.img >&2
        find /dev/shm -name 'logdisk-*'
        systemctl show --property Result --value logdisk-mount@data logdisk@data""").split() == ["success"] * 2
    assert not list(Path("/sys/block").glob("nbd*/pid"))


def test_plain_nbdkit_finds_the_plugin(folder: Path) -> None:
    result = run("nbdkit", "--unix", "-", "logdisk", "disk", "size=32M", "--run", 'nbdinfo --size "$uri"', cwd=folder)
    assert result.stdout == f"{32 << 20}\n"
