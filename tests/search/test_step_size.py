"""`noisy`."""

import itertools

import numpy as np
import pytest

from lmcma_daemon.search.step_size import likeness
from tests.search.driving import new_search, solve, step


def true_value_at_the_mean(n, budget, sigma0=3.0, noisy=True):
    normal = np.random.default_rng(1).normal
    search = new_search(n, sigma0=sigma0, noisy=noisy)
    solve(search, lambda x: x @ x * np.exp(normal(0, 0.1)), 0, budget)
    return search.mean @ search.mean


@pytest.mark.parametrize("sigma0", [0.3, 3.0, 30.0])
def test_the_noisy_sphere_is_solved_even_from_a_wrong_sigma(sigma0):
    assert true_value_at_the_mean(256, 50_000, sigma0) < 1e-2


def test_the_success_rule_fails_on_the_noisy_sphere():
    assert true_value_at_the_mean(256, 50_000, noisy=False) > 100


@pytest.mark.parametrize("sigma0", [1e-4, 1e2])
def test_sigma_is_corrected_quickly_at_large_n(sigma0):
    search = new_search(10_000, x0=1.0, sigma0=sigma0, noisy=True)
    solve(search, lambda x: x @ x, 0, 130 * search.population)
    assert 3e-3 < search.state.sigma < 10


def test_a_few_stiff_variables_are_not_taken_for_too_small_a_sigma():
    search = new_search(256, noisy=True)
    assert solve(search, lambda x: x[:3] @ x[:3], budget=20_000).sigma < 3


def test_likeness_tells_slope_from_curvature_and_chance_does_not_bias_it():
    assert likeness(np.array([-3.0, 3, 2, -2, -1, 1, 99])) < -0.6
    assert likeness(np.array([3.0, 3, np.inf, np.inf, 1, 1])) == 1
    orders = itertools.permutations([0.0, 1, 1, 2, 5, np.inf])
    assert np.mean([likeness(np.array(order)) for order in orders]) == pytest.approx(0, abs=1e-12)


def test_the_options_look_at_ranks_alone():
    plain, bent = (new_search(20, noisy=True, learn_scales=True) for _ in range(2))
    for _ in range(100):
        points = step(plain, lambda x: x @ x)
        assert np.array_equal(points, step(bent, lambda x: np.log(x @ x) ** 3))
