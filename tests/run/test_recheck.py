"""A start evaluates the stored answer again, and does not go on with another objective."""

import math

import numpy as np
import pytest

from lmcma_daemon import LMCMA, ObjectiveError, StateError, minimize, open_state
from lmcma_daemon.durable.fork import fork
from lmcma_daemon.durable.reader import Source
from lmcma_daemon.inspection.summary import inspect
from lmcma_daemon.run.agreement import MOST_REPEATS, Expected, agrees
from lmcma_daemon.storage.directory import RunDirectory
from tests.durable.runs import saved_bits, scratch

X0, METHODS = np.full(5, 2.0), ["lmcma", "auto"]


@pytest.fixture
def root():
    with scratch() as folder:
        yield RunDirectory(folder).path


class Model:
    """An object that is bound to the function, so that no digest of its code sees an edit."""

    def __init__(self, noise=0.0):
        self.shift, self.limit, self.calls = 0.0, 0.0, 0
        self._noise, self._rng = noise, np.random.default_rng(1)

    def __call__(self, x):
        self.calls += 1
        return float(x @ x) + self.shift + self._noise * self._rng.normal()

    def seeded(self, x, seed, generation, index):
        return self(x) + np.random.default_rng(seed).normal() + 1e-3 * (generation + index % 3)

    def normalised(self, x, totals):
        mean = totals["sum"] / totals["count"] if totals else 0.0
        return {"value": self(x) + 0.1 * mean, "sum": x[0], "count": 1}

    def constrained(self, x):
        return {"value": self(x), "constraints": [1 + self.limit - x[0]]}


def call(f, directory, generations, **settings):
    settings = {"method": "lmcma"} | settings
    return minimize(f, X0, seed=1, directory=directory, max_generations=generations, **settings)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("generations", [10, 20])  # finished, or with more to do
def test_the_same_objective_costs_one_evaluation_and_changes_no_bit(root, method, generations):
    call(f := Model(), root / "a", 10, method=method)
    result = call(f, root / "a", generations, method=method)
    call(Model(), root / "b", generations, method=method)
    assert f.calls == result.nfev + 1 and saved_bits(root / "a") == saved_bits(root / "b")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shift", [100, -100, 1e-3, math.inf])
@pytest.mark.parametrize("target", [0.5, None])
def test_an_edit_is_refused_and_a_plain_fork_goes_on_without_the_old_best(
    root, method, shift, target
):
    f = Model()
    assert call(f, root / "a", 100, method=method, target=0.5).success
    before, f.shift = saved_bits(root / "a"), shift
    with pytest.raises(StateError, match=r"objective has changed(.|\n)*lmcma fork"):
        call(f, root / "a", 100, method=method, target=target)
    report = inspect(str(root / "a"))
    assert saved_bits(root / "a") == before and report["objective_edited"] and not report["success"]
    assert [finding["code"] for finding in report["diagnosis"]] == ["changed"] * bool(target)
    fork(Source.at(root / "a"), RunDirectory(root / "b"), [])
    assert inspect(str(root / "b"))["best_value"] is None
    f.shift = 0.0
    assert call(f, root / "a", 100, method=method, target=0.5).success
    assert not inspect(str(root / "a"))["objective_edited"]


def test_a_value_of_the_first_generation_is_checked_too(root):
    def interrupted(x):
        if f.calls == 3:
            raise KeyboardInterrupt
        return f(x)

    f = Model()
    with pytest.raises(KeyboardInterrupt):
        call(interrupted, root, 5)
    f.shift = 100.0
    with pytest.raises(StateError):
        call(f, root, 5)
    assert f.calls == 3 + 2


def test_an_edited_constraint_is_refused(root):
    settings = {"method": "auto", "constraints": 1}
    call((f := Model()).constrained, root, 40, **settings)
    assert call(f.constrained, root, 41, **settings).feasible
    f.limit = 0.5
    with pytest.raises(StateError, match=r"a violation of 0\.[45]"):
        call(f.constrained, root, 42, **settings)


def test_a_noisy_mean_that_is_on_its_way_to_a_constraint_is_no_edit(root):
    settings, f = {"method": "auto", "constraints": 1}, Model(noise=10.0)
    f.limit = 100
    for generations in (*range(12, 48, 3), 300):
        result = call(f.constrained, root, generations, **settings)
    assert result.feasible and result.phase == "averaging"
    f.limit += 50
    with pytest.raises(StateError, match="a violation of"):
        call(f.constrained, root, 301, **settings)


@pytest.mark.parametrize("settings", [{}, {"noisy": True}, {"method": "auto"}], ids=str)
def test_noise_is_no_edit_and_does_not_hide_a_large_one(root, settings):
    f = Model(noise=1.0)
    for generations in range(5, 125, 8):
        result = call(f, root, generations, **settings)
    assert f.calls - result.nfev <= 14 * (1.5 if settings else 3)
    f.shift = 100.0
    with pytest.raises(StateError):
        call(f, root, 200, **settings)


@pytest.mark.parametrize("settings", [{"noisy": True}, {"method": "auto"}], ids=str)
def test_noise_from_the_seed_is_repeated_so_a_small_edit_shows(root, settings):
    f, settings = Model(), settings | {"provide": ["seed", "generation", "index"]}
    call(f.seeded, root, 60, **settings)
    assert call(f.seeded, root, 70, **settings).nfev + 1 == f.calls
    f.shift = 0.01
    with pytest.raises(StateError):
        call(f.seeded, root, 80, **settings)


