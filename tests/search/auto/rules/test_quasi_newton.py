"""L-BFGS on differences, and the size of its batches."""

import numpy as np
import pytest

from tests.search.auto.problems import ROTATION, X0, N, auto, ellipsoid, run, sample_first, sphere
from tests.search.driving import new_search, step


@pytest.mark.parametrize(
    "f, target, budget",
    [
        (sphere, 1e-10, 20 * N),
        (lambda x: np.logspace(0, 8, N) @ (x * x), 1e-10, 30 * N),
        (lambda x: x @ x + 1e6 * (ROTATION[0] @ x) ** 2, 1e-10, 50 * N),
        (lambda x: ellipsoid(ROTATION @ x) + 1000, 1000 + 1e-8, 250 * N),
        (lambda x: np.float32(ellipsoid((x - 1).astype(np.float32)) + 1), 1 + 1e-6, 250 * N),
        (lambda x: 1e-280 * sphere(x), 1e-290, 20 * N),
        (lambda x: 1e280 * sphere(x), 1e270, 20 * N),
        (lambda x: sphere(x / 1e12 - 1), 1e-10, 60 * N),
    ],
    ids=["sphere", "scaled", "stiff", "rotated", "float32", "tiny", "huge", "far"],
)
def test_a_smooth_objective_is_finished_by_quasi_newton_steps(f, target, budget):
    search = auto()
    assert run(search, f, budget, target) == {"opening", "quasi_newton"}
    assert search.answer.best_cost <= target


@pytest.mark.parametrize("sigma0", [1e-3, 1, 100])
def test_three_variables_of_wildly_different_sizes_are_solved(sigma0):
    sizes = np.array([1e-6, 1, 1e3])

    def rosenbrock(x):
        u = x / sizes
        return np.sum(100 * (u[1:] - u[:-1] ** 2) ** 2 + (1 - u[:-1]) ** 2)

    for f in (lambda x: sphere(x / sizes - 1), rosenbrock):
        search = auto(-sizes, sigma0)
        run(search, f, 5000, 1e-10)
        assert search.answer.best_cost <= 1e-10


def test_sampling_comes_first_where_a_gradient_is_out_of_reach(monkeypatch):
    sample_first(monkeypatch)
    search = auto()
    assert run(search, ellipsoid, 5 * N) == {"opening", "one_sided"}
    assert "quasi_newton" in run(search, ellipsoid, 30 * N, 1e-10)
    assert search.answer.best_cost <= 1e-10


@pytest.mark.parametrize("seed", range(5))
def test_an_optimum_on_the_bounds_is_met_exactly_and_held_variables_are_seldom_probed(seed):
    rng = np.random.default_rng(seed)
    rows, best = rng.normal(size=(2 * N, N)), np.clip(rng.uniform(-1, 2, N), 0, 1)
    push, probes = 10.0 * (best == 0) - 10.0 * (best == 1), []

    def f(x):
        assert 0 <= x.min() <= x.max() <= 1
        return sphere(rows @ (x - best)) + push @ (x - best)

    search = auto(rng.uniform(0, 1, N), lower=0.0, upper=1.0)
    while search.answer.best_cost > 1e-10:
        assert search.state.evaluations < 30 * N
        probes.append(len(step(search, f)) - 1)
    assert np.array_equal(search.best_x[push != 0], best[push != 0])
    assert np.count_nonzero(push == 0) in probes[-6:]


def batches(search, f, generations=12):
    """The sizes of the rule's first generations, and the variables that each moves alone."""
    while search.answer.phase != "quasi_newton":
        step(search, f)
    for _ in range(generations):
        moved = (points := step(search, f)) != points[0]
        yield len(points), set(np.flatnonzero(moved[moved.sum(axis=1) == 1].any(axis=0)))


def test_a_gradient_is_one_batch():
    gradients = [
        found for found in batches(auto(), lambda x: ellipsoid(ROTATION @ x), 50) if found[1]
    ]
    assert {size for size, _ in gradients} == {2 * N + 1, N + 1}
    assert all(variables == set(range(N)) for _, variables in gradients)


def test_a_gradient_is_as_few_batches_as_there_is_room_for():
    search = new_search(N, 1, X0, 1.0, method="auto", max_batch=25)
    gradients = [found for found in batches(search, ellipsoid, 4) if found[1]]
    assert [size for size, _ in gradients] == [25, 7]
    assert sorted(i for _, variables in gradients for i in variables) == list(range(N))
