"""The opening: the step, and the kind of objective."""

import math

import numpy as np
import pytest

from tests.search.auto.problems import (
    X0,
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
        (ellipsoid, "one_sided"),
        (lambda x: np.cos(50 * x).sum(), "cumulation"),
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
        assert search.answer.phase == "one_sided"
