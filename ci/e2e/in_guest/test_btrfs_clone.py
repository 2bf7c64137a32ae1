"""A clone through the nbd driver, under a kernel that cannot tell two Btrfs with one UUID apart."""

from pathlib import Path

from helpers.client import Client, export_uri, mounted_device
from helpers.disks import Serve, restart
from helpers.harness import MIB, logdisk, run, wait_until
from helpers.host import sparse_file


def test_btrfs_clone_mounts_beside_its_original_once_it_has_its_own_uuid(
        folder: Path, serve: Serve, client: Client) -> None:
    logdisk("create", folder / "disk", "--size", "256M")
    server = serve(folder / "disk")
    # This is quicker than logdisk-mkfs.
    run("mkfs.btrfs", "--quiet", sparse_file(folder / "formatted", 256 * MIB))
    run("nbdcopy", "--synchronous", "--destination-is-zero", "--flush", folder / "formatted", server.uri)
    logdisk("snapshot", "create", server.image, "new")
    logdisk("volume", "create", server.image, "clone", "--from", "new")
    uri = export_uri(server, "clone")
    with client.mounted(server.uri) as original:
        message = client.refused("mount", uri, ".")
        assert "before 6.7" in message and "btrfstune -m" in message
        with client.attached(uri) as device:
            run("btrfstune", "-m", device)
        with client.mounted(uri, name="clone") as clone:
            restart(server, kill=True)
            (clone / "file").write_text("only here")
            run("sync", clone / "file")
            assert not (original / "file").exists()
            logdisk("resize", server.image, "--volume", "clone", "--size", "320M")
            sectors = Path("/sys/block", Path(mounted_device(clone)).name, "size")
            wait_until(lambda: int(sectors.read_text()) * 512 == 320 * MIB, "growth")
