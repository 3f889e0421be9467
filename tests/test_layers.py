"""The layers of docs/architecture.md: imports point downwards only."""

import ast
import importlib.util

import pytest

from tests.project import ROOT

BELOW_THE_WRITERS = [
    "core",
    "config",
    "storage",
    "objectives",
    "memory",
    "durable",
    "inspection",
    "control",
]
LEAVES = [
    "aliases",
    "errors",
    "forks",
    "host",
    "os_errors",
    "quoting",
    "states",
    "tensors",
    "units",
]
MAY_IMPORT = {
    "core": [],
    "config": [],
    "storage": [],
    "objectives": ["core", "config"],
    "memory": ["core", "config", "storage", "objectives"],
    "durable": ["core", "config", "storage", "objectives", "memory"],
    "inspection": ["config", "storage", "durable"],
    "control": ["storage", "objectives", "durable"],
    "daemon": BELOW_THE_WRITERS,
    "api": BELOW_THE_WRITERS,
    "cli": ["config", "storage", "durable", "inspection", "control", "daemon"],
} | {name: [] for name in LEAVES}
FOR_ALL = {*LEAVES, "__version__"}


def imported_parts(file):
    package = ".".join(file.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(file.read_bytes())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            origin = "." * getattr(node, "level", 0) + (getattr(node, "module", "") or "")
            prefix = f"{importlib.util.resolve_name(origin, package)}." if origin else ""
            names = [(prefix + alias.name).split(".") for alias in node.names]
            yield from (name[1] for name in names if name[0] == "lmcma_daemon")


def test_every_part_has_a_layer():
    parts = {path.stem for path in (ROOT / "lmcma_daemon").glob("[a-z]*")} - {"py"}
    assert parts == MAY_IMPORT.keys()


@pytest.mark.parametrize("part", MAY_IMPORT)
def test_a_part_imports_only_what_lies_below_it(part):
    place = ROOT / "lmcma_daemon" / part
    files = list(place.rglob("*.py")) or [place.with_suffix(".py")]
    found = {name for file in files for name in imported_parts(file)}
    assert found - FOR_ALL - {part} == set(MAY_IMPORT[part])
