"""The names of volumes, and volumes beside what the first release made or serves."""

from pathlib import Path

import pytest

from helpers.disks import Serve, assert_same, contents, create_small, fill, refusal, restart
from helpers.harness import MIB, PREVIOUS_LOGDISK, Argument, Server, logdisk, run
from helpers.volume_model import Model, points, volumes
from test_golden import expected_exports, unpack


@pytest.fixture
def image(folder: Path) -> Path:
    return create_small(folder, "1M", "--store-size", "32M")


def commands_of_a_volume(image: Path) -> list[list[Argument]]:
    """Each would succeed on a main disk that has the snapshot `old`."""
    return [["snapshot", "create", image, "new"], ["snapshot", "list", image], ["uri", image],
            ["snapshot", "rollback", image, "old", "--force"], ["snapshot", "delete", image, "old"],
            ["resize", image, "--size", "2M"], ["backup", image, image.with_name("copy")],
            ["backup", image, image.with_name("copy"), "--snapshot", "old"]]


def assert_refused_and_main_disk_spared(server: Server, volume: str, message: str) -> None:
    fill(server)
    logdisk("snapshot", "create", server.image, "old")
    expected = fill(server, 1)
    for words in commands_of_a_volume(server.image):
        result = logdisk(*words, "--volume", volume, check=False)
        assert result.returncode > 0 and message in result.stderr, words
    assert points(server, "") == ["old"] and not server.image.with_name("copy").exists()
    assert_same(contents(server), expected)


def test_good_names(server: Server) -> None:
    model = Model(server)
    for name in "x" * 64, "A.b_c-9", "a.b_c-9", "7", "now", "_":
        model.create(name, 8192)
        model.write(name)
        model.snapshot(name, "é @/?" + "y" * 58)
    model.verify()


def test_bad_names(server: Server) -> None:
    for name in "", "x" * 65, "a b", "a@b", "@now", "a/b", "é", "a\nb", 'a"b':
        assert "cannot name a volume" in refusal("volume", "create", server.image, name, "--size", "1M"), name
    assert volumes(server) == {}


def test_a_volume_needs_a_free_name_and_a_size_or_a_source(server: Server) -> None:
    words = ("volume", "create", server.image)
    logdisk(*words, "a", "--size", "1M")
    assert "exists" in refusal(*words, "a", "--size", "2M")
    for options in [], ["--size", "1M", "--from", "a"], ["--size", "0"], ["--size", "1M", "--quota", "1"]:
        assert logdisk(*words, "b", *options, check=False).returncode > 0, options
    for source in "typo", "a@typo", "typo@old", "a@-1h", "@-1h", "b":
        refusal(*words, "b", "--from", source)
    assert {name: item["size_bytes"] for name, item in volumes(server).items()} == {"a": MIB}


@pytest.mark.parametrize("snapshot", ["vm", "vm@old", "vm@-10m"])
def test_of_two_ambiguous_names_the_second_is_refused(server: Server, snapshot: str) -> None:
    model = Model(server, fill(server))
    model.snapshot("", snapshot)
    assert snapshot in refusal("volume", "create", server.image, "vm", "--size", "1M")
    model.create("other", MIB)
    model.clone("clone", snapshot)
    model.verify()
    model.delete_snapshot("", snapshot)
    model.create("vm", MIB)
    for options in [], ["--all"]:
        assert "'vm'" in refusal("snapshot", "create", server.image, snapshot, *options)
    assert points(server, "") == []
    model.verify()


def test_a_volumes_snapshot_is_not_named_like_a_time(server: Server) -> None:
    logdisk("volume", "create", server.image, "vm", "--size", "1M")
    for name in "now", "2026-01-31", "10:30", "1769851800", "yesterday", "-10m":
        assert "time" in refusal("snapshot", "create", "--volume", "vm", "--", server.image, name), name
        logdisk("snapshot", "create", "--", server.image, name)
    assert points(server, "vm") == []


@pytest.mark.parametrize("volume, message", [("", "empty"), ("typo", "no volume 'typo'")])
def test_a_wrong_volume_never_means_the_main_disk(server: Server, volume: str, message: str) -> None:
    assert_refused_and_main_disk_spared(server, volume, message)
    refusal("volume", "delete", server.image, volume, "--force")


def test_a_server_of_the_first_release_never_takes_a_volume_for_its_disk(folder: Path, serve: Serve) -> None:
    assert PREVIOUS_LOGDISK.exists(), "run `ci/build previous` first"
    image = folder / "old.img"
    run(PREVIOUS_LOGDISK, "create", image, "--size", "1M")
    old = serve(image, command=PREVIOUS_LOGDISK)
    assert_refused_and_main_disk_spared(old, "vm", "restart")
    assert "restart" in refusal("snapshot", "create", image, "new", "--all")
    assert "restart" in refusal("volume", "create", image, "vm", "--from", "old")
    assert points(old, "") == ["old"]


def test_an_image_of_version_1_gains_a_clone_of_its_snapshot(folder: Path, serve: Serve) -> None:
    server = serve(unpack(folder, 1))
    model = Model(server)
    model.exports = {name: bytearray(data) for name, data in expected_exports().items()}
    model.clone("clone", "first")
    assert server.status()["format_version"] == 2
    model.scatter("clone")
    model.scatter("")
    model.verify()
    model.delete_snapshot("", "first")
    restart(server, kill=True)
    model.verify()
    logdisk("upgrade", server.image)
    assert server.status()["upgrade_left_bytes"] == 0
    model.verify()
