"""What the files of `auto` keep to, so that a rule can be read, tuned and replaced by itself."""

import ast
import json
from pathlib import Path

import pytest

from lmcma_daemon.search import auto
from lmcma_daemon.search.auto.search import AutoSearch
from tests.trajectories import AUTO_CASES, trajectory

FOLDER = Path(auto.__file__).parent
# Places in a pair, a line or a table, halves, squares and quartiles.
STRUCTURAL = {0, 1, 2, 3, 4, 0.5}
each_file = pytest.mark.parametrize("file", sorted(FOLDER.rglob("*.py")), ids=lambda f: f.stem)


@each_file
def test_each_tuned_number_is_a_constant_with_its_reason(file):
    text = file.read_text("utf-8")
    lines, tree = text.splitlines(), ast.parse(text)
    for statement in tree.body:
        numbers = {
            node.value
            for node in ast.walk(statement)
            if isinstance(node, ast.Constant) and type(node.value) in (int, float)
        }
        if not isinstance(statement, ast.Assign):
            assert numbers <= STRUCTURAL
        elif numbers:
            above = reversed(lines[: statement.lineno])
            assert "#" in next(line for line in above if "#" in line or not line)


@pytest.mark.parametrize("file", sorted(FOLDER.glob("rules/*.py")), ids=lambda f: f.stem)
def test_a_rule_has_its_own_tests(file):
    assert (
        file.stem == "__init__"
        or Path(__file__).with_name("rules").joinpath(f"test_{file.name}").exists()
    )


def test_the_tag_changes_with_the_points():
    """Or a killed run would be replayed by rules that did not make it, and be refused."""
    known = json.loads((Path(__file__).parents[2] / "fixtures/auto.json").read_bytes())
    advice = "Raise the version of what has changed, and run scripts/make_fixtures.py auto."
    assert known["tag"] == AutoSearch.tag(), advice
    assert known["cases"] == {case: trajectory(case) for case in AUTO_CASES}, advice
