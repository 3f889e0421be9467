"""The setting search.method, and what it does to the others."""

import numpy as np
import pytest

from lmcma_daemon import LMCMA, InputError
from lmcma_daemon.config import from_keywords, from_table, load, resolve, to_table, with_sets
from lmcma_daemon.config.settings import SETTINGS
from tests.project import ROOT

PAPER = {"c_sigma": 0.5, "d_sigma": 2, "z_star": 0.1, "c_c": 0.5, "c_1": 0.1, "m_sigma": 2}
PAPER |= {"n_steps": 9, "period": 2, "max_restarts": 0, "noisy": False, "learn_scales": True}
SHARED = {"seed": 1, "m": 5, "population": 12, "precision": "single"}


def test_auto_refuses_by_name_each_setting_that_it_decides():
    assert {"method", *PAPER, *SHARED} == SETTINGS["search"].keys()
    from_keywords(method="auto", **SHARED, **dict.fromkeys(PAPER))
    for key, value in PAPER.items():
        with pytest.raises(InputError, match=rf'decides search\.{key} .*Remove it.*"lmcma"'):
            from_keywords(method="auto", **{key: value})


def test_a_set_to_auto_drops_the_papers_settings_unless_they_are_set_too():
    table = {"problem": {"sigma0": 1}, "search": PAPER | SHARED}
    for auto in (
        from_table(table, ["search.method=auto"]),
        with_sets(from_table(table), ["search.method=Auto"]),
    ):
        assert to_table(auto)["search"] == SHARED | {"method": "auto"}
    assert with_sets(auto, ["search.noisy=true", "search.method=lmcma"]).search.noisy
    for order in (1, -1):
        with pytest.raises(InputError, match=r"search\.noisy"):
            from_table(table, ["search.method=auto", "search.noisy=true"][::order])
    with pytest.raises(InputError, match=r"search\.noisy"):
        with_sets(auto, ["search.noisy=false"])


@pytest.mark.parametrize(
    ("keywords", "hint"),
    [
        ({"x0": {"uniform": [-5, 5]}, "lower": -100, "upper": 100}, 3),
        ({"lower": [0, 0, -10], "upper": [0, 1, 10]}, 6),
        ({"lower": -1e308, "upper": 1e308}, 6e307),
        ({"lower": [0, 0, -np.inf], "upper": 10}, 1),
        ({"lower": 0, "upper": 0}, 1),
        ({"sigma0": 0.01, "lower": -1, "upper": 1}, 0.01),
        ({}, 1),
    ],
)
def test_a_missing_sigma0_comes_from_the_start_or_the_bounds(keywords, hint):
    problem = from_keywords(**{"dimension": 3, "x0": 0} | keywords).problem
    assert resolve(problem).sigma0 == pytest.approx(hint)


def test_the_papers_method_still_needs_sigma0():
    with pytest.raises(InputError, match=r'sigma0 is missing.*"auto"'):
        LMCMA([1, 2])
    with pytest.raises(InputError, match="sigma0 is missing"):
        load(ROOT / "configs/quickstart.toml", ["search.method=lmcma"])


def test_too_small_a_population_is_refused_with_the_least():
    with pytest.raises(InputError, match=r"population is 2.*at least \d"):
        LMCMA([1, 2], method="auto", population=2)


def test_all_examples_but_one_use_auto():
    methods = {file.stem: load(file).search.method for file in ROOT.glob("configs/*.toml")}
    assert [name for name, method in methods.items() if method != "auto"] == ["nesterov"]
