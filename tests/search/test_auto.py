"""`auto` on objectives of every kind: what it takes them for, and where it ends."""

import math
import sys

import numpy as np
import pytest

from lmcma_daemon import minimize
from lmcma_daemon.search.auto import PHASES
from lmcma_daemon.search.kernels import _c, reference
from tests.search import driving
from tests.search.driving import bits, restored, step, using

N = 30
WEIGHTS = np.logspace(0, 3, N)
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(N, N)))[0]
X0 = np.random.default_rng(0).uniform(1, 5, N)


def sphere(x):
    return x @ x


def ellipsoid(x):
    return WEIGHTS @ (x * x)


def auto(x0=X0, sigma0=1.0, seed=1, population=None, m=None, **space):
    chosen = {"method": "auto", "population": population, "m": m}
    return driving.new_search(len(x0), seed, np.asarray(x0, float), sigma0, space, **chosen)


def run(search, f, budget, target=-math.inf):
    """Go on until the target or the budget is reached, or it settles. Return the phases."""
    s, phases = search.state, set()
    while s.evaluations < budget and s.best_cost > target and not (s.ended or s.auto.settled):
        phases.add(s.auto.phase)
        assert np.isfinite(step(search, f)).all()
    return phases


def with_noise(f, size, seed=1):
    rng = np.random.default_rng(seed)
    return lambda x: f(x) + size * rng.normal()


def failing(f, share, seed=1):
    rng = np.random.default_rng(seed)
    return lambda x: math.inf if rng.random() < share else f(x)


# The opening


@pytest.mark.parametrize("space", [{}, {"lower": 0.9, "upper": 5.1}])
def test_the_first_point_is_x0_to_the_bit(space):
    search = auto(**space)
    assert np.array_equal(step(search, ellipsoid)[0], X0)
    assert search.auto.start_cost == ellipsoid(X0)
    assert search.auto.mean_error == 0


@pytest.mark.parametrize("sigma0", [1e-7, 0.003, 3, 1e5])
def test_the_step_is_found_before_the_mean_moves(sigma0):
    n = 5000
    weights, x0 = np.logspace(0, 2, n), np.random.default_rng(0).uniform(-5, 5, n)
    search, f = auto(x0, sigma0), lambda x: weights @ (x * x)
    while search.auto.phase == "opening":
        assert np.array_equal(search.mean, x0)
        step(search, f)
    best = math.sqrt(search.population) * np.linalg.norm(weights * x0) / weights.sum()
    assert 0.3 < search.state.sigma / best < 3
    while search.state.evaluations < 1500:
        step(search, f)
        assert search.auto.mean_cost <= f(x0)
    assert math.log(f(x0) / f(search.mean)) * n / search.state.evaluations > 1.0


def test_an_x0_that_is_the_optimum_stays_the_answer():
    search = auto(np.zeros(N))
    run(search, ellipsoid, 30_000)
    assert search.auto.settled == "converged"
    assert not search.best_x.any()


# Each kind of objective


@pytest.mark.parametrize(
    "f, target, budget",
    [
        (sphere, 1e-10, 20 * N),
        (lambda x: np.logspace(0, 8, N) @ (x * x), 1e-10, 30 * N),
        (lambda x: x @ x + 1e6 * (ROTATION[0] @ x) ** 2, 1e-10, 50 * N),
        (lambda x: ellipsoid(ROTATION @ x) + 1000, 1000 + 1e-8, 250 * N),
        (lambda x: np.float32(ellipsoid((x - 1).astype(np.float32)) + 1), 1 + 1e-6, 250 * N),
        (lambda x: 1e-280 * sphere(x), 1e-290, 20 * N),
        (lambda x: 1e280 * sphere(x), 1e270, 20 * N),
        (lambda x: sphere(x / 1e12 - 1), 1e-10, 60 * N),
    ],
    ids=["sphere", "scaled", "stiff", "rotated", "float32", "tiny", "huge", "far"],
)
def test_a_smooth_objective_is_finished_by_quasi_newton_steps(f, target, budget):
    search = auto()
    assert run(search, f, budget, target) == {"opening", "one_sided", "quasi_newton"}
    assert search.best_value <= target


