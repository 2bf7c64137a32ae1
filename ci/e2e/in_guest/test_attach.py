"""Attaching and detaching with the kernel's nbd driver."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from helpers.client import Client, connected_nbd_devices
from helpers.credentials import make_certificates, make_psk
from helpers.harness import MIB, Server, logdisk, run, wait_until
from helpers.network import SERVER_ADDRESS, linked_to


@pytest.fixture(autouse=True)
def no_device_is_left() -> Iterator[None]:
    yield
    assert not connected_nbd_devices()


def round_trip(device: Path) -> None:
    assert device.match("/dev/nbd*")
    data = os.urandom(4 * MIB)
    with device.open("r+b", buffering=0) as disk:
        disk.write(data)
        os.fsync(disk.fileno())
        os.posix_fadvise(disk.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        same = os.pread(disk.fileno(), len(data), 0) == data
    assert same


def test_eight_cycles_leave_nothing_behind(folder: Path, serve: Callable[..., Server], client: Client) -> None:
    """Two at a time, on disks of different sizes, which also shows that taking a free device does not race."""
    def cycle(size: int) -> None:
        logdisk("create", folder / str(size), "--size", size)
        server = serve(folder / str(size))
        for _ in range(4):
            with client.attached(server.uri) as device, device.open("rb") as disk:
                assert device.match("/dev/nbd*")
                assert disk.seek(0, os.SEEK_END) == size

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(cycle, (32 * MIB, 64 * MIB)))
    assert not client.leftovers()


def test_ipv6_with_4_kib_sectors_on_one_connection(image: Path, serve: Callable[..., Server], client: Client) -> None:
    serve(image, listen="[::1]:10809")
    with client.attached("nbd://[::1]") as device:
        assert Path("/sys/block", device.name, "queue/logical_block_size").read_text() == "4096\n"
        assert len(run("ss", "-Htn", "state", "established", "dport", "10809").stdout.splitlines()) == 1
        round_trip(device)


def test_device_that_was_never_recorded_is_released(server: Server, client: Client) -> None:
    """This is what is left if the command dies just after the device has been connected."""
    client("attach", server.uri)
    [record] = client.records.iterdir()
    for fact in "device", "nbd-owner":
        (record / fact).unlink()
    (record / "mountpoint").write_text(str(client.folder))
    client("umount", client.folder)


def test_detach_spares_a_device_that_went_to_someone_else(server: Server, client: Client) -> None:
    with client.attached(server.uri) as device:
        run("nbd-client", "-d", device)
        run("nbd-client", "-unix", server.socket, device)
    assert connected_nbd_devices() == [device.name]
    run("nbd-client", "-d", device)


def test_tls_from_another_network_namespace(
        folder: Path, image: Path, serve: Callable[..., Server], client: Client) -> None:
    listen, keys = f"{SERVER_ADDRESS}:10809", make_certificates(folder / "pki", SERVER_ADDRESS)
    with linked_to(os.getpid()) as network:
        server = serve(image, "--tls-certificates", keys, listen=listen, prefix=network.server_side)
        with client.attached(f"nbds://{listen}/?tls-certificates=pki") as device:
            round_trip(device)
        assert run("nbd-client", SERVER_ADDRESS, check=False).returncode != 0
        assert run("nbd-client", SERVER_ADDRESS, "-cacertfile", keys / "ca-cert.pem", check=False).returncode != 0
        server.stop()

        server = serve(image, "--tls-psk", make_psk(folder / "key"), listen=listen, prefix=network.server_side)
        with client.attached(f"nbds://alice@{listen}/?tls-psk-file=key") as device:
            server.kill()
            server.start()
            logdisk("resize", image, "--size", "128M")
            wait_until(lambda: int(Path("/sys/block", device.name, "size").read_text()) * 512 == 128 * MIB, "growth")
            round_trip(device)
