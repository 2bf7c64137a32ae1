"""A base is never written, never shows other bytes, and is opened only if the operator agreed to it."""

import errno
import json
import os
import select
import shutil
import socket
from contextlib import ExitStack
from pathlib import Path

import nbd
import pytest

from helpers.bases import LONG_AGO, create_on, exported, raw_base, untouched, watching_opens
from helpers.damage import overwrite
from helpers.disks import BLOCK, Serve, assert_same, connected, contents, create_small, fails_with, refusal
from helpers.harness import MIB, WAIT_SECONDS, Argument, logdisk
from helpers.host import loop_device, sparse_file
from helpers.volume_model import Model

UNSAMPLED = 2 * MIB + BLOCK


@pytest.fixture
def base(folder: Path) -> Path:
    return raw_base(folder / "the base.raw")


@pytest.fixture
def image(folder: Path, base: Path) -> Path:
    return create_on(folder, base)


def serve_refusal(image: Path, *args: Argument) -> str:
    return refusal("serve", image, "--socket", image.with_name("refused"), *args, timeout=WAIT_SECONDS)


def use_without_the_base(image: Path) -> None:
    """What does not read the base works, and what does fails."""
    for words in (["status"], ["status", "--prometheus"], ["volume", "list"], ["snapshot", "list"], ["compact"],
                  ["resize", "--store-size", "+1M"]):
        logdisk(*words, image)
    logdisk("snapshot", "create", image, "s")
    logdisk("volume", "create", image, "clone", "--from", "s")
    assert "base" in serve_refusal(image) and "base" in serve_refusal(image, "--read-only")
    assert "base" in refusal("flatten", image)
    assert "base" in refusal("backup", image, image.with_name("backup"))
    for options in [], ["--repair"]:
        result = logdisk("check", image, *options, check=False)
        assert result.returncode > 0 and "base" in result.stdout + result.stderr


def test_what_cannot_be_a_base_leaves_no_image(folder: Path) -> None:
    (folder / "empty").touch()
    os.mkfifo(folder / "fifo")
    for source in (folder / "missing", folder / "empty", folder / "fifo", folder, "",
                   create_small(folder, name="other.img"), f"nbd+unix:///?socket={folder}/missing"):
        assert str(source) in refusal("create", folder / "new.img", "--base", source)
        assert not (folder / "new.img").exists()


@pytest.mark.parametrize("name", ["path", "symlink", "hard-link", "loop-device"])
@pytest.mark.parametrize("writer", ["backup", "create", "log-device"])
def test_no_command_writes_to_the_base(folder: Path, serve: Serve, writer: str, name: str) -> None:
    """The base is blank and large enough, so nothing but its being the base speaks against it."""
    base = sparse_file(folder / "blank.raw", 64 * MIB if (writer, name) == ("log-device", "loop-device") else 16 * MIB)
    os.utime(base, ns=(LONG_AGO, LONG_AGO))
    image = create_on(folder, base)
    with untouched(base), ExitStack() as stack:
        alias = base if name == "path" else folder / "alias"
        if name == "loop-device":
            alias = stack.enter_context(loop_device(base))
        elif name != "path":
            (os.symlink if name == "symlink" else os.link)(base, alias)
        if writer == "backup":
            logdisk("volume", "create", image, "empty", "--size", "4M")
            logdisk("snapshot", "create", image, "s", "--all")
            for options in [], ["--snapshot", "s"], ["--snapshot", "s", "--volume", "empty"]:
                assert "never be written" in refusal("backup", image, alias, *options)
        elif writer == "create":
            assert "base" in refusal("create", alias, "--base", base, "--force")
        else:
            with pytest.raises(AssertionError, match="the base"):
                serve(image, f"log-device={alias}").connect().pwrite(b"x", 0, nbd.CMD_FLAG_FUA)


