"""A virtual machine's disk under the kernel's nbd driver, which also reads partition tables by itself."""

from pathlib import Path

from helpers.client import Client, connected_nbd_devices, export_uri, mounted_device
from helpers.harness import MIB, Server, logdisk, run
from helpers.imported import make_disk


def test_partitions_of_the_live_disk_and_of_a_snapshot(folder: Path, server: Server, client: Client) -> None:
    source = make_disk(folder / "source", 64 * MIB, "dos", 512, [(1, 1, "fat"), (2, 5, "extended"), (3, 4, "ext4-1k")])
    run("nbdcopy", "--flush", source, server.uri)
    with client.mounted(server.uri, "--partition", 1) as live:
        assert Path(mounted_device(live)).match("/dev/nbd*p1")
        logdisk("snapshot", "create", server.image, "before")
        with client.mounted(export_uri(server, "before"), "--partition", 5, name="past") as past:
            assert (past / "start").read_text() == "3"
    assert not connected_nbd_devices() and not list(Path("/dev").glob("nbd*p*"))
