"""`auto` on objectives of every kind: what it takes them for, and where it ends."""

import collections
import itertools
import math

import numpy as np
import pytest

from lmcma_daemon import minimize
from lmcma_daemon.search.kernels import _c, reference
from tests.search.auto.problems import (
    X0,
    N,
    auto,
    each_noise,
    ellipsoid,
    failing,
    phases_up_to,
    run,
    sample_first,
    sphere,
    with_noise,
)
from tests.search.driving import bits, restored, step, using

# The opening


def test_an_x0_that_is_the_optimum_stays_the_answer():
    search = auto(np.zeros(N))
    run(search, ellipsoid, 30_000)
    assert search.answer.settled == "converged"
    assert not search.best_x.any()


# Each kind of objective


@pytest.mark.parametrize("f", [lambda x: (x[0] - 3) ** 2, lambda x: abs(x[0] - 3)])
def test_one_variable_is_solved(f):
    result = minimize(f, [0.0], method="auto", seed=1)
    assert result.success and result.x[0] == pytest.approx(3, abs=1e-9)


def test_the_best_cost_is_that_of_the_best_point_while_ties_come_and_go():
    def f(x):
        return np.floor(np.abs(x - 1)).sum()

    for seed in range(80, 140):
        search = auto(8.0 + np.arange(5), seed=seed)
        for _ in range(30):
            step(search, f)
            assert search.answer.best_cost == f(search.best_x)


def test_a_centre_of_symmetry_is_left():
    search = auto(np.zeros(N))
    run(search, lambda x: sphere(x * x - 1), 15_000, 1e-10)
    assert search.answer.best_cost <= 1e-10


def test_noise_that_only_matters_late_is_noticed():
    search = auto()
    phases = run(search, with_noise(ellipsoid, 1e-6), 6000)
    assert "quasi_newton" in phases and search.answer.phase == "averaging"
    assert ellipsoid(search.mean) < 1e-6


def test_noise_that_ends_is_noticed_and_its_luck_is_forgotten():
    search = auto()
    run(search, with_noise(sphere, 30.0), 2000)
    assert search.answer.is_mean and search.answer.best_cost < 0
    while search.answer.is_mean and search.state.evaluations < 10_000:
        step(search, sphere)
    run(search, sphere, 15_000, 1e-10)
    assert 0 <= search.answer.best_cost <= 1e-10


def test_a_lucky_value_under_faint_noise_does_not_meet_the_target():
    f = with_noise(sphere, 1e-3)
    result = minimize(f, X0, method="auto", seed=1, target=-1e-3, max_evaluations=4000)
    assert result.stop_reason == "max_evaluations" and not result.success


def shared_by_a_generation(rng):
    draws = collections.defaultdict(rng.normal)
    return lambda x, seed: -5 - x @ x + draws[seed]


@pytest.mark.parametrize(
    "objective, target",
    [
        (lambda rng: lambda x: float(rng.random() < 0.2), 0.9),
        (lambda rng: lambda x: float(rng.random() < 0.02), 0.9),
        (lambda rng: lambda x: rng.binomial(10, 0.5) / 10, 0.7),
        (lambda rng: lambda x: math.nan if rng.random() < 0.2 else rng.normal(), 1),
        (shared_by_a_generation, -4),
    ],
    ids=["trial", "rare", "rate", "failing", "shared"],
)
def test_a_lucky_draw_is_neither_a_success_nor_the_answer(objective, target):
    for seed in range(6):
        f, rules = objective(np.random.default_rng(seed)), {"target": target} if seed else {}
        rules |= {"provide": ["seed"] * (objective is shared_by_a_generation)}
        result = minimize(
            f, np.zeros(3), method="auto", seed=seed, maximize=True, max_evaluations=600, **rules
        )
        assert not result.success and result.fun < target


# Bounds, failures and walls


@pytest.mark.parametrize("sigma0", [1e-4, 1])
def test_an_optimum_beyond_the_bounds_is_found_from_any_sigma0(sigma0):
    centre = np.resize([1.0, -1.0], N)
    search, best = auto(sigma0=sigma0, lower=0.0, upper=10.0), ellipsoid(np.minimum(centre, 0))

    def f(x):
        assert 0 <= x.min() <= x.max() <= 10
        return ellipsoid(x - centre) - best

    run(search, f, 8000, 1e-8)
    assert search.answer.best_cost <= 1e-8


def test_fixed_variables_stay():
    fixed = np.arange(N) % 2 == 0
    search = auto(lower=np.where(fixed, X0, -9.0), upper=np.where(fixed, X0, 9.0))
    run(search, lambda x: ellipsoid(x * ~fixed) + np.any(x[fixed] != X0[fixed]), 3000, 1e-10)
    assert search.answer.best_cost <= 1e-10


