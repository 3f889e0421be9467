"""Constraints, context and [validation] as settings."""

import datetime
import json
import tomllib

import pytest

from lmcma_daemon.config import (
    Validation,
    fixed_changes,
    from_keywords,
    from_stored,
    from_table,
    to_table,
    to_toml,
    with_live,
    with_sets,
)
from lmcma_daemon.errors import InputError

BASE = {"objective": {"python": "pkg.model:loss", "args": {"a": 1}}, "search": {"method": "auto"}}


@pytest.mark.parametrize(
    "keys", [{}, {"every": "90s"}, {"every": 20}, {"command": ["./score"]}, {"args": {"a": 2}}]
)
def test_validation_stays_on_however_it_is_stored(keys):
    sets = ["problem.constraints=2", "objective.provide=['totals', 'seed']"]
    config = from_table(BASE | {"validation": keys}, sets)
    assert config.validation.enabled and config.objective.args == {"a": 1}
    assert from_stored(json.loads(json.dumps(to_table(config)))) == config
    assert from_table(tomllib.loads(to_toml(config))) == config
    assert with_sets(config, ["validation.enabled=false"]).validation == Validation()


def test_a_config_that_asks_for_nothing_stores_nothing_new():
    assert to_table(from_table(BASE)) == BASE
    assert to_table(from_table(BASE | {"validation": {"enabled": False, "every": 3}})) == BASE


@pytest.mark.parametrize(
    ("every", "generations", "seconds"),
    [
        (1e3, 1000, None),
        ("30", 30, None),
        ("30s", None, 30),
        (datetime.time(0, 10), None, 600),
        (datetime.timedelta(milliseconds=250), None, 0.25),
    ],
)
def test_a_bare_number_is_generations_and_a_duration_has_a_unit(every, generations, seconds):
    validation = from_keywords(validation={"every": every}).validation
    assert (validation.generations, validation.seconds) == (generations, seconds)


def test_a_set_changes_only_its_own_section(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = {"objective": {"python": "a.py:f"}, "validation": {"command": "./score"}}
    config = from_table(table, ["validation.python=b.py:g"], tmp_path / "project")
    assert config.objective.python == f"{tmp_path}/project/a.py:f"
    assert config.validation == Validation(True, f"{tmp_path}/b.py:g")


def test_only_the_interval_of_a_validation_is_live():
    off = from_table(BASE)
    on, often = (with_sets(off, [f"validation.every={every}"]) for every in (20, 2))
    assert fixed_changes(off, on) == [("validation.enabled", False, True)]
    assert not fixed_changes(on, often) and with_live(on, often) == often
    assert with_live(off, often) == off


def test_the_order_of_provide_makes_no_other_run():
    assert from_keywords(provide=["totals", "Seed", "seed"]).objective.provide == ("seed", "totals")


def test_a_validation_of_another_kind_may_use_that_kinds_keys():
    assert from_keywords(command="./sim", provide="seed", validation={"python": "a:f"})
    assert from_keywords(python="a:f", input_format="text", validation={"command": "./score"})


@pytest.mark.parametrize(
    ("sets", "message"),
    [
        ("problem.constraints=2 search.method=lmcma", 'needs search.method = "auto"'),
        ("problem.constraints=true", "the number of constraints"),
        ("problem.equalities=true", "the number of constraints that must be 0"),
        ("problem.constraints=['x[0]<1']", "the number of constraints"),
        ("problem.constraints=1001", "0 to 1,000"),
        ("problem.constraint_tolerance=-1", "at least 0"),
        ("objective.provide=['sed']", "Did you mean seed"),
        ("objective.provide=true", "a list of any of seed"),
        ("objective.provide=seed objective.command=./sim", "placeholders"),
        ("objective.persistent=true", "stays loaded"),
        ("objective.provide=seed objective.args.seed=1", "objective.provide and objective.args"),
        ("objective.provide=seed validation.args.seed=1", "objective.provide and validation.args"),
        ("validation.command=./score validation.args.a=1", "a command validates"),
        ("validation.command=./score objective.benchmark=sphere", "needs a worker"),
        ("validation.every=0", "whole number of generations"),
        ("validation.every=2.5", "whole number of generations"),
        ("validation.every=often", "a duration with its unit"),
        ("validation.pyton=a:f", "Did you mean validation.python"),
        ("validation.timeout=5", "validation shares it"),
        ("objective.every=5", r"belongs in \[validation\]"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(sets, message):
    with pytest.raises(InputError, match=message):
        from_table(BASE, sets.split())


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"every": 5}, "Give validation="),
        ({"validation": 5}, "Give a function, True"),
        ({"validate": True}, "Did you mean validation"),
        ({"validation": {"python": "a:f", "command": "./score"}}, "Keep only one"),
    ],
)
def test_validation_is_one_keyword(keywords, message):
    with pytest.raises(InputError, match=message):
        from_keywords(**keywords)
