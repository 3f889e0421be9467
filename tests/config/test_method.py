"""The setting search.method, and what it does to the others."""

import re

import numpy as np
import pytest

from lmcma_daemon import LMCMA, InputError, ResourceError, StateError, minimize, open_state
from lmcma_daemon.config import from_keywords, from_table, load, resolve, to_table, with_sets
from lmcma_daemon.config.settings import SETTINGS
from tests.project import ROOT, wait_for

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
        ({"lower": -1e308, "upper": 1e308}, 1),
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
        LMCMA([1, 2], noisy=True)
    with pytest.raises(InputError, match="sigma0 is missing"):
        load(ROOT / "configs/quickstart.toml", ["search.method=lmcma"])


def test_too_small_a_population_is_refused_with_the_least():
    with pytest.raises(InputError, match=r"population is 2.*at least \d.*lmcma"):
        LMCMA([1, 2], population=2)


def test_all_examples_but_one_use_the_default():
    methods = {file.stem: load(file).search.method for file in ROOT.glob("configs/*.toml")}
    assert [name for name, method in methods.items() if method == "lmcma"] == ["nesterov"]


def test_the_default_is_auto_unless_a_key_is_the_papers():
    def points(**settings):
        return np.array(list(LMCMA([1, 2], 1, seed=1, **settings).ask())).tolist()

    assert points() == points(method="auto") != points(method="lmcma")
    assert points(noisy=False) == points(method="lmcma")
    for key, value in PAPER.items():
        assert from_keywords(**{key: value}).search.method == "lmcma"
    with pytest.raises(InputError, match=r"search\.noisy.*cannot obey constraints"):
        from_keywords(noisy=True, constraints=1)


def test_a_limit_that_only_the_papers_method_fits_is_refused_with_that_remedy():
    large = {"x0": 0.0, "sigma0": 1, "dimension": 10**6}
    with pytest.raises(ResourceError) as refusal:
        LMCMA(**large, memory="8MiB", method="lmcma")
    least = re.search(r"would do is (\d+MiB)", str(refusal.value))[1]
    with pytest.raises(ResourceError, match=r'would do is \d+MiB.*method = "lmcma"'):
        LMCMA(**large, memory=least)
    for hopeless in ({"memory": "8MiB"}, {"memory": least, "constraints": 1}):
        with pytest.raises(ResourceError, match=r"would do is \d+MiB\.$"):
            LMCMA(**large, **hopeless)


def test_a_program_goes_on_with_the_method_and_the_first_step_of_its_directory(tmp_path):
    def call(generations, **settings):
        settings |= {"seed": 1, "population": 4, "lower": -9, "upper": 9}  # auto would refuse 4
        return minimize(np.std, [1, 2, 3], max_generations=generations, **settings)

    call(2, method="lmcma", directory=tmp_path)
    with LMCMA([1, 2, 3], population=4, lower=-9, upper=9, directory=tmp_path) as search:
        search.tell(points := search.ask(), [np.std(x) for x in points])
    assert call(5, directory=tmp_path).mean.tolist() == call(5, method="lmcma").mean.tolist()
    with pytest.raises(StateError, match=r"search\.method is auto, was lmcma"):
        minimize(np.std, [1, 2, 3], method="auto", directory=tmp_path)


def test_a_daemon_keeps_its_method_through_a_start_an_edit_and_a_fork(project):
    project.configure(search={"population": 4}, stop={"max_generations": 1})
    project.lmcma("run", "job.toml")
    project.configure(search={"method": None}, stop={"max_generations": None})
    with project.flag("hold"):
        daemon = project.daemon()
        project.configure(stop={"max_generations": 3})
        wait_for(lambda: "Reloaded" in project.log())
    assert daemon.wait(60) == 0
    project.lmcma("fork", project.run_dir, "fork", "--set=search.method=none")
    for run in (project.run_dir, project.folder / "fork"):
        assert (open_state(run).method, open_state(run).evaluations) == ("lmcma", 12)
    new = project.json("plan", "job.toml", "--dir=new", "--set=search.population=none")
    assert new["method"] == "auto"
