"""Mirrored sampling, for rough objectives and wider searches."""

import numpy as np
import pytest

from lmcma_daemon import minimize
from tests.search.auto.problems import ROTATION, N, auto, failing, rule_of, run
from tests.search.driving import step


@pytest.mark.parametrize("sigma0", [0.001, 0.3])
def test_steps_are_taken_to_be_rough(sigma0):
    search = auto(sigma0=sigma0)
    assert "cumulation" in run(search, lambda x: np.abs(np.round(x)).sum(), 15_000, 0)
    assert search.answer.best_cost <= 1


def test_a_mean_that_walks_away_goes_back():
    def levels_off(x):
        return np.minimum(np.abs(np.round(ROTATION @ x)), 30).sum()

    for seed in range(1, 4):
        search = auto(np.full(N, 3.0), seed=seed)
        while search.answer.phase != "cumulation":
            step(search, levels_off)
        search.state.sigma = 1000.0
        run(search, levels_off, 4000, 10)
        assert search.answer.best_cost <= 10 and not search.state.restarts


def test_a_mean_that_fails_by_chance_has_not_walked_away():
    search, f = auto(), failing(lambda x: np.abs(np.round(4 * ROTATION @ x)).sum(), 0.05)
    while search.answer.phase != "cumulation" or rule_of(search).age < 100:
        sigma, descends = search.state.sigma, search.answer.phase == "cumulation"
        step(search, f)
        assert search.state.sigma > sigma / 3 or not descends


def test_a_local_end_is_followed_by_a_wider_search():
    search = auto(np.full(10, 3.0), 1e-3)
    rastrigin = lambda x: x @ x + 10 * np.sum(1 - np.cos(2 * np.pi * x))  # noqa: E731
    while not search.state.restarts:
        step(search, rastrigin)
    assert search.answer.best_cost > 80  # the pit that it began in
    while search.state.evaluations < 40_000 and search.answer.best_cost >= 20:
        step(search, rastrigin)
    assert search.answer.best_cost < 20


def test_a_run_that_stops_before_a_wider_search_has_its_mean_at_the_answer():
    result = minimize(lambda x: 1 + np.arange(1, 6) @ (x - 1.3) ** 2, np.zeros(5), seed=1)
    assert result.restarts and result.mean == pytest.approx(result.x)
