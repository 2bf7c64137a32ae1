"""The command's and the plugin's manual pages, their --help, and the page of status keys stay in step."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from helpers.disks import Serve
from helpers.harness import PLUGIN, ROOT, logdisk, run


def test_the_manual_has_each_commands_options() -> None:
    page = (ROOT / "cli/logdisk.1.scd").read_text().split("\n# EXIT STATUS")[0]
    sections = re.findall(r"^## ([a-z ]+) (?:REPLICA )?IMAGE.*?\n(.*?)(?=^## |\Z)", page, re.M | re.S)
    assert len(sections) == 22
    for command, text in sections:
        in_help = set(re.findall(r"^  (--[a-z-]+)", logdisk(*command.split(), "--help").stdout, re.M))
        # These two accept --force for symmetry, and the page says so under rollback.
        unlisted = {"--force"} if command in ("snapshot create", "snapshot delete") else set()
        assert set(re.findall(r"^\*(--[a-z-]+)\*", text, re.M)) | unlisted == in_help, command


def test_the_plugins_manual_has_its_parameters() -> None:
    page = (ROOT / "plugin/nbdkit-logdisk-plugin.1.scd").read_text()
    in_help = set(re.findall(r"^\[?([a-z-]+)=", run("nbdkit", PLUGIN, "--help").stdout, re.M))
    assert set(re.findall(r"^\*([a-z-]+)=", page, re.M)) == in_help >= {"file", "cache"}
    # The command sets these itself, or has an option for them.
    others = {"file", "ready-message", "allow", "takeover", "accept-loss"}
    footer = logdisk("serve", "--help").stdout.split("\nParameters")[1]
    assert set(re.findall(r"([a-z-]+)=", footer)) == in_help - others


def keys(value: dict[str, Any], prefix: str = "") -> Iterator[str]:
    for key, item in value.items():
        yield from keys(item, f"{key}.") if isinstance(item, dict) else [prefix + key]


def test_every_status_key_is_documented(folder: Path, serve: Serve) -> None:
    image, base = folder / "disk.img", folder / "base.raw"
    base.write_bytes(b"base")
    logdisk("create", image, "--base", base)
    server = serve(image, f"log-device={folder / 'log'}", "log-size=1M", f"replica={folder / 'replica'}")
    cells = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/status.md").read_text(), re.M)
    assert {key for cell in cells for key in re.findall(r"`(.*?)`", cell)} == set(keys(server.status()))


def test_every_key_of_a_volume_is_documented(image: Path) -> None:
    logdisk("volume", "create", image, "a", "--from", "")
    [volume] = json.loads(logdisk("volume", "list", image, "--json").stdout)["volumes"]
    [paragraph] = [text for text in (ROOT / "docs/status.md").read_text().split("\n\n")
                   if text.startswith("`logdisk volume list")]
    assert set(volume) <= set(re.findall(r"`(.*?)`", paragraph))