@pytest.mark.parametrize("method", METHODS)
def test_totals_that_have_grown_are_no_edit_and_a_fork_after_one_drops_them(root, method):
    f, settings = Model(), {"method": method, "provide": ["totals"]}
    for generations in range(1, 60, 7):
        call(f.normalised, root / "a", generations, **settings)
    f.shift = 100.0
    with pytest.raises(StateError):
        call(f.normalised, root / "a", 99, **settings)
    assert fork(Source.at(root / "a"), RunDirectory(root / "b"), []).totals == {}


def test_a_fork_to_another_objective_has_only_its_own_totals(root):
    call(lambda x: {"value": x @ x, "seen": x[:3]}, root / "a", 3)
    assert fork(Source.at(root / "a"), RunDirectory(root / "b"), ["search.seed=2"]).totals
    for k, change in enumerate(["objective.benchmark=sphere", "objective.python=other.py:f"]):
        assert fork(Source.at(root / "a"), RunDirectory(root / str(k)), [change]).totals == {}


@pytest.mark.parametrize("ask_and_tell", [False, True])
def test_an_edited_validation_is_refused_and_a_fork_keeps_the_best_value(root, ask_and_tell):
    def go_on(directory, generations):
        validation = {"python": scorer, "every": 2}
        if not ask_and_tell:
            return call(Model(), directory, generations, validation=validation)
        with LMCMA(X0, 1.0, seed=1, directory=directory, validation=validation) as search:
            while search.generation < generations:
                search.tell(points := search.ask(), [x @ x for x in points])
            return search.result

    scorer = Model()
    go_on(root / "a", 4)
    best = go_on(root / "a", 6).fun
    assert scorer.calls == 1 + 3 + 1  # x0, the means, and the check
    scorer.shift = 100.0
    with pytest.raises(StateError, match="validation has changed"):
        go_on(root / "a", 8)
    fork(Source.at(root / "a"), RunDirectory(root / "b"), [])
    with open_state(root / "b") as state:
        assert (state.best_value, state.best_validation_value) == (best, None)
    assert go_on(root / "b", 8).best_validation_value >= 100


def test_a_failure_is_no_edit(root, caplog):
    def flaky(x):
        if next(failing, False):
            raise OSError("no licence")
        return x @ x

    failing = iter(())
    best = call(flaky, root, 3).fun
    failing = iter([True] * 99)
    assert call(flaky, root, 3).fun == best and "could not be checked" in caplog.text
    with pytest.raises(ObjectiveError, match="no licence"):
        call(flaky, root, 4)
    failing = iter([True] * 3)
    assert call(flaky, root, 4).failures == 0


def test_a_fork_to_doubles_does_not_keep_a_value_that_only_single_precision_gives(root):
    def f(x):
        return float(((x - 1.2345) ** 2).sum())

    single = call(f, root / "a", 300, precision="single")
    assert f(single.x.astype(float)) > 2 * single.fun
    fork(Source.at(root / "a"), RunDirectory(root / "b"), ["search.precision=double"])
    double = call(f, root / "b", 310, precision="double")
    assert double.fun == f(double.x)


def test_values_that_tie_hide_no_edit(root):
    f = Model()
    call(lambda x: f(x) // 1, root, 10, method="auto")
    f.shift = 1.0
    with pytest.raises(StateError):
        call(lambda x: f(x) // 1, root, 11, method="auto")


def test_an_objective_that_takes_each_number_once_goes_on(root):
    def f(x, index):
        (root / str(index)).mkdir()
        return x @ x

    for generations in range(1, 12):
        assert call(f, root / "run", generations, provide=["index"]).failures == 0


def test_the_check_can_be_turned_off(root):
    call(f := Model(), root, 3)
    f.shift = 1e-3
    assert call(f, root, 4, recheck=False).nfev == f.calls


def verdict(expected, draw):
    repeats = []
    while (found := agrees(expected, repeats)) is None:
        repeats.append(float(draw()))
    assert len(repeats) <= MOST_REPEATS
    return found


@pytest.mark.parametrize(
    ("stored", "again", "start", "same"),
    [
        (1.0, 1 + 2e-7, 1.0, True),
        (1.0, 1 + 1e-5, 1e6, False),
        (1e-28, 3e-28, 10.0, True),  # what is left of a sum of squares is its rounding
        (1e-14, 2e-14, 10.0, False),
        (float(np.float32(1e-6)), float(np.float32(1.001e-6)), 10.0, True),
        (0.0, 1.0, 1e6, False),
        (1e-5, 1.1e-5, 1e30, False),  # the first value was a penalty
        (1.7e308, -1.7e308, 1.0, False),
    ],
)
def test_only_rounding_passes_for_the_same_value(stored, again, start, same):
    assert verdict(Expected(stored, (stored, 1e308), start=start), lambda: again) is same


@pytest.mark.parametrize("noise", ["normal", "exponential", "standard_cauchy", "faint", "coin"])
def test_a_lucky_value_of_a_noisy_objective_is_hardly_ever_taken_for_an_edit(noise):
    rng = np.random.default_rng(1)
    draw = {
        "faint": lambda size=None: 1 + 2e-7 * rng.normal(size=size),
        "coin": lambda size=None: rng.binomial(5, 0.7, size) / 5,
    }.get(noise) or getattr(rng, noise)
    refused = 0
    for _ in range(300):
        values = draw(size=2000).tolist()
        best, recent = min(values), values[-10:]
        refused += not verdict(Expected(best, (best, max(recent)), ties=noise == "coin"), draw)
    assert refused <= 3