@pytest.mark.parametrize("noise, enough", [(0, 1e-10), (1, 0.3)])
def test_failures_by_chance_are_no_wall(noise, enough):
    search = auto()
    run(search, failing(with_noise(sphere, noise, seed=2), 0.25), 12_000)
    assert sphere(search.mean if noise else search.best_x) < enough
    assert search.answer.obstacle != "wall"


@pytest.mark.parametrize("outside", [math.inf, 1e10])
def test_an_end_against_a_wall_is_marked_unless_it_is_the_optimum(outside):
    marked = 0
    # Seed 34 dies 7e-4 short with few candidates blocked. The sum is exact, as BLAS's is not.
    for seed in (1, 2, 3, 34):
        search = auto(X0[:6], seed=seed)
        run(search, lambda x: outside if x[0] < 1 else math.fsum(x * x), 60_000)
        assert search.answer.best_cost < (1.5 if (search.answer.obstacle == "wall") else 1 + 1e-6)
        marked += search.answer.obstacle == "wall"
    assert marked


def test_an_end_well_away_from_a_wall_is_not_marked():
    for seed in range(1, 9):
        search = auto(X0[:6], seed=seed)
        run(search, lambda x: math.inf if x.min() < -1 else 1 + math.fsum(x * x), 60_000)
        assert search.answer.settled == "converged"
        assert search.answer.obstacle != "wall"


def test_steps_into_a_region_that_fails_do_not_end_the_run():
    def f(x):
        if np.abs(x - 1).max() > 0.05:
            raise ValueError("the simulation diverged")
        return sphere(x - 1.01)

    result = minimize(f, np.ones(N), 10.0, method="auto", seed=1)
    assert result.success and result.fun < 1e-10 and result.restarts


@pytest.mark.parametrize(
    "f, ending",
    [
        (lambda x: 1.0, "flat"),
        (lambda x: 1e6 if np.abs(x).max() < 6 else math.inf, "flat"),
        (lambda x: math.inf, "infeasible"),
        (np.sum, "sigma_diverged"),
    ],
)
def test_a_hopeless_objective_ends_without_success(f, ending):
    result = minimize(f, X0, method="auto", seed=1)
    assert (result.stop_reason, result.success) == (ending, False)


@pytest.mark.parametrize("population", [6, 7, 9, 200])
def test_any_population_will_do(population):
    search = auto(population=population, m=2 + population % 2)
    run(search, ellipsoid, 300 * N, 1e-10)
    assert search.answer.best_cost <= 1e-10
    search = auto(population=population)
    run(search, with_noise(sphere, 1.0), 300 * population + 4000)
    assert sphere(search.mean) < 0.5


# The same bits


def changing(generation, noise):
    """An objective that leads through every phase up to that `noise`, with failures in each."""
    calls = itertools.count(step=noise == "averaging" and generation >= 200)

    def f(x):
        jitter = math.sin(1e9 * x.sum() + generation + next(calls)) ** 2
        if jitter < 0.002:
            return math.inf
        if generation < 200:
            return 1 + math.fsum((x - 3) ** 2 * np.arange(1, len(x) + 1))
        return math.fsum(np.floor(4 * np.abs(x))) + 50 * jitter

    return f


@each_noise
@pytest.mark.parametrize("space", [{}, {"lower": 0.5, "upper": 6.0, "sigma0": 1e-3}])
def test_a_replay_from_any_generation_has_the_same_bits(space, noise, monkeypatch):
    if not space:
        sample_first(monkeypatch)
    search, phases = auto(X0[:12], m=5, **space), set()
    for generation in range(300):
        copy, f = restored(search), changing(generation, noise)
        phases.add(search.answer.phase)
        last = search.state.size - 1
        assert np.array_equal(restored(search).point(last), search.point(last))
        for index, x in enumerate(step(search, changing(generation, noise))):
            copy.record(index, f(x))
        copy.tell()  # which has formed no point
        assert bits(copy) == bits(search)
    assert phases_up_to(noise) - phases <= ({"one_sided"} if space else set())
    assert search.state.restarts or space


@each_noise
def test_numpy_has_the_same_bits_as_c(noise, monkeypatch):
    sample_first(monkeypatch)

    def trajectory(kernels):
        with using(kernels):
            search = auto(X0[:12], m=4, lower=0.5, upper=6.0)
            phases = [
                (step(search, changing(g, noise)), search.answer.phase)[1] for g in range(300)
            ]
        assert set(phases) == phases_up_to(noise)
        return bits(search)

    assert trajectory(_c) == trajectory(reference)
