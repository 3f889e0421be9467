"""`auto` under constraints: where it ends, and what it says of that."""

import itertools
import math

import numpy as np
import pytest

from lmcma_daemon import minimize
from lmcma_daemon.search.auto.rules import sequential
from lmcma_daemon.search.kernels import _c, reference
from tests.search import driving
from tests.search.auto.problems import each_noise, phases_up_to, sample_first
from tests.search.driving import bits, record, restored, step, using

N = 20


def auto(h, x0, sigma0=1.0, seed=1, population=None, equalities=0, **space):
    x0 = np.asarray(x0, float)
    chosen = {"method": "auto", "population": population, "constraints": len(h(x0)[1])}
    return driving.new_search(len(x0), seed, x0, sigma0, space, equalities=equalities, **chosen)


def reach(search, h, optimum, budget, tolerance=1e-6):
    """Go on to a feasible point this near the optimum. Return the phases."""
    phases = set()
    while search.answer.best_violation or search.answer.best_cost > optimum + tolerance * abs(
        optimum
    ):
        assert search.state.evaluations < budget
        phases.add(search.answer.phase)
        step(search, h)
    value, constraints = h(search.best_x)
    assert value == search.answer.best_cost and max(constraints) <= 0
    return phases


def equal(h):
    return [h - 1e-6, -h - 1e-6]


def volume(x):
    return (x - 1) @ (x - 1), [x.mean() - 0.3]


def planes(n, count, active):
    """A quadratic with its optimum on some of these planes, whose sizes differ; and its value."""
    rng = np.random.default_rng(0)
    normals, at = rng.normal(size=(count, n)), rng.normal(size=n)
    slack = np.where(np.arange(count) < active, 0, n**0.5)
    pull, sizes = -normals[:active].sum(axis=0), np.logspace(-3, 3, count)
    return lambda x: (
        10 + pull @ (x - at) + (x - at) @ (x - at),
        sizes * (normals @ (x - at) - slack),
    )


@pytest.mark.parametrize(
    "h, x0, space, optimum, budget",
    [
        (volume, np.zeros(N), {}, 0.49 * N, 600),
        (volume, np.full(N, 50), {"sigma0": 1e-3}, 0.49 * N, 2000),
        (lambda x: (1e-20 * volume(x)[0], [1e30 * volume(x)[1][0]]), np.ones(N), {}, 9.8e-20, 600),
        (lambda x: (x.sum(), [x @ x - N]), np.zeros(N), {}, -N, 1000),
        (lambda x: (x.sum(), equal(x @ x - 3)), [1, 2, 3], {}, -3, 1000),
        (lambda x: (x[0], [3 - x[0]]), [0], {}, 3, 600),
        (lambda x: (1.0, [(x - 30) @ (x - 30) - 1]), np.zeros(N), {}, 1, 1000),
        (lambda x: (x @ [-3, -5], [x[1] - 6, x @ [3, 2] - 18]), [0, 0], {"lower": 0}, -36, 1500),
        (lambda x: (x @ x + x[0], equal(x.sum() - 1)), np.ones(5), {"lower": 0}, 0.25, 2000),
        (volume, [0, 0, 0], {"lower": 0, "upper": [0, 9, 9]}, 1 + 2 * 0.55**2, 1000),
        (planes(N, 30, 12), np.zeros(N), {}, 10, 3000),
        (planes(10, 20, 10), np.zeros(10), {}, 10, 2000),
    ],
    ids=[
        *("inside", "far outside", "units", "ball", "equality", "one variable", "no objective"),
        *("linear", "simplex", "fixed variable", "many", "vertex"),
    ],
)  # fmt: skip
def test_the_optimum_is_reached_at_a_feasible_point(h, x0, space, optimum, budget):
    reach(auto(h, x0, **space), h, optimum, budget)


def test_sampling_alone_gets_there_when_the_jacobian_would_be_too_large():
    def h(x):
        return volume(x)[0], np.r_[x.mean() - 0.3, np.full(256, x[0] - 100)]

    assert reach(auto(h, np.ones(N), population=12), h, 0.49 * N, 2500) == {"opening", "one_sided"}


