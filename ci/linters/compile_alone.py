"""Compiles each C++ file by itself with clang, which the unity build never does, and checks the product's locking.

Run it from the project's root, after `ci/build release`. Arguments, if any, are the files to compile.
"""

import json
import os
import shlex
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

from includes import standard_headers
from sources import project_includes, reached_from, read_sources, report

# Parsing one of these takes longer than parsing most files that include it. The largest come first.
LARGE_HEADERS = ["testing/rig.h", "disk/disk_parts.h", "engine/core.h", "engine/tables/page_tree.h",
                 "engine/format/geometry.h"]
# These also instantiate templates that many files need.
FOR_ALL = """#include <fmt/core.h>
inline auto common_uses(std::optional<std::string> text, std::optional<uint64_t> number, std::vector<std::string> all) {
  all.push_back(fmt::format("{} {}", text.value_or(""), number.value_or(0)));
  return all;
}"""
FOR_JSON = """#include <nlohmann/json.hpp>
inline auto json_uses(const std::string& text) {
  const auto json = nlohmann::ordered_json::parse(text);
  return nlohmann::ordered_json{{"less", json < 0}, {"same", json == ""}, {"text", json.value("", text)}};
}"""
# Most tests have one thread, and look at the engine without its lock.
FOR_TESTS = '#pragma clang diagnostic ignored "-Wthread-safety"\n#include <gtest/gtest.h>'


@cache
def compiler() -> list[str]:
    """Clang, with the definitions and the include paths of all the build's targets."""
    commands = json.loads(Path("build/compile_commands.json").read_text())
    words = (word for each in commands for word in shlex.split(each["command"].replace("-isystem ", "-isystem")))
    flags = {word for word in words if word.startswith(("-D", "-I", "-isystem"))}
    return ["clang++", "-std=c++20", "-Werror", *sorted(flags)]


def libraries() -> str:
    """includes.py checks that files include these themselves."""
    headers = sorted({header for headers in standard_headers().values() for header in headers})
    return "".join(f"#include {header}\n" for header in headers) + FOR_ALL


@cache
def precompiled(folder: str, *texts: str) -> list[str]:
    """The flags that load the texts. There are none if a text has errors, which the files then report."""
    if not texts:
        return []
    header = Path(tempfile.mkdtemp(dir=folder), "precompiled.h")
    header.write_text(texts[-1])
    result = subprocess.run([*compiler(), *precompiled(folder, *texts[:-1]), "-Wthread-safety", "-x", "c++-header",
                             "-fpch-instantiate-templates", header, "-o", f"{header}.pch"], capture_output=True)
    return ["-include-pch", f"{header}.pch"] if result.returncode == 0 else []


def errors_of(path: str, flags: list[str]) -> str:
    result = subprocess.run([*compiler(), *flags, "-fsyntax-only", "-ferror-limit=0", "-x", "c++", "-"],
                            input=f'#include "{Path(path).resolve()}"', capture_output=True, text=True)
    return (result.stderr or f"{path}: clang failed") if result.returncode != 0 else ""


def main() -> int:
    includes = {path: project_includes(text) for path, text in read_sources().items()}
    # A source file that begins by including its header shows that the header compiles alone.
    own_headers = {path: own for path in includes if includes[path][:1] == [own := path.removesuffix(".cc") + ".h"]}
    paths = sys.argv[1:] or [path for path in includes if path not in own_headers.values()]

    def flags_for(path: str, folder: str) -> list[str]:
        # Loading a header that the file and its own header include anyway cannot hide a missing include.
        reached = reached_from(own_headers.get(path, path), includes)
        large = [f'#include "{header}"' for header in LARGE_HEADERS if header in reached][:1]
        texts = [libraries(), *[FOR_JSON] * ("control/json.h" in reached_from(path, includes))]
        if path.startswith("testing/") or path.endswith("_test.cc"):
            return precompiled(folder, *texts, FOR_TESTS, *large)
        return [*precompiled(folder, *texts, *large), "-Wthread-safety"]

    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        found = pool.map(errors_of, paths, [flags_for(path, folder) for path in paths])
        return report([errors for errors in found if errors])


if __name__ == "__main__":
    sys.exit(main())
