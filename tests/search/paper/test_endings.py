"""Endings, restarts, and a state that stays sound whatever it is given."""

import json
import math
import random
import sys

import numpy as np
import pytest

from lmcma_daemon.objective.benchmarks import benchmark
from lmcma_daemon.search.kernels import _c, reference
from tests.search.driving import bits, new_search, restored, solve, step, using

BIG, TINY = sys.float_info.max, 5e-324
OPTIONS = [{}, {"noisy": True}, {"learn_scales": True}, {"noisy": True, "learn_scales": True}]
HOPELESS = {
    "flat": lambda x: 7.0,
    "infeasible": lambda x: math.inf,
    "sigma_diverged": lambda x: x[0],
}


def assert_sound(search):
    state = search.state
    assert "NaN" not in json.dumps([state.scalars(), search.scalars()])
    for name, array in (
        state.arrays() | search.arrays | {"P": search.rows.P, "V": search.rows.V}
    ).items():
        may_be_infinite = "costs" in name or name in ("recent", "confirmation")
        assert (~np.isnan(array) if may_be_infinite else np.isfinite(array)).all(), name


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("n", [1, 30])
@pytest.mark.parametrize("reason", HOPELESS)
def test_a_hopeless_objective_restarts_and_then_ends_with_advice(reason, n, options):
    search = new_search(n, max_restarts=1, **options)
    state = solve(search, HOPELESS[reason], -math.inf, 30_000)
    assert (state.answer.ended, state.restarts) == (reason, 1)
    assert search.population == 2 * search.parameters.population
    assert_sound(search)


@pytest.mark.parametrize(("noisy", "reason"), [(False, "sigma_collapsed"), (True, "stalled")])
def test_a_search_ends_at_the_floor_of_the_noise(noisy, reason):
    normal = np.random.default_rng(0).normal
    state = solve(new_search(10, noisy=noisy), lambda x: x @ x + normal(), -math.inf, 100_000)
    assert state.answer.ended == reason


def test_a_million_noisy_variables_are_given_millions_of_generations():
    search = new_search(10**6, m=2, noisy=True)
    search.state.generation = 5 * 10**6
    assert search._ending(1.0) == ""
    search.state.generation *= 3
    assert search._ending(1.0) == "stalled"


@pytest.mark.parametrize("options", OPTIONS[:2])
def test_no_rule_fires_on_the_slow_stretches_of_the_ellipsoid(options):
    weights = np.geomspace(1, 1e6, 16)
    state = solve(new_search(16, **options), lambda x: x * x @ weights, budget=40_000)
    assert state.answer.ended == ""
    assert state.evaluations >= 40_000 or state.answer.best_cost <= 1e-10


def test_no_rule_fires_while_the_papers_settings_for_nesterov_hold_sigma_still():
    n = 64
    search = new_search(n, population=32, c_1=1.5 / math.log(n + 1), c_sigma=0.3 / n**2)
    state = solve(search, benchmark("nesterov", n), 1e-3, 100_000)
    assert (state.answer.ended, state.answer.best_cost <= 1e-3) == ("", True)


def test_a_restart_leaves_rosenbrocks_local_minimum():
    f = benchmark("rosenbrock", 8)
    runs = (solve(new_search(8, seed), f) for seed in range(30))
    seed, trapped = next((seed, run) for seed, run in enumerate(runs) if run.answer.ended)
    assert trapped.answer.best_cost == pytest.approx(3.986, abs=0.01)
    state = solve(new_search(8, seed, max_restarts=9), f)
    assert state.answer.best_cost <= 1e-10
    assert state.restarts > 0


def test_restarts_keep_the_best_point_and_respect_the_largest_population():
    f = benchmark("rastrigin", 5)
    once = solve(new_search(5), f)
    search = new_search(5, max_restarts=2, max_population=20)

    def worse_after_a_restart(x):
        return f(x) + 100 * search.state.restarts * (not search.state.answer.confirming)

    state = solve(search, worse_after_a_restart, -1)
    assert (state.restarts, search.population) == (2, 20)
    assert f(search.best_x) == state.answer.best_cost == once.answer.best_cost


def test_the_state_and_the_rows_are_all_that_a_search_remembers():
    def f(x):
        return max(20.0, x @ x)

    space = {"lower": 0.0, "upper": 4.0}
    whole, resumed = (new_search(9, space=space, max_restarts=9, **OPTIONS[3]) for _ in range(2))
    for _ in range(150):
        resumed = restored(resumed)
        assert np.array_equal(step(whole, f), step(resumed, f))
    assert whole.state.restarts
    assert bits(whole) == bits(resumed)


EXTREMES = {
    "m": [2, 60],
    "population": [2, 3, 20],
    "c_sigma": [TINY, 1.0],
    "d_sigma": [TINY, 1e-3, BIG],
    "z_star": [-1 + 1e-16, 1 - 1e-16],
    "c_c": [TINY, 1.0],
    "c_1": [TINY, 0.9, 1 - 1e-16],
    "m_sigma": [TINY, 100.0, BIG],
    "n_steps": [1, 2**63 - 1],
    "period": [1, 2**63 - 1],
    "noisy": [True],
    "learn_scales": [True],
}
BOXES = [(-np.inf, np.inf)] * 4 + [(-BIG, BIG), (0, np.inf), (0, TINY), (BIG / 2, BIG), (-1, 1)]


@pytest.fixture(params=[_c, reference], ids=["c", "numpy"])
def kernels(request):
    with using(request.param):
        yield request.param


@pytest.mark.filterwarnings("error")
def test_extreme_settings_give_finite_points_no_nan_and_no_warning(kernels):
    for seed in range(200 if kernels is _c else 20):
        pick = random.Random(seed).choice
        chosen = {name: pick([None, pick(values)]) for name, values in EXTREMES.items()}
        lower, upper = pick(BOXES)
        space = {"lower": lower, "upper": upper, "scales": pick([1.0, 1.0, TINY, BIG])}
        x0, sigma0 = pick([0.0, -BIG, (-BIG, BIG)]), pick([TINY, 1e-20, 1.0, 1e200, BIG])
        search = new_search(pick([1, 2, 9]), seed, x0, sigma0, space, **chosen)
        f = pick([*HOPELESS.values(), lambda x: abs(x).max()])
        while search.state.generation < 25 and not search.state.answer.ended:
            points = step(search, f)
            assert (np.isfinite(points) & (lower <= points) & (points <= upper)).all()
        assert_sound(search)


@pytest.mark.filterwarnings("error")
def test_an_inverse_that_would_overflow_is_left_out(kernels):
    search = new_search(40, m=30, c_1=1 - 1e-16, m_sigma=TINY, period=1, population=4)
    solve(search, benchmark("sphere", 40), budget=4 * 30)
    assert search.state.norms[-1] == 0
    assert_sound(search)
