"""The loss of a machine, with its replica in a real S3 service: Ceph's gateway, on the cluster that the tests start."""

from pathlib import Path

import pytest

from helpers.ceph import CLUSTER
from helpers.client import CHECKERS, Client, describe_tree, export_uri, make_source_tree
from helpers.disks import Serve, create, create_small, fill, noise, refusal
from helpers.harness import MIB, Server, logdisk, run, wait_until
from helpers.replicas import QUICK, RARE, assert_restores, listing, make_key, restore, state, sync

pytestmark = [pytest.mark.xdist_group("rbd"), pytest.mark.usefixtures("gateway")]

LOOP = ("--method", "loop")
Tree = dict[str, tuple[str, int, str]]


@pytest.fixture(scope="module")
def running_gateway(running_cluster: Path) -> dict[str, str]:
    run(CLUSTER, "start-gateway", running_cluster)
    return dict(line.split("=", 1) for line in (running_cluster / "gateway.env").read_text().split())


@pytest.fixture
def gateway(running_gateway: dict[str, str], monkeypatch: pytest.MonkeyPatch) -> None:
    for name, value in running_gateway.items():
        monkeypatch.setenv(name, value)


def save(path: Path, name: str) -> Tree:
    (path / name).write_bytes(noise(3 * MIB, name))
    run("sync", "--file-system", path)
    return describe_tree(path)


def assert_has(client: Client, server: Server, volume: str, expected: Tree, maybe: str = "") -> None:
    with client.mounted(export_uri(server, volume), *LOOP) as path:
        assert {name: entry for name, entry in describe_tree(path).items() if name != maybe} == expected
    copy = server.image.with_name("copy")
    run("nbdcopy", export_uri(server, volume), copy)
    run(*CHECKERS["ext4"], copy)


def test_every_file_outlives_the_machine(folder: Path, serve: Serve, client: Client) -> None:
    url, key = "s3://test/lost machine", make_key(folder / "key")
    server = serve(create(folder, "128M"), f"replica={url}", f"replica-key={key}", QUICK)
    client("mkfs", *LOOP, server.uri)
    with client.mounted(server.uri, *LOOP) as path:
        make_source_tree(path / "files")
        early = save(path, "early")
    past = sync(server)
    logdisk("snapshot", "create", server.image, "template")
    logdisk("volume", "create", server.image, "clone", "--from", "template")
    paths = {"": folder / "main", "clone": folder / "clone"}
    trees = {}
    for volume, path in paths.items():
        path.mkdir()
        client("mount", *LOOP, "--patience", "1s", export_uri(server, volume), path)
        (path / "early").unlink()
        trees[volume] = save(path, f"late {volume}")
    wait_until(lambda: state(server)["lag_seconds"] == 0, "the replica to catch up")
    assert state(server)["fenced"] and not state(server)["errors"]
    save(paths[""], "last")
    server.cut_power()
    client.release_all()
    server.image.unlink()

    for options in (), ("--lazy",):
        restored = restore(serve, url, folder / "new.img", "--key", key, *options)
        for volume, tree in trees.items():
            assert_has(client, restored, volume, tree, maybe="last")
        wait_until(lambda: not listing(url, "--key", key)["holds"], "the rest to arrive")
        logdisk("check", restored.image)
        restored.stop()
    assert_has(client, restore(serve, url, folder / "past.img", "--key", key, "--at", past), "", early)
    logdisk("replica", "verify", url, "--key", key)


def test_the_gateway_fences_and_dead_objects_go(folder: Path, serve: Serve) -> None:
    url = "s3://test/fenced"
    parameters = (f"replica={url}", "replica-key=none", "replica-keep=0", RARE)
    first = serve(create_small(folder, "16M"), *parameters)
    fill(first)
    sync(first)
    second = serve(create_small(folder, "16M", name="second.img"), *parameters, "--takeover")
    sync(second)
    fill(first, "late")
    assert "another writer" in refusal("replica", "sync", first.image)
    data = fill(second, "second")
    sync(second)
    wait_until(lambda: state(second)["stored_bytes"] < 20 * MIB, "the first writer's data to be collected")
    assert not state(second)["errors"]
    assert_restores(serve, url, folder, {"": data})
