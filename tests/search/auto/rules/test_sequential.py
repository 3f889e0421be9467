"""SQP: quasi-Newton steps under constraints."""

import math

import numpy as np
import pytest

from lmcma_daemon import minimize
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
    assert search.answer.feasible and n + 1 in sizes
    assert search.arrays["multipliers"] == pytest.approx([-optimum / 2, 0], rel=1e-3)


def test_it_takes_no_memory_where_the_jacobian_would_be_too_large():
    p = new_search(20, method="auto", constraints=257).parameters
    assert not math.prod(Sequential.sizes(p)["jacobian"])


def solve(h, x0, **settings):
    def f(x):
        return dict(zip(("value", "constraints"), h(x), strict=True))

    settings = {"seed": 1, "max_evaluations": 5000} | settings
    return minimize(f, x0, constraints=len(h(np.array(x0))[1]), method="auto", **settings)


@pytest.mark.parametrize("unit", [1e-7, 1, 1e7])
@pytest.mark.parametrize("size", [1e-12, 1, 1e12])
def test_an_equality_is_met_in_its_own_scale(unit, size):
    def h(x):
        return np.sum((x / unit - [1, 2, 3, 4]) ** 2), [size * (x.sum() / unit - 4)]

    box = [(0, 10 * unit)] * 4
    result = solve(h, np.full(4, 2.0 * unit), equalities=1, bounds=box, max_evaluations=150)
    assert result.feasible and result.violation == 0
    assert result.x / unit == pytest.approx(np.array([0, 1, 4, 7]) / 3, abs=1e-6)


def test_variables_may_lie_ten_decades_apart():
    units = np.logspace(-5, 5, 5)

    def h(x):
        return np.sum((x / units - 1) ** 2), [np.sum(x / units) - 2.5]

    result = solve(h, 3 * units, max_evaluations=1000)
    assert result.feasible and result.x / units == pytest.approx(np.full(5, 0.5), abs=1e-4)


def test_an_equality_with_large_terms_is_still_met_within_a_millionth():
    def h(x):
        return x.sum(), [1e4 * (x @ x - 3)]

    result = solve(h, [1.0, 2, 3], equalities=1, max_evaluations=600)
    assert result.fun == pytest.approx(-3) and abs(h(result.x)[1][0]) <= 1e-6


def test_the_slack_of_a_far_start_does_not_last():
    result = solve(
        lambda x: (x.sum(), [x @ x - 3]), [1e4, 2e4, 3e4], equalities=1, target=-3 + 1e-9
    )
    assert result.success and abs(result.x @ result.x - 3) < 1e-7


def test_equalities_may_repeat_each_other():
    def h(x):
        return x @ x, [x[0] - 5, x[0] + x[1] - 1, x[1] + x[2] - 2, x[0] + 2 * x[1] + x[2] - 3]

    result = solve(h, [3.0, 3, 3], equalities=3, max_evaluations=100)
    assert result.feasible and result.x == pytest.approx([0, 1, 1], abs=1e-6)


def test_a_constraint_that_leaves_only_a_bound_is_met():
    result = solve(lambda x: (-x.sum(), [x[2]]), [0.5] * 3, bounds=[(0, 1)] * 3, max_evaluations=60)
    assert result.feasible and list(result.x) == [1, 1, 0]


@pytest.mark.parametrize("n", [40, 300], ids=["as rows", "by fixing"])
def test_the_bounds_are_in_the_step(n):
    centre = np.resize([2.0, 1, 0.5, -1], n)
    best = np.clip(centre - 0.75, 0, 1)

    def h(x):
        assert 0 <= x.min() <= x.max() <= 1
        return (x - centre) @ (x - centre), [x.sum() - best.sum()]

    result = solve(h, np.full(n, 0.5), bounds=[(0, 1)] * n, max_evaluations=8 * n)
    assert result.feasible and result.x == pytest.approx(best, abs=1e-5)


@pytest.mark.parametrize(
    "over, best",
    [(lambda x: x.sum() - 1, 8.1), (lambda x: x @ x - 2.5, 2.5)],
    ids=["flat", "curved"],
)
def test_an_infinite_value_still_says_where_its_constraints_point(over, best):
    def h(x):
        return math.inf if over(x) > 0 else np.sum((x - 1) ** 2), [over(x)]

    result = solve(h, np.linspace(2, 4, 10), bounds=[(0, 5)] * 10, max_evaluations=1500)
    assert result.fun == pytest.approx(best, rel=1e-5) and result.start_value is None


def test_a_run_that_never_gets_a_finite_value_ends():
    result = solve(lambda x: (math.inf, [x @ x + 1]), [1.0, 2], max_evaluations=None)
    assert result.stop_reason == "infeasible" and not result.success
