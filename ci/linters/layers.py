"""Refuses an include that goes up a layer, or that goes around a layer's interface. Run it from the project's root."""

import sys
from fnmatch import fnmatch
from pathlib import PurePath

from sources import project_includes, reached_from, read_sources, report

BASE = ["engine/base/*"]
FORMAT = [*BASE, "engine/format/*"]
STORE = [*FORMAT, "engine/store/*"]
TABLES = [*STORE, "engine/tables/*"]
LOG = [*TABLES, "engine/log/*"]
ENGINE_INTERFACE = [f"engine/{name}.h"
                    for name in ("engine", "cuts", "demand", "early_reads", "figures", "healer", "points", "rollback",
                                 "volumes")]
# The cleaner and recovery may name the types of the tables and the log, which their access classes hand out.
ENGINE_HELPER = [*LOG, *ENGINE_INTERFACE, "engine/survey.h"]
DISK_INTERFACE = [*BASE, "engine/figures.h", "engine/store/location.h",
                  *(f"disk/{name}.h"
                    for name in ("connection", "digest", "disk", "image", "peer", "replica_reports", "replicas",
                                 "reports", "settings", "volume_request"))]

# What the files of each folder may include besides their own folder's, from the bottom layer up.
MAY_INCLUDE: dict[str, list[str]] = {
    "engine/base": [],
    "engine/format": BASE,
    "engine/store": FORMAT,
    "engine/tables": STORE,
    "engine/log": TABLES,
    "engine": LOG,
    "cleaner": [*ENGINE_HELPER, "engine/cleaner_access.h"],
    "recovery": [*ENGINE_HELPER, "engine/recovery_access.h"],
    "replica": STORE,
    "disk": [*STORE, *ENGINE_INTERFACE, "cleaner/*", "recovery/*", "replica/*"],
    "control": DISK_INTERFACE,
    "plugin": [*DISK_INTERFACE, "control/*"],
    "cli": [*DISK_INTERFACE, "control/*", "engine/store/host_file.h", "engine/store/kernel_files.h"],
    "client": BASE,
    "testing": ["*"],
}

# The front ends must not see these even by way of another header.
FRONT_ENDS = ("control", "plugin", "cli")
HIDDEN = ["engine/base/engine_lock.h", "engine/engine.h", "engine/tables/*", "engine/log/*"]


def layer_of(path: str) -> str | None:
    return next((str(folder) for folder in PurePath(path).parents if str(folder) in MAY_INCLUDE), None)


def matches(path: str, patterns: list[str]) -> bool:
    return any(fnmatch(path, pattern) for pattern in patterns)


def find_problems(sources: dict[str, str]) -> list[str]:
    includes = {path: project_includes(text) for path, text in sources.items()}
    problems = []
    for path in sources:
        # Unit tests sit beside what they test, but belong to the top layer.
        layer = "testing" if path.endswith("_test.cc") else layer_of(path)
        if layer is None:
            problems.append(f"{path}: its folder is no layer; add it to MAY_INCLUDE in ci/linters/layers.py")
            continue
        problems += [f"{path}: {layer}/ may not include {header}; see MAY_INCLUDE in ci/linters/layers.py"
                     for header in includes[path]
                     if ".." in header or layer_of(header) != layer and not matches(header, MAY_INCLUDE[layer])]
        if layer in FRONT_ENDS:
            problems += [f"{path}: its includes lead to {header}, which {layer}/ must not see"
                         for header in sorted(reached_from(path, includes)) if matches(header, HIDDEN)]
    return problems


if __name__ == "__main__":
    sys.exit(report(find_problems(read_sources())))
