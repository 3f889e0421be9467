"""The opening: the step, and the kind of objective."""

import math
import sys

import numpy as np
import pytest

from lmcma_daemon import LMCMA, minimize
from tests.search.auto.problems import (
    X0,
    N,
    auto,
    ellipsoid,
    sphere,
    with_noise,
)
from tests.search.driving import step


@pytest.mark.parametrize("space", [{}, {"lower": 0.9, "upper": 5.1}])
def test_the_first_point_is_x0_to_the_bit(space):
    search = auto(**space)
    assert np.array_equal(step(search, ellipsoid)[0], X0)
    assert search.answer.start_cost == ellipsoid(X0)
    assert search.answer.mean_error == 0


@pytest.mark.parametrize("sigma0", [1e-7, 0.003, 3, 1e5])
def test_the_step_is_found_before_the_mean_moves(sigma0):
    n = 5000
    weights, x0 = np.logspace(0, 2, n), np.random.default_rng(0).uniform(-5, 5, n)
    search, f = auto(x0, sigma0), lambda x: weights @ (x * x)
    while search.answer.phase == "opening":
        assert np.array_equal(search.mean, x0)
        step(search, f)
    best = math.sqrt(search.population) * np.linalg.norm(weights * x0) / weights.sum()
    assert 0.3 < search.state.sigma / best < 3
    while search.state.evaluations < 1500:
        step(search, f)
        assert search.answer.mean_cost <= f(x0)
    assert math.log(f(x0) / f(search.mean)) * n / search.state.evaluations > 1.0


@pytest.mark.parametrize(
    ("f", "phase"),
    [
        (ellipsoid, "quasi_newton"),
        (lambda x: np.cos(40 * x).sum(), "cumulation"),
        (with_noise(sphere, 30.0), "averaging"),
    ],
)
def test_each_kind_of_objective_is_told_apart(f, phase):
    search = auto()
    while search.answer.phase == "opening":
        step(search, f)
    assert (search.answer.phase, search.state.restarts) == (phase, 0)


def test_a_line_that_is_level_by_symmetry_is_no_plateau():
    for seed in range(40):
        search = auto(np.full(4, 3.0), seed=seed)
        while search.answer.phase == "opening":
            step(search, lambda x: np.sum((x - 1) ** 2))
        assert search.answer.phase == "quasi_newton"


def solved(f, x0, **settings):
    return minimize(f, x0, method="auto", **{"seed": 1, "max_evaluations": 3000} | settings)


def test_a_plain_objective_in_few_variables_costs_two_short_generations():
    result = solved(ellipsoid, X0, max_generations=2)
    assert (result.nfev, result.phase) == (12, "quasi_newton")


def test_a_start_in_a_corner_of_the_box_is_no_plateau():
    result = solved(lambda x: ellipsoid(x - 1e-3), 0 * X0, bounds=[(0, 1)] * N, max_generations=3)
    assert (result.phase, result.restarts) == ("quasi_newton", 0)


def test_roughness_that_vanishes_nearer_is_curvature():
    sizes = np.logspace(-5, 0, N)
    result = solved(lambda x: -np.cos(x / sizes).sum(), sizes, max_generations=5)
    assert result.phase == "quasi_newton"


@pytest.mark.parametrize("seed", range(1, 5))
def test_it_does_not_grow_past_the_radius_at_which_the_objective_is_smooth(seed):
    rows = np.random.default_rng(0).normal(size=(10, 1000)) / 10

    def f(x):
        return np.sum((np.exp(rows @ x) - 3) ** 2) + 1e-3 * (x @ x)

    result = solved(f, np.zeros(1000), seed=seed, max_evaluations=1000)
    assert result.phase == "one_sided" and result.fun < 1


@pytest.mark.parametrize("top", [1e6, 1e20, sys.float_info.max])
@pytest.mark.parametrize("is_open", [False, True])
def test_a_vast_box_is_no_scale(top, is_open):
    def f(x):
        assert np.isfinite(x).all()
        return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    assert solved(f, np.zeros(3), bounds=[(-top * is_open, top)] * 3, target=1e-10).success


@pytest.mark.parametrize("seed", range(1, 6))
def test_a_start_on_a_kink_is_not_taken_for_smooth(seed):
    """All errors tie for the largest, and yet the slopes grow in step with the radius."""
    search = auto(np.zeros(N), 0.1, seed)
    while search.answer.phase == "opening":
        step(search, lambda x: np.abs(np.cumsum(x) - 1).max())
    assert search.answer.phase == "cumulation"


def test_steps_are_seen_from_afar_without_a_sigma0():
    places = np.random.default_rng(0).uniform(0, 6, (300, 1))

    def out_of_reach(x):
        return np.mean(np.abs(places - x).min(axis=1) > 0.1)

    for seed in range(1, 6):
        search = LMCMA(X0, seed=seed)
        while search.phase == "opening":
            points = search.ask()
            search.tell(points, [out_of_reach(x) for x in points])
        assert search.phase == "cumulation" and search.sigma > 0.1  # from near it finds about 0.01


@pytest.mark.parametrize("unit", [1, 1e-30])
def test_a_tiny_start_may_stand_for_0_or_be_in_its_units(unit):
    result = minimize(lambda x: np.sum((x / unit - 3) ** 2), np.full(3, 1e-30), seed=1, target=1e-9)
    assert result.success


@pytest.mark.parametrize("seed", range(4))
def test_a_start_on_a_ridge_keeps_sigma0(seed):
    waves = np.cos(np.outer(np.linspace(0, 1, 60), np.arange(24)))
    search = LMCMA(np.zeros(24), 0.1, seed=seed)
    while search.phase == "opening":
        search.tell(points := search.ask(), [np.abs(waves @ x - 1).max() for x in points])
    assert search.sigma == 0.1
