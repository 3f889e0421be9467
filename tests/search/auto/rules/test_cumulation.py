"""Mirrored sampling, for rough objectives and wider searches."""

import numpy as np
import pytest

from tests.search.auto.problems import auto, run
from tests.search.driving import step


@pytest.mark.parametrize("sigma0", [0.001, 0.3])
def test_steps_are_taken_to_be_rough(sigma0):
    search = auto(sigma0=sigma0)
    assert "cumulation" in run(search, lambda x: np.abs(np.round(x)).sum(), 15_000, 0)
    assert search.answer.best_cost <= 1


def test_a_local_end_is_followed_by_a_wider_search():
    search = auto(np.full(10, 3.0), 1e-3)
    rastrigin = lambda x: x @ x + 10 * np.sum(1 - np.cos(2 * np.pi * x))  # noqa: E731
    while not search.state.restarts:
        step(search, rastrigin)
    assert search.answer.best_cost > 80  # the pit that it began in
    while search.state.evaluations < 40_000 and search.answer.best_cost >= 20:
        step(search, rastrigin)
    assert search.answer.best_cost < 20
