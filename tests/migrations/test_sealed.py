import ast

from tests.project import ROOT

# Bytes, and arithmetic whose bits the paper's method pins.
STABLE = {
    *("aliases", "errors", "search.buffers", "search.kernels", "search.kernels.reference"),
    *("search.portable", "search.randomness", "storage.commit", "storage.container"),
    *("storage.disk", "storage.salvage", "storage.sealed", "storage.segment"),
}


def test_the_old_rules_import_nothing_that_a_later_release_will_change():
    found = set()
    for file in (ROOT / "lmcma_daemon/migrations").rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("lmcma_daemon"):
                found.add(node.module.removeprefix("lmcma_daemon."))
    assert {name for name in found if not name.startswith("migrations")} == STABLE
