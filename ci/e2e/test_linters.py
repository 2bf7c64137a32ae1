"""The project's own linters refuse what they are meant to, in small trees made for the purpose."""

import shutil
from pathlib import Path

import pytest

from helpers.harness import ROOT, run


def lint(name: str, folder: Path, files: dict[str, str], *args: str) -> str:
    """Add the files, and return what the linter finds."""
    for path, text in files.items():
        (folder / path).parent.mkdir(parents=True, exist_ok=True)
        (folder / path).write_text(text)
    run("git", "init", "--quiet", folder)
    result = run("/usr/bin/python3", "-B", ROOT / f"ci/linters/{name}.py", *args, cwd=folder, check=False)
    assert (result.returncode, result.stderr) == (1 if result.stdout else 0, "")
    return result.stdout


@pytest.mark.parametrize("path, header", [
    ("engine/base/a.h", "engine/store/store.h"),
    ("engine/store/rbd/a.cc", "engine/tables/tables.h"),
    ("engine/tables/a.h", "engine/log/record.h"),
    ("engine/log/a.h", "engine/engine.h"),
    ("engine/log/a.h", "engine/log/../engine.h"),
    ("engine/a.cc", "cleaner/cleaner.h"),
    ("cleaner/a.cc", "recovery/check.h"),
    ("cleaner/a.cc", "engine/core.h"),
    ("cleaner/a.cc", "engine/recovery_access.h"),
    ("disk/a.cc", "engine/tables/tables.h"),
    ("disk/a.cc", "control/json.h"),
    ("plugin/a.cc", "disk/open_image.h"),
    ("cli/a.cc", "testing/rig.h"),
])
def test_an_include_that_goes_up_or_around_is_refused(path: str, header: str, folder: Path) -> None:
    assert f"may not include {header}" in lint("layers", folder, {path: f'#include "{header}"\n'})


def test_includes_that_go_down_are_accepted(folder: Path) -> None:
    assert not lint("layers", folder, {"engine/log/a.h": '#include "engine/tables/segments.h"\n',
                                       "cli/a.cc": '#include "disk/disk.h"\n',
                                       "engine/base/a_test.cc": '#include "testing/rig.h"\n'})


def test_a_front_end_cannot_reach_a_lock_through_another_header(folder: Path) -> None:
    found = lint("layers", folder, {"plugin/a.cc": '#include "disk/disk.h"\n',
                                    "disk/disk.h": '#include "engine/base/engine_lock.h"\n'})
    assert "plugin/a.cc: its includes lead to engine/base/engine_lock.h" in found


def test_a_new_folder_must_be_given_a_layer(folder: Path) -> None:
    assert "its folder is no layer" in lint("layers", folder, {"unheard_of/a.cc": ""})


def test_a_name_needs_its_own_header_and_fix_adds_it(folder: Path) -> None:
    files = {"a.h": "#pragma once\n\nstruct Apple {};\nint peel(Apple apple);\ninline constexpr int kPips = 5;\n",
             "b.h": '#pragma once\n\n#include "a.h"\n',
             "c.cc": '#include "b.h"\n\nstd::vector<Apple> basket(peel({}) + kPips);  // Not std::map.\n'}
    assert lint("includes", folder, files).splitlines() == [
        'c.cc: Apple needs "a.h"', 'c.cc: kPips needs "a.h"', 'c.cc: peel needs "a.h"',
        "c.cc: std::vector needs <vector>"]
    assert not lint("includes", folder, {}, "--fix")
    assert not lint("includes", folder, {})


def test_each_file_must_compile_alone_and_hold_the_locks_that_it_needs(folder: Path) -> None:
    shutil.copytree(ROOT / "engine/base", folder / "engine/base", ignore=shutil.ignore_patterns("*.cc"))
    counter = '#include "engine/base/engine_lock.h"\nusing namespace logdisk;\nint count GUARDED_BY(engine_lock);\n'
    found = lint("compile_alone", folder, {
        "build/compile_commands.json": '[{"command": "c++ -I."}]',
        "needy.h": "logdisk::Lba first();\n",
        "locked.cc": counter + "void add(EngineMutex& mutex) { const Lock lock(mutex); ++count; }\n",
        "unlocked.cc": counter + "void add(Lock& lock) REQUIRES(engine_lock) { const Unlocked u(lock); ++count; }\n"})
    errors = [line.removeprefix(f"{folder}/") for line in found.splitlines() if "error:" in line]
    assert sorted(line.split(":")[0] for line in errors) == ["needy.h", "unlocked.cc"]
    assert "requires holding mutex 'engine_lock'" in found
