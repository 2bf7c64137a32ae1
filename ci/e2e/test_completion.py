"""What bash offers at the Tab key."""

import os
from pathlib import Path

import pytest

from helpers.harness import BUILD, ROOT, SCRIPTS, logdisk, run

COMPLETE = """
source /usr/share/bash-completion/bash_completion
source "$1"
COMP_LINE=$2 COMP_POINT=${#2}
read -ra COMP_WORDS <<<"$2"
[[ $2 != *' ' ]] || COMP_WORDS+=('')
COMP_CWORD=$((${#COMP_WORDS[@]} - 1))
_logdisk "${COMP_WORDS[0]}"
printf '%s\\n' "${COMPREPLY[@]}"
"""


@pytest.mark.parametrize("line, offered", [
    ("logdisk s", {"serve", "snapshot", "status"}),
    ("logdisk snapshot ", {"create", "delete", "list", "rollback"}),
    ("logdisk snapshot list d", {"disk é.img"}),
    ("logdisk create disk --s", {"--size", "--store-size", "--segment-size"}),
    ("logdisk snapshot list disk --j", {"--json"}),
    ("logdisk volume ", {"create", "delete", "list"}),
    ("logdisk volume create disk a --", {"--size", "--from", "--quota", "--exact", "--help"}),
    ("logdisk volume create volumes.img a --from ", {"template", "vm"}),
    ("logdisk snapshot list volumes.img --volume t", {"template"}),
    ("logdisk serve disk base=d", {"disk é.img"}),
    ("logdisk replica ", {"list", "sync", "verify"}),
    ("logdisk restore replica disk --", {"--key", "--at", "--lazy", "--store-size", "--force", "--help"}),
    ("logdisk serve disk replica-k", {"replica-key=", "replica-keep="}),
    ("logdisk serve disk replica-key=d", {"disk é.img"}),
    ("logdisk serve d", {"disk é.img"}),
    ("logdisk serve disk log", {"log-device=", "log-size="}),
    ("logdisk serve disk log-device=d", {"disk é.img"}),
    ("logdisk-attach --", {"--method", "--overlay", "--patience", "--sector-size", "--wait", "--help"}),
    ("logdisk-attach --sector-size ", {"512", "4096"}),
    ("logdisk-mount --p", {"--partition", "--patience"}),
    ("logdisk-mkfs --type ", {"ext4", "xfs", "btrfs"}),
    ("logdisk-mount --method l", {"loop"}),
    ("logdisk-umount ", {"mount"}),
    ("logdisk-detach --", {"--help"}),
])
def test_completion(folder: Path, line: str, offered: set[str]) -> None:
    (folder / "disk é.img").touch()
    (folder / "mount").mkdir()
    if "volumes.img" in line:
        logdisk("create", folder / "volumes.img", "--size", "1M")
        for name in "template", "vm":
            logdisk("volume", "create", folder / "volumes.img", name, "--size", "1M")
    result = run("bash", "-c", COMPLETE, "bash", ROOT / "packaging/completion.bash", line,
                 cwd=folder, env={**os.environ, "PATH": f"{BUILD}:{SCRIPTS}:{os.environ['PATH']}"})
    assert set(result.stdout.splitlines()) == offered