@pytest.mark.parametrize("spelling", ["same", "other", "resuming"])
def test_a_backup_does_not_write_to_a_base_that_is_an_export(folder: Path, base: Path, serve: Serve,
                                                             spelling: str) -> None:
    with untouched(base), exported(base) as uri:
        model = Model(serve(create_on(folder, uri)), base.read_bytes())
        model.write("", BLOCK, UNSAMPLED)
        target = {"same": uri, "other": uri.replace("/base.", "/./base."),
                  "resuming": uri.replace("///?", "///%40live-0123456789abcdef?")}[spelling]
        assert "base" in refusal("backup", model.server.image, target).split(target)[1]


def test_a_base_in_use_is_not_overwritten_by_another_image(folder: Path, base: Path, image: Path, serve: Serve) -> None:
    other = create_small(folder, name="other.img")
    serve(image)
    with untouched(base):
        refusal("create", base, "--size", "1M", "--force")
        refusal("backup", other, base)


def test_a_backup_of_a_copied_image_does_not_write_to_the_base(folder: Path, base: Path, image: Path) -> None:
    logdisk("volume", "create", image, "empty", "--size", "1M")
    copy = Path(shutil.copy(image, folder / "copy.img"))
    with untouched(base):
        refusal("backup", copy, base, "--volume", "empty")


def test_a_missing_base_is_named_and_a_moved_one_is_remembered(folder: Path, base: Path, image: Path,
                                                               serve: Serve) -> None:
    moved = base.rename(folder / "moved.raw")
    message = serve_refusal(image)
    assert str(base) in message and "base=" in message
    use_without_the_base(image)
    for args in ["base=moved.raw"], []:
        server = serve(image, *args, cwd=folder if args else None)
        assert_same(contents(server, "clone"), moved.read_bytes())
        assert server.status()["base"]["source"] == str(moved) and "warning" not in server.log()
        server.stop()
    logdisk("flatten", image)


def test_a_relative_base_and_a_renamed_image_need_no_parameter(folder: Path, base: Path, serve: Serve) -> None:
    logdisk("create", "disk.img", "--base", base.name, cwd=folder)
    assert_same(contents(serve((folder / "disk.img").rename(folder / "renamed.img"))), base.read_bytes())


def change(base: Path, how: str) -> None:
    """Each way leaves just one sign: the time, the size or a sample."""
    if how == "size":
        os.truncate(base, 5 * MIB)
    else:
        overwrite(base, UNSAMPLED if how == "time" else 0, b"other bytes")
    if how != "time":
        os.utime(base, ns=(LONG_AGO, LONG_AGO))


@pytest.mark.parametrize("how", ["time", "size", "sample"])
def test_a_base_that_has_changed_is_refused(folder: Path, base: Path, image: Path, serve: Serve, how: str) -> None:
    original = shutil.copy2(base, folder / "original")
    change(base, how)
    for message in (serve_refusal(image), serve_refusal(image, f"base={base}"), refusal("flatten", image),
                    refusal("backup", image, folder / "backup")):
        assert str(base) in message and "changed" in message
    shutil.copy2(original, base)
    assert_same(contents(serve(image)), base.read_bytes())


def test_a_copy_of_the_base_may_have_another_time_but_must_keep_it(folder: Path, base: Path, image: Path,
                                                                   serve: Serve) -> None:
    other = raw_base(folder / "other.raw", seed="other")
    assert str(other) in serve_refusal(image, f"base={other}")
    serve(image).stop()  # The refused one has not replaced the record.
    copy = Path(shutil.copy(base, folder / "copy.raw"))
    os.utime(copy, (1_600_000_000, 1_600_000_000))
    base.unlink()
    for args in [f"base={copy}"], []:
        server = serve(image, *args)
        assert_same(contents(server), copy.read_bytes())
        server.stop()
        assert server.log().count(str(copy)) == 1
    change(copy, "time")
    for args in [f"base={copy}"], []:
        assert "changed" in serve_refusal(image, *args)