@pytest.mark.parametrize("sigma0", [1e-3, 1, 100])
def test_three_variables_of_wildly_different_sizes_are_solved(sigma0):
    sizes = np.array([1e-6, 1, 1e3])

    def rosenbrock(x):
        u = x / sizes
        return np.sum(100 * (u[1:] - u[:-1] ** 2) ** 2 + (1 - u[:-1]) ** 2)

    for f in (lambda x: sphere(x / sizes - 1), rosenbrock):
        search = auto(-sizes, sigma0)
        run(search, f, 5000, 1e-10)
        assert search.best_value <= 1e-10


@pytest.mark.parametrize("f", [lambda x: (x[0] - 3) ** 2, lambda x: abs(x[0] - 3)])
def test_one_variable_is_solved(f):
    result = minimize(f, [0.0], method="auto", seed=1)
    assert result.success and result.x[0] == pytest.approx(3, abs=1e-9)


@pytest.mark.parametrize("sigma0", [0.001, 1])
def test_steps_are_taken_to_be_rough(sigma0):
    search = auto(sigma0=sigma0)
    assert "cumulation" in run(search, lambda x: np.abs(np.round(x)).sum(), 15_000, 0)
    assert search.best_value <= 1


def test_a_centre_of_symmetry_is_left():
    search = auto(np.zeros(N))
    run(search, lambda x: sphere(x * x - 1), 15_000, 1e-10)
    assert search.best_value <= 1e-10


def test_a_local_end_is_followed_by_a_wider_search():
    search = auto(np.full(10, 3.0), 1e-3)
    rastrigin = lambda x: x @ x + 10 * np.sum(1 - np.cos(2 * np.pi * x))  # noqa: E731
    while not search.state.restarts:
        step(search, rastrigin)
    assert search.best_value > 80  # the pit that it began in
    while search.state.evaluations < 40_000:
        step(search, rastrigin)
    assert search.best_value < 20


def test_under_noise_the_answer_is_the_average_and_its_estimate_is_honest():
    errors = []
    for seed in range(1, 7):
        search = auto(seed=seed)
        run(search, with_noise(sphere, 1.0, seed), 6000)
        assert search.auto.noisy and sphere(search.mean) < 0.2
        assert search.best_value < -1  # luck
        errors.append((search.auto.mean_cost - sphere(search.mean)) / search.auto.mean_error)
    assert 0.3 < np.sqrt(np.mean(np.square(errors))) < 2


def test_noise_that_only_matters_late_is_noticed():
    search = auto()
    phases = run(search, with_noise(ellipsoid, 1e-6), 6000)
    assert {"one_sided", "quasi_newton"} < phases and search.auto.phase == "averaging"
    assert ellipsoid(search.mean) < 1e-6


def test_noise_that_ends_is_noticed_and_its_luck_is_forgotten():
    search = auto()
    run(search, with_noise(sphere, 30.0), 2000)
    assert search.auto.noisy and search.best_value < 0
    while search.auto.noisy and search.state.evaluations < 10_000:
        step(search, sphere)
    run(search, sphere, 15_000, 1e-10)
    assert 0 <= search.best_value <= 1e-10


def test_a_lucky_value_under_faint_noise_does_not_meet_the_target():
    f = with_noise(sphere, 1e-3)
    result = minimize(f, X0, method="auto", seed=1, target=-1e-3, max_evaluations=4000)
    assert result.stop_reason == "max_evaluations" and not result.success


def shared_by_a_generation(rng):
    draws = np.repeat(rng.normal(size=1000), 10).tolist()
    return lambda x: -5 - x @ x + draws.pop()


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
        result = minimize(
            f, np.zeros(3), method="auto", seed=seed, maximize=True, max_evaluations=600, **rules
        )
        assert not result.success and result.fun < target


def test_the_largest_double_may_be_a_penalty():
    rng = np.random.default_rng(6)
    search = auto(np.ones(3), seed=16)
    run(search, lambda x: sys.float_info.max if rng.random() < 0.7 else sphere(x), 1500)
    assert search.auto.mean_cost < math.inf


# Bounds, failures and walls


