"""CEPH_ARGS and its companions choose the cluster and the user that they choose for `rbd`, or are refused."""

import os
import re
from pathlib import Path

import pytest

from helpers.ceph import new_name
from helpers.disks import refusal
from helpers.harness import logdisk, run

pytestmark = [pytest.mark.xdist_group("rbd"), pytest.mark.usefixtures("cluster")]

CONNECTED = "'rbd:rbd/absent' does not exist"
REJECTED = "cannot connect to Ceph as client.admin"


@pytest.fixture(autouse=True)
def files(cluster: Path, folder: Path, monkeypatch: pytest.MonkeyPatch) -> None:
    """ld-good.conf reaches the cluster. ld-other.conf stands for another cluster: its keyring is missing."""
    good = (cluster / "ceph.conf").read_text()
    for name, text in {"ld-good.conf": good,
                       "ld-other.conf": good.replace(f"{cluster}/keyring", f"{folder}/absent"),
                       "ld-named.conf": good.replace(f"{cluster}/keyring", f"{folder}/$cluster.keyring"),
                       "ld-named.keyring": (cluster / "keyring").read_text(),
                       "empty.conf": "",
                       "junk.conf": "[[["}.items():
        (folder / name).write_text(text)
    monkeypatch.chdir(folder)


def environment(cluster: Path, conf: str | None, arguments: str, keyring: str | None = None) -> dict[str, str]:
    """MONITOR in `arguments` stands for the cluster's address."""
    [monitor] = re.findall(r"mon host = (.*)", (cluster / "ceph.conf").read_text())
    chosen = {"CEPH_CONF": conf, "CEPH_ARGS": arguments.replace("MONITOR", monitor), "CEPH_KEYRING": keyring}
    return {key: value for key, value in {**os.environ, **chosen}.items() if value is not None}


@pytest.mark.parametrize("conf, arguments, keyring, message", [
    ("ld-other.conf", "--conf ld-good.conf", None, CONNECTED),
    ("ld-good.conf", "--conf=ld-other.conf", None, REJECTED),
    ("ld-good.conf", "-c ld-other.conf", None, REJECTED),
    ("ld-other.conf", "-c junk.conf  -c=absent,ld-good.conf", None, CONNECTED),
    ("ld-good.conf", "--conf absent -m MONITOR", None, "'absent', which is missing or unreadable"),
    ("ld-good.conf", "--conf .", None, "'.', which is missing or unreadable"),
    ("ld-good.conf", "--conf junk.conf", None, "'junk.conf', which is malformed"),
    ("ld-good.conf", "--conf empty.conf -m MONITOR --keyring absent", None, REJECTED),
    ("absent", "-m MONITOR", "ld-named.keyring", CONNECTED),
    (None, "--cluster ld-good", None, CONNECTED),
    ("ld-good.conf", "--cluster=ld-other", None, CONNECTED),
    ("ld-other.conf", "--conf ld-named.conf", None, CONNECTED),
    ("ld-named.conf", "", None, REJECTED),
    (None, "--cluster junk --no_config_file -m MONITOR", "ld-named.keyring", CONNECTED),
    ("junk.conf", "--no-config-file -m MONITOR", "ld-named.keyring", "'junk.conf', which is malformed"),
    ("ld-good.conf", "", "absent", REJECTED),
    ("ld-other.conf", "-k ld-named.keyring", "absent", CONNECTED),
    ("ld-good.conf", "-n client.nobody --user admin", None, CONNECTED),
    ("ld-good.conf", "--id admin --name=client.nobody", None, "as client.nobody"),
    ("ld-good.conf", "--name admin", None, "cannot act as Ceph user 'admin'"),
    ("ld-good.conf", "-i admin", None, "'-i' in CEPH_ARGS is not a Ceph option"),
    ("ld-good.conf", "--config=ld-other.conf", None, "'--config' in CEPH_ARGS is not a Ceph option"),
    ("ld-good.conf", "ld-other.conf", None, "'ld-other.conf' in CEPH_ARGS is not a Ceph option"),
])
def test_a_choice_means_what_it_means_to_rbd(cluster: Path, conf: str | None, arguments: str, keyring: str | None,
                                             message: str) -> None:
    chosen = environment(cluster, conf, arguments, keyring)
    assert message in refusal("status", "rbd:rbd/absent", env=chosen)
    assert (run("rbd", "ls", check=False, env=chosen).returncode == 0) == (message == CONNECTED)


@pytest.mark.parametrize("conf, arguments, message", [
    ("ld-good.conf", "--conf", "--conf in CEPH_ARGS has no value"),
    ("ld-good.conf", "--conf=", "--conf in CEPH_ARGS has no value"),
    ("ld-good.conf", "--cluster --id admin", "--cluster in CEPH_ARGS has no value"),
    ("ld-good.conf", "--id", "--id in CEPH_ARGS has no value"),
    ("ld-good.conf", "--keyring", "--keyring requires an argument"),
    ("ld-good.conf", "--mon-host", "--mon-host requires an argument"),
    ("ld-good.conf", "--rbd-cache=maybe", "CEPH_ARGS"),
    ("ld-good.conf", "-- --conf ld-other.conf", "-- in CEPH_ARGS is not a setting"),
    ("ld-good.conf", "--show_conf", "--show-conf in CEPH_ARGS is not a setting"),
    (None, "--cluster ld-absent", "provide /etc/ceph/ld-absent.conf"),
    (None, "--cluster ld-good --no-config-file", "add --mon-host"),
])
def test_an_incomplete_choice_is_refused(cluster: Path, conf: str | None, arguments: str, message: str) -> None:
    assert message in refusal("status", "rbd:rbd/absent", env=environment(cluster, conf, arguments))


def test_force_spares_the_image_in_the_default_cluster(cluster: Path) -> None:
    image = f"rbd:{new_name()}"
    logdisk("create", image, "--size", "8M")
    logdisk("snapshot", "create", image, "precious")
    for arguments in "--conf absent", "--conf ld-other.conf":
        refusal("create", image, "--size", "8M", "--force", env=environment(cluster, "ld-good.conf", arguments))
    assert "precious" in logdisk("snapshot", "list", image).stdout
