"""Reads the project's C++ files, for the linters beside this file."""

import re
import subprocess
from pathlib import Path

INCLUDE = re.compile(r'^#include (<.+?>|".+?")', re.MULTILINE)


def read_sources() -> dict[str, str]:
    """The text of each C++ file below the working folder that git does not ignore, by path."""
    listed = subprocess.run(["git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", "*.cc", "*.h"],
                            check=True, capture_output=True, text=True).stdout
    return {path: Path(path).read_text() for path in listed.split("\0") if Path(path).is_file()}


def project_includes(text: str) -> list[str]:
    return [name.strip('"') for name in INCLUDE.findall(text) if name.startswith('"')]


def reached_from(path: str, includes: dict[str, list[str]]) -> set[str]:
    reached: set[str] = set()
    pending = [path]
    while pending:
        new = set(includes.get(pending.pop(), [])) - reached
        reached |= new
        pending += new
    return reached


def report(problems: list[str]) -> int:
    """Print the problems, and return the exit status."""
    for problem in problems:
        print(problem)
    return 1 if problems else 0
