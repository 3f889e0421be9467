"""SQP's quadratic program, judged by the conditions that its optimum must meet."""

import numpy as np
import pytest

from lmcma_daemon.search.auto.qp import Program, solve

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # as in a tell


def program(rows, levels, inverse, half_width):
    n = len(inverse)
    box = np.full(n, -half_width), np.full(n, half_width)
    return Program(rows, levels, 0 * levels, *box, lambda v: inverse @ v, np.ones(n))


@pytest.mark.parametrize("seed", range(40))
def test_the_step_is_feasible_and_only_active_constraints_push(seed):
    rng = np.random.default_rng(seed)
    n, k = rng.integers(1, 15), rng.integers(1, 25)
    root, gradient = rng.normal(size=(n, n)), 10 * rng.normal(size=n)
    hessian, rows = root @ root.T + 0.01 * np.eye(n), rng.normal(size=(k, n))
    levels = -rows @ rng.uniform(-1, 1, n) - rng.choice([0, 1], k)
    rows, levels = np.vstack([rows, -rows[:1]]), np.r_[levels, -levels[0] - 1]
    sizes = 10 ** rng.uniform(-6, 6, k + 1)
    found = solve(
        program(rows * sizes[:, None], levels * sizes, np.linalg.inv(hessian), 1.0), gradient
    )
    excess, pushes = levels + rows @ found.step, found.multipliers * sizes
    assert not found.softness and excess.max() < 1e-7 and np.abs(found.step).max() < 1 + 1e-7
    assert pushes.min() >= 0 and np.abs(pushes * excess).max() < 1e-5
    assert hessian @ found.step + gradient + found.force == pytest.approx(0, abs=1e-5)
    of_bounds = found.force - rows.T @ pushes
    assert of_bounds * found.step == pytest.approx(np.abs(of_bounds), abs=1e-5)


def test_rows_that_conflict_are_met_by_least_squares_within_the_bounds():
    rows = np.array([[1.0, 0], [-1, 0], [0, -1]])
    found = solve(program(rows, np.array([1.0, 2, 9]), np.eye(2), 3.0), np.zeros(2))
    assert found.softness and found.step == pytest.approx([0.5, 3], abs=1e-4)