@pytest.mark.parametrize("sigma0", [1e-4, 1])
def test_an_optimum_beyond_the_bounds_is_found_from_any_sigma0(sigma0):
    centre = np.resize([1.0, -1.0], N)
    search, best = auto(sigma0=sigma0, lower=0.0, upper=10.0), ellipsoid(np.minimum(centre, 0))

    def f(x):
        assert 0 <= x.min() <= x.max() <= 10
        return ellipsoid(x - centre) - best

    run(search, f, 8000, 1e-8)
    assert search.best_value <= 1e-8


def test_far_probes_do_not_take_a_bound_for_the_optimum():
    search = auto(lower=0.0, upper=10.0)
    run(search, with_noise(lambda x: sphere(x - 1), 1.0), 15_000)
    assert sphere(search.mean - 1) < 2  # it is 30 on the bounds


def test_fixed_variables_stay():
    fixed = np.arange(N) % 2 == 0
    search = auto(lower=np.where(fixed, X0, -9.0), upper=np.where(fixed, X0, 9.0))
    run(search, lambda x: ellipsoid(x * ~fixed) + np.any(x[fixed] != X0[fixed]), 3000, 1e-10)
    assert search.best_value <= 1e-10


@pytest.mark.parametrize("noise, enough", [(0, 1e-10), (1, 0.3)])
def test_failures_by_chance_are_no_wall(noise, enough):
    search = auto()
    run(search, failing(with_noise(sphere, noise, seed=2), 0.25), 12_000)
    assert sphere(search.mean if noise else search.best_x) < enough
    assert not search.auto.walled


@pytest.mark.parametrize("outside", [math.inf, 1e10])
def test_an_end_against_a_wall_is_marked_unless_it_is_the_optimum(outside):
    marked = 0
    # Seed 34 dies 7e-4 short with few candidates blocked. The sum is exact, as BLAS's is not.
    for seed in (1, 2, 3, 34):
        search = auto(X0[:6], seed=seed)
        run(search, lambda x: outside if x[0] < 1 else math.fsum(x * x), 60_000)
        assert search.best_value < (1.5 if search.auto.walled else 1 + 1e-6)
        marked += search.auto.walled
    assert marked


def test_an_end_well_away_from_a_wall_is_not_marked():
    for seed in range(1, 9):
        search = auto(X0[:6], seed=seed)
        run(search, lambda x: math.inf if x.min() < -1 else 1 + math.fsum(x * x), 60_000)
        assert search.auto.settled == "converged"
        assert not search.auto.walled


def test_a_wall_does_not_hold_far_probes_still():
    search, noisy = auto(), with_noise(sphere, 1.0)
    run(search, lambda x: math.inf if x.min() < -1 else noisy(x), 15_000)
    assert sphere(search.mean) < 3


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
    assert search.best_value <= 1e-10
    search = auto(population=population)
    run(search, with_noise(sphere, 1.0), 300 * population + 4000)
    assert sphere(search.mean) < 0.5


# The same bits


def changing(generation):
    """An objective that leads through every phase, and has failures in each."""

    def f(x):
        jitter = math.sin(1e9 * x.sum() + generation) ** 2
        if jitter < 0.002:
            return math.inf
        if generation < 200:
            return 1 + math.fsum((x - 3) ** 2 * np.arange(1, len(x) + 1))
        return math.fsum(np.floor(4 * np.abs(x))) + 50 * jitter

    return f


@pytest.mark.parametrize("space", [{}, {"lower": 0.5, "upper": 6.0, "sigma0": 1e-3}])
def test_a_replay_from_any_generation_has_the_same_bits(space):
    search, phases = auto(X0[:12], m=5, **space), set()
    for generation in range(300):
        copy, f = restored(search), changing(generation)
        phases.add(search.auto.phase)
        last = search.population - 1
        assert np.array_equal(restored(search).point(last), search.point(last))
        for index, x in enumerate(step(search, f)):
            copy.record(index, f(x))
        copy.tell()  # which has formed no point
        assert bits(copy) == bits(search)
    assert phases == set(PHASES) and (search.state.restarts or space)


def test_numpy_has_the_same_bits_as_c():
    def trajectory(kernels):
        with using(kernels):
            search = auto(X0[:12], m=4, lower=0.5, upper=6.0)
            phases = [(step(search, changing(g)), search.auto.phase)[1] for g in range(300)]
        assert set(phases) == set(PHASES)
        return bits(search)

    assert trajectory(_c) == trajectory(reference)
