"""The rule for noise, and its estimate."""

import math
import sys

import numpy as np

from tests.search.auto.problems import (
    auto,
    run,
    sphere,
    with_noise,
)


def test_under_noise_the_answer_is_the_average_and_its_estimate_is_honest():
    errors = []
    for seed in range(1, 7):
        search = auto(seed=seed)
        run(search, with_noise(sphere, 1.0, seed), 6000)
        assert search.answer.is_mean and sphere(search.mean) < 0.2
        assert search.answer.best_cost < -1  # luck
        errors.append((search.answer.mean_cost - sphere(search.mean)) / search.answer.mean_error)
    assert 0.3 < np.sqrt(np.mean(np.square(errors))) < 2


def test_the_largest_double_may_be_a_penalty():
    rng = np.random.default_rng(6)
    search = auto(np.ones(3), seed=16)
    run(search, lambda x: sys.float_info.max if rng.random() < 0.7 else sphere(x), 1500)
    assert search.answer.mean_cost < math.inf


def test_far_probes_do_not_take_a_bound_for_the_optimum():
    search = auto(lower=0.0, upper=10.0)
    run(search, with_noise(lambda x: sphere(x - 1), 1.0), 15_000)
    assert sphere(search.mean - 1) < 2  # it is 30 on the bounds


def test_far_probes_do_not_settle_beside_the_optimum_of_a_lopsided_objective():
    def lopsided(x):
        return np.sum(np.expm1(x) - x)

    for seed in range(1, 4):
        search = auto(np.linspace(-2, 2, 20), seed=seed)
        run(search, with_noise(lopsided, 1.0, seed), 6000)
        assert lopsided(search.mean) < 0.2  # a radius that never shrinks leaves about 0.8


def test_a_wall_does_not_hold_far_probes_still():
    search, noisy = auto(), with_noise(sphere, 1.0)
    run(search, lambda x: math.inf if x.min() < -1 else noisy(x), 15_000)
    assert sphere(search.mean) < 3