def test_more_constraints_may_be_active_than_a_generation_has_directions(monkeypatch):
    monkeypatch.setattr(
        sequential.Sequential, "suits", lambda *_: 0
    )  # so that sampling has to do it
    h = planes(40, 12, 12)
    search = auto(h, np.zeros(40), population=10)
    assert reach(search, h, 10, 30_000, 1e-2) == {"opening", "one_sided"}


def test_an_objective_that_looks_rough_from_afar_still_meets_curved_equalities():
    def h(x):  # six charges on a sphere
        points = x.reshape(6, 3)
        gaps = np.linalg.norm(points[:, None] - points, axis=2)[np.triu_indices(6, 1)]
        return (1 / gaps).sum(), np.ravel(equal((points * points).sum(axis=1) - 1))

    search = auto(h, np.random.default_rng(3).normal(size=18), sigma0=2.0)
    assert "cumulation" not in reach(search, h, 1.5 + 12 / 2**0.5, 5000, 1e-4)


def test_a_rough_objective_is_searched_along_the_constraint(monkeypatch):
    sample_first(monkeypatch)

    def h(x):
        return np.floor(10 * np.abs(x - 1)).sum(), [x.mean() - 0.3]

    assert "cumulation" in reach(auto(h, np.zeros(N), 0.1), h, 125, 8000)


@pytest.mark.parametrize("bad", [(math.inf, [0.0]), (1e10, [0.0]), (0.0, [math.inf])])
def test_points_without_a_slope_do_not_mislead_it(bad):
    def h(x):
        return volume(x) if x.max() < 0.5 else bad

    reach(auto(h, np.zeros(N)), h, 0.49 * N, 4000)


def solve(h, x0, **settings):
    def f(x):
        return dict(zip(("value", "constraints"), h(x), strict=True))

    return minimize(f, x0, constraints=len(h(x0)[1]), method="auto", seed=1, **settings)


@pytest.mark.parametrize(
    "constraints, least",
    [
        (lambda x: [1 - x[0], 1 + x[0]], 1),
        (lambda x: [(x - 2) @ (x - 2) - 1, (x + 2) @ (x + 2) - 1], 7),
        (lambda x: [1.0], 1),
    ],
    ids=["planes", "balls", "constant"],
)
def test_a_problem_without_a_feasible_point_ends_at_the_least_violation(constraints, least):
    result = solve(lambda x: (x @ x, constraints(x)), np.full(2, 3.0), target=100)
    assert (result.success, result.feasible, result.stop_reason) == (False, False, "converged")
    assert result.violation == max(constraints(result.x)) == pytest.approx(least, rel=0.02)


def test_a_run_without_a_budget_ends_in_success():
    result = solve(lambda x: (-volume(x)[0], volume(x)[1]), np.ones(5), maximize=True)
    assert result.success and result.fun == pytest.approx(-0.49 * 5, rel=1e-9)


def noisy(h, of_value, of_constraints):
    rng = np.random.default_rng(1)

    def with_noise(x):
        value, constraints = h(x)
        errors = of_constraints * rng.normal(size=len(constraints))
        return value + of_value * rng.normal(), constraints + errors

    return with_noise


@pytest.mark.parametrize(
    "h, noise, gap",
    [
        (volume, (0.3, 0.01), 0.05),
        (volume, (0.0, 0.01), 0.05),
        (volume, (1e-4, 1e-6), 1e-4),
        (lambda x: (volume(x)[0], equal(x.mean() - 0.3)), (0.3, 0.0), 0.01),
    ],
    ids=["both", "constraint", "faint", "equality"],
)
def test_under_noise_the_answer_is_called_feasible_only_if_it_is(h, noise, gap):
    search, f = auto(h, np.ones(10)), noisy(h, *noise)
    while search.state.evaluations < 3500:
        step(search, f)
        feasible = search.answer.feasible
        assert not feasible or max(h(search.answer_x)[1]) <= 0
    assert feasible and search.answer.is_mean
    assert h(search.mean)[0] < 4.9 * (1 + gap)
    assert search.answer.mean_cost == pytest.approx(h(search.mean)[0], abs=gap * 4.9 + noise[0] / 2)


