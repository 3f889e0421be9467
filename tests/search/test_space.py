"""Bounds, fixed variables and given scales."""

import sys

import numpy as np
import pytest

from lmcma_daemon.search.kernels import kernels
from tests.search.driving import new_search, solve, step

BIG = sys.float_info.max
OPTIONS = [{}, {"noisy": True}, {"learn_scales": True}]


def sphere_within(optimum, lower, upper):
    """Zero at the best point of the box. Fails on a point outside it."""
    least = np.sum((optimum - np.clip(optimum, lower, upper)) ** 2)

    def f(x):
        assert ((lower <= x) & (x <= upper)).all()
        return kernels.dot(x - optimum, x - optimum) - least

    return f


def evaluations(centre, lower, upper, x0=(0.0, 10.0), sigma0=3.0, **options):
    search = new_search(60, 1, x0, sigma0, {"lower": lower, "upper": upper}, **options)
    state = solve(search, sphere_within(np.tile([centre, 5.0], 30), lower, upper), 1e-8, 30_000)
    assert state.answer.best_cost <= 1e-8
    return state.evaluations


@pytest.mark.parametrize("centre", [0.0, 0.01, -1.0])
@pytest.mark.parametrize(("lower", "upper"), [(0.0, 10.0), (0.0, np.inf), (0.0, BIG)])
def test_an_optimum_on_near_or_beyond_a_bound_costs_at_most_double(centre, lower, upper):
    assert evaluations(centre, lower, upper) <= 2 * evaluations(0.0, -np.inf, np.inf)


@pytest.mark.parametrize("options", OPTIONS)
def test_a_start_in_a_corner_with_a_step_wider_than_the_box_is_solved(options):
    assert evaluations(11.0, 0.0, 10.0, x0=0.0, sigma0=1e4, **options) < 15_000


def test_a_corner_is_left_although_every_candidate_folds_onto_its_mirror():
    search = new_search(8, x0=0.0, sigma0=1.0, space={"lower": 0.0})
    assert search.mean.tolist() == [0.0] * 8
    assert solve(search, lambda x: np.sum(np.round(x - 2) ** 2), 0, 5000).answer.best_cost == 0


@pytest.mark.parametrize("options", OPTIONS)
def test_fixed_tiny_huge_and_open_variables_share_a_search(options):
    lower = np.array([2.5, 0.0, 1.0, -BIG, -np.inf, -np.inf])
    upper = np.array([2.5, 1e-300, 1 + 1e-9, BIG, 0.5, np.inf])
    search = new_search(6, space={"lower": lower, "upper": upper}, **options)
    solve(search, sphere_within(np.ones(6), lower, upper), 1e-10, 20_000)
    np.testing.assert_allclose(search.best_x, [2.5, 0, 1, 1, 0.5, 1], atol=1e-4)
    assert search.mean[0] == 2.5


@pytest.mark.parametrize("options", OPTIONS)
def test_a_box_of_one_point_ends_on_it(options):
    search = new_search(3, space={"lower": 2.0, "upper": 2.0}, **options)
    assert solve(search, sphere_within(np.zeros(3), 2.0, 2.0), -1, 1000).answer.ended == "flat"
    assert search.best_x.tolist() == [2.0] * 3


def test_bounds_that_are_never_near_change_no_point():
    free, boxed = new_search(20), new_search(20, space={"lower": -1e6, "upper": 1e6})
    for _ in range(50):
        assert np.array_equal(step(free, lambda x: x @ x), step(boxed, lambda x: x @ x))


def test_given_scales_undo_the_units_of_the_variables():
    units = 2.0 ** np.arange(-20, 20, 2)
    plain, scaled = new_search(20, x0=1.0), new_search(20, x0=units, space={"scales": units})
    for _ in range(50):
        points = step(plain, lambda x: np.sum(x * x))
        assert np.array_equal(points * units, step(scaled, lambda x: np.sum((x / units) ** 2)))
