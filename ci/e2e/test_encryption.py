"""Encryption at rest through nbdkit's luks filter, set up as docs/operations.md says."""

from collections.abc import Callable
from pathlib import Path

import nbd
import pytest

from helpers.client import Client, export_uri
from helpers.harness import MIB, Server, run

SECRET = b"nobody else may read this line.\n" * 2048


@pytest.fixture
def passphrase(folder: Path, image: Path, serve: Callable[..., Server]) -> Path:
    """Puts a LUKS header on the image."""
    file, header = folder / "passphrase", folder / "header"
    file.write_text("correct horse")
    run("truncate", "--size", "4M", header)
    run("cryptsetup", "luksFormat", "--batch-mode", "--type", "luks1", "--pbkdf-force-iterations", 1000,
        "--key-file", file, header)
    server = serve(image)
    run("nbdcopy", "--flush", header, server.uri)
    server.stop()
    return file


def write_secret(server: Server) -> None:
    disk = server.connect()
    disk.pwrite(SECRET, MIB)
    disk.flush()
    disk.shutdown()


def test_image_holds_no_plain_text(image: Path, passphrase: Path, serve: Callable[..., Server]) -> None:
    server = serve(image, f"passphrase=+{passphrase}", filters=["luks"])
    write_secret(server)
    server.kill()
    assert image.read_bytes().count(SECRET[:32]) == 0

    disk = server.start().connect()
    assert disk.pread(len(SECRET), MIB) == SECRET
    disk.shutdown()
    server.stop()

    # The search above does find what is not encrypted.
    write_secret(serve(image))
    assert image.read_bytes().count(SECRET[:32]) > 0


def test_a_refused_client_learns_why_through_the_filter(
        image: Path, passphrase: Path, serve: Callable[..., Server], client: Client) -> None:
    server = serve(image, f"passphrase=+{passphrase}", filters=["luks"])
    assert "cannot resume" in client.refused("attach", "--method", "fuse", export_uri(server, "@live-" + "1" * 16))
    server.stop()


def test_wrong_passphrase_opens_nothing(image: Path, passphrase: Path, serve: Callable[..., Server]) -> None:
    passphrase.write_text("wrong horse")
    server = serve(image, f"passphrase=+{passphrase}", filters=["luks"])
    with pytest.raises(nbd.Error):
        server.connect()
    assert "passphrase is not correct" in server.log()