@pytest.mark.parametrize("seed", range(4))
def test_a_lucky_validation_does_not_pass_for_feasible(seed):
    rng = np.random.default_rng(seed)

    def h(x):
        return x @ x, [1 - x[0] + 0.1 * rng.normal()]

    result = solve(h, np.r_[0.93, 0, 0], validation={"every": 1}, target=0.95, max_evaluations=400)
    assert result.stop_reason == "max_evaluations"
    assert result.validated is None or result.validated[0] >= 1


def test_a_target_is_met_by_a_mean_that_keeps_a_noisy_constraint():
    result = solve(noisy(volume, 0.1, 0.05), np.ones(5), target=2.9, max_evaluations=8000)
    assert result.success and result.x.mean() <= 0.3 and volume(result.x)[0] <= 2.9


def test_the_probes_stay_far_enough_to_see_a_noisy_constraint_s_slope():
    result = solve(noisy(volume, 10, 0.1), np.ones(100), max_evaluations=20_000)
    assert result.feasible and 0.25 < result.x.mean() <= 0.3


def test_it_is_not_sure_of_a_constraint_that_is_lost_in_noise():
    result = solve(noisy(lambda x: (x @ x, [0.0]), 0.1, 1.0), np.ones(3), max_evaluations=1500)
    assert result.feasible is None and not result.success and "not sure" in result.message


@pytest.mark.parametrize("seed", range(6))
def test_no_results_lead_to_a_point_that_is_not_finite(seed):
    rng, odd = np.random.default_rng(seed), [math.inf, 0.0, 1e308, -1e308, 1e-320, 1e149, 1.0]
    share, n = rng.choice([0.01, 0.1, 0.9]), rng.integers(1, 6)

    def h(x):
        results = np.r_[np.abs(x - 1).sum(), x.sum() - 1, -x[0], -math.inf]
        if np.sin(1e6 * x.sum()) ** 2 < share or (seed % 2 and rng.random() < share):
            results[rng.integers(4)] = odd[int(1e6 * np.sin(x[0]) ** 2) % len(odd)]
        return results[0], results[1:]

    search = auto(h, np.zeros(n), seed=seed, population=int(rng.integers(6, 12)))
    while search.state.generation < 120 and not search.state.answer.ended:
        assert np.isfinite(step(search, h)).all()
    restored(search)  # which refuses NaN


def changing(generation, noise):
    """A problem that leads through every phase up to that `noise`, with failures in each."""
    calls = itertools.count(step=noise == "averaging" and generation >= 130)

    def h(x):
        jitter = math.sin(1e9 * math.fsum(x) + generation + next(calls)) ** 2
        constraints = [math.fsum(x * x) - 30, x[0] - x[1]]
        if jitter < 0.001:
            return math.inf, constraints
        if generation < 130:
            return 1 + math.fsum((x - 3) ** 2 * np.arange(1, len(x) + 1)), constraints
        return math.fsum(np.floor(4 * np.abs(x - 3))) + 50 * jitter, [
            constraints[0] + jitter,
            *constraints[1:],
        ]

    return h


@each_noise
def test_a_replay_from_any_generation_has_the_same_bits_also_with_numpy(noise, monkeypatch):
    sample_first(monkeypatch)
    search, phases = auto(changing(0, noise), np.arange(5), equalities=1, lower=0.5), set()
    for generation in range(280):
        h, twin = (changing(search.state.searched, noise) for _ in range(2))
        phases.add(search.answer.phase)
        with using(reference if generation % 4 == 0 else _c):
            copy = restored(search)
        for index, x in enumerate(step(search, h)):
            record(copy, index, twin(x))
        with using(reference if generation % 4 == 0 else _c):
            copy.tell()  # which has formed no point
        assert bits(copy) == bits(search)
    assert phases == phases_up_to(noise)