@pytest.mark.parametrize("how", ["written", "truncated"])
def test_a_base_that_changes_while_served_gives_errors_until_it_is_back(folder: Path, base: Path, image: Path,
                                                                        serve: Serve, how: str) -> None:
    original = shutil.copy2(base, folder / "original")
    server = serve(image)
    model = Model(server, base.read_bytes())
    model.clone("clone", "")
    model.write("", BLOCK)
    change(base, "time") if how == "written" else os.truncate(base, MIB)
    for name in "", "clone":
        with connected(server, name) as handle, fails_with(errno.EIO):
            handle.pread(BLOCK, UNSAMPLED)
    assert str(base) in server.log() and str(base) in server.status()["base"]["failure"]
    assert str(base) in refusal("flatten", image)
    assert str(base) in refusal("backup", image, folder / "backup")
    with connected(server) as handle:
        assert handle.pread(BLOCK, 0) == model.exports[""][:BLOCK]
    assert not server.status()["damage"]["known"]
    shutil.copy2(original, base)
    model.verify()


def test_a_base_that_is_replaced_while_served_never_shows_the_new_bytes(folder: Path, base: Path, image: Path,
                                                                        serve: Serve) -> None:
    model = Model(serve(image), base.read_bytes())
    raw_base(folder / "new.raw", seed="new").replace(base)
    assert_same(contents(model.server), model.exports[""])
    assert "removed or replaced" in logdisk("check", image, check=False).stdout


def test_check_warns_of_a_removed_base_while_flatten_can_still_save_it(base: Path, image: Path, serve: Serve) -> None:
    model = Model(serve(image), base.read_bytes())
    base.unlink()
    result = logdisk("check", image, check=False)
    assert result.returncode == 4 and "flatten" in result.stdout + result.stderr
    logdisk("flatten", image)
    model.verify()


def test_an_export_that_returns_with_other_data_gives_errors(folder: Path, base: Path, serve: Serve) -> None:
    with exported(base) as uri:
        server = serve(create_on(folder, uri))
    with exported(raw_base(folder / "other.raw", seed="other")), connected(server) as handle, fails_with(errno.EIO):
        handle.pread(BLOCK, UNSAMPLED)
    assert uri in server.log() and "changed" in server.log()


@pytest.mark.parametrize("origin", ["copied", "put-in-its-place", "other-machine"])
def test_an_image_from_elsewhere_never_opens_its_base_unasked(folder: Path, base: Path, image: Path, serve: Serve,
                                                              monkeypatch: pytest.MonkeyPatch, origin: str) -> None:
    if origin == "other-machine":
        monkeypatch.setenv("XDG_STATE_HOME", str(folder / "state"))
    else:
        copy = Path(shutil.copy2(image, folder / "copy.img"))
        image = copy if origin == "copied" else copy.replace(image)
    expected = base.read_bytes()
    with watching_opens(base) as opened:
        message = serve_refusal(image)
        assert str(base) in message and "base=" in message
        assert json.loads(logdisk("status", image, "--json").stdout)["base"]["agreed"] is False
        use_without_the_base(image)
        assert not opened()
        serve(image, f"base={base}").stop()
        assert opened()
    assert_same(contents(serve(image)), expected)


def test_a_copied_image_never_connects_to_the_socket_that_it_names(folder: Path, base: Path, serve: Serve) -> None:
    with exported(base) as uri:
        image = create_on(folder, uri)
    copy = Path(shutil.copy(image, folder / "copy.img"))
    (folder / "base.sock").unlink()
    with socket.create_server(str(folder / "base.sock"), family=socket.AF_UNIX) as listener:
        assert uri in serve_refusal(copy)
        use_without_the_base(copy)
        server = serve(copy, f"base={base}")
        assert_same(contents(server), base.read_bytes())
        assert not select.select([listener], [], [], 0)[0]
    with exported(base):  # The name in the image does lead to that socket.
        assert_same(contents(serve(image)), base.read_bytes())
