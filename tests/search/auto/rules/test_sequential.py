"""SQP: quasi-Newton steps under constraints."""

import math

import numpy as np
import pytest

from lmcma_daemon.search.auto.rules.sequential import Sequential
from tests.search.auto.problems import (
    rule_of,
)
from tests.search.driving import new_search, step


def ball(x):
    return x @ np.arange(1, len(x) + 1), [x @ x - 1, x[0] - 5]


def test_it_finishes_on_a_curved_constraint_with_one_batch_for_a_jacobian():
    n, sizes = 20, set()
    search = new_search(n, 1, 0.0, 1.0, method="auto", constraints=2)
    optimum = -np.linalg.norm(np.arange(1, n + 1))
    while search.answer.cost > optimum * (1 - 1e-8):
        assert search.state.evaluations < 100 * n
        is_its_turn, size = type(rule_of(search)) is Sequential, len(step(search, ball))
        sizes |= {size} if is_its_turn else set()
    assert search.answer.feasible and {n + 1, 2 * n + 1} <= sizes
    assert search.arrays["multipliers"] == pytest.approx([-optimum / 2, 0], rel=1e-3)


def test_it_takes_no_memory_where_the_jacobian_would_be_too_large():
    p = new_search(20, method="auto", constraints=257).parameters
    assert not math.prod(Sequential.sizes(p)["jacobian"])
