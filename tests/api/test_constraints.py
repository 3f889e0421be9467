"""Constraints in `minimize`: a count, and SciPy's in each of their forms."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from lmcma_daemon import InputError, ObjectiveError, StateError, minimize, open_state
from lmcma_daemon.api import constraints

X0, INF = np.array([1.0, 2.0, 3.0]), np.inf
PLANE = {"type": "eq", "fun": lambda x: x.sum() - 3}
MIXED = [PLANE, LinearConstraint([1, -1, 0], 1, INF), NonlinearConstraint(lambda x: x @ x, 0, 50)]


def f(x):
    return float(np.sum(x * x))


def rows(path):
    return [row._replace(seconds=0) for row in open_state(path).evaluation_table()]


@pytest.mark.parametrize(
    ("given", "at_x0"),
    [
        ({"type": "ineq", "fun": lambda x: x[0] - 5, "jac": None}, [4]),
        ({"type": "INEQ", "fun": lambda x, a, b: a * x[:2] + b, "args": [2, 1]}, [-3, -5]),
        (PLANE, [3]),
        (NonlinearConstraint(lambda x: x, [0, -INF, -INF], [4, 1, INF]), [-1, -3, 1]),
        (NonlinearConstraint(lambda x: x[:2, None], 2, [2, INF]), [0, -1]),
        (LinearConstraint([[1, 1, 0], [0, 0, 1]], ub=2), [1, 1]),
        (LinearConstraint(sparse.csr_array([[1.0, 0, 1]]), 5, 7), [1, -3]),
        (Bounds(2, INF), [1, 0, -1]),
        (iter(MIXED), [2, -14, -36, 3]),
        (NonlinearConstraint(f, -INF, INF), []),
    ],
)
def test_each_form_becomes_numbers_with_the_equalities_last(given, at_x0, tmp_path):
    minimize(f, X0, constraints=given, max_generations=1, directory=tmp_path)
    first = rows(tmp_path)[0]
    assert (first.value, list(first.constraints)) == (14, at_x0)


def test_a_tolerance_takes_the_place_of_the_slack():
    result = minimize(
        f, X0, constraints=PLANE, constraint_tolerance=0.3, max_evaluations=200, seed=1
    )
    assert result.feasible and result.x == pytest.approx([0.9] * 3)


def test_a_stored_run_with_an_equality_as_two_inequalities_goes_on(tmp_path, monkeypatch):
    def as_pairs(*arguments):
        config = counted(*arguments)
        return replace(config, problem=replace(config.problem, constraints=2, equalities=0))

    counted, settings = constraints.counted, {"constraints": PLANE, "directory": tmp_path}
    with monkeypatch.context() as patch:
        patch.setattr(constraints, "counted", as_pairs)
        minimize(f, X0, max_generations=5, **settings)
    result = minimize(f, X0, max_generations=30, **settings)
    assert rows(tmp_path)[0].constraints == (-3 - 1e-6, 3 - 1e-6)
    assert result.feasible and result.x == pytest.approx([1] * 3, abs=1e-5)


def test_a_run_with_an_equality_passes_its_recheck(tmp_path):
    settings = {"constraints": MIXED, "directory": tmp_path / "run", "seed": 1}
    for generations in range(1, 25, 3):
        result = minimize(f, X0, max_generations=generations, **settings)
    assert result.feasible and result.x == pytest.approx([1.5, 0.5, 1])
    whole = minimize(f, X0, max_generations=generations, constraints=MIXED, seed=1)
    assert np.array_equal(result.x, whole.x)


@pytest.mark.processes
def test_they_give_the_same_table_wherever_and_however_f_runs(tmp_path):
    from distributed import LocalCluster

    def spoiling(x, scale, seed):
        value = np.sum(x * x, axis=-1) * scale
        x[:] = 0  # which the constraints must not see
        return value, {"seed": np.full(np.shape(value), seed)}

    def table(name, **more):
        options = {"seed": 1, "maxiter": 2, "provide": "seed", "directory": tmp_path / name} | more
        optimize.minimize(spoiling, X0, (2,), minimize, constraints=MIXED, options=options)
        return rows(tmp_path / name)

    expected = table("here")
    assert expected[0].value == 28 and expected[0].constraints[0] == 2 and expected[0].metrics
    assert table("workers", workers=2) == table("batch", batch=2) == expected
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **local) as cluster:
        assert table("dask", scheduler=cluster.scheduler_address) == expected


def test_a_directory_goes_on_with_the_same_constraints_and_refuses_others(tmp_path):
    calls = []

    def run(generations, entry=1.0, ub=1.0):
        given = [
            LinearConstraint(sparse.coo_array([[entry, 0, 1]]), ub=ub),
            {"type": "ineq", "fun": lambda x: calls.append(x) or x[0]},
        ]
        return minimize(f, X0, constraints=given, max_generations=generations, directory=tmp_path)

    run(1)
    assert run(2).nfev + 3 == len(calls)  # each start counts them, and the second checks them
    for change in ({"entry": 2.0}, {"ub": 2.0}):
        with pytest.raises(StateError, match="constraints"):
            run(3, **change)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (f, "no constraint"),
        ([0.1, 0.2], r"constraints\[0\] is 0.1"),
        (True, "the number of constraints"),
        ({"fun": f}, '"ineq" for'),
        ({"type": "eq"}, "Give a function"),
        ({"type": "eq", "fun": f, "args": 3}, "Give a tuple"),
        ({"type": "ineq", "fun": lambda x: x[0] > 0}, "real numbers"),
        ({"type": "ineq", "fun": lambda x: None}, "real numbers"),
        ({"type": "ineq", "fun": lambda x: x[7]}, "IndexError at x0"),
        (LinearConstraint([1, 1], 0, 1), "has 3 variables"),
        (NonlinearConstraint(f, 1, 0), "No value lies"),
        (NonlinearConstraint(f, [0, 0], 1), "returned 1 numbers"),
        (NonlinearConstraint(f, [0, 0], [1, 1, 1]), "lb and ub"),
        (LinearConstraint(np.ones((501, 3)), 0, 1), "1,002 finite sides"),
    ],
)
def test_a_bad_constraint_is_refused_before_anything_is_made(given, message, tmp_path):
    with pytest.raises(InputError, match=message):
        minimize(f, X0, constraints=given, directory=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_constraints_are_never_dropped():
    with pytest.raises(InputError, match="cannot obey"):
        minimize(f, X0, constraints=PLANE, method="lmcma")
    with pytest.raises(ObjectiveError, match="SciPy's are given too"):
        minimize(lambda x: {"value": 1, "constraints": [1, 1]}, X0, constraints=PLANE)


def test_keep_feasible_is_refused_before_any_call_unless_it_is_honoured():
    calls, box = [], Bounds(0, 9, keep_feasible=True)
    partly = NonlinearConstraint(calls.append, [0, 0], 9, keep_feasible=[False, True])
    for given in (box, partly, {"type": "ineq", "fun": calls.append, "keep_feasible": True}):
        with pytest.raises(InputError, match="keep_feasible"):
            minimize(calls.append, X0, constraints=given)
    assert not calls
    minimize(lambda x: calls.append(x) or x.sum(), X0, bounds=box, max_generations=9)
    assert np.min(calls) >= 0


def test_what_cannot_be_met_is_no_success_whatever_the_value():
    impossible = {"type": "eq", "fun": lambda x: f(x) + 1}
    result = minimize(f, X0, constraints=impossible, target=100, max_generations=3, seed=1)
    assert (result.success, result.feasible, result.stop_reason) == (
        False,
        False,
        "max_generations",
    )
    assert result.maxcv == f(result.x) + 1 == pytest.approx(result.violation, abs=1e-6)


def test_a_mixed_problem_ends_where_slsqp_does():
    theirs = optimize.minimize(f, X0, method="SLSQP", constraints=MIXED, tol=1e-12)
    options = {"seed": 1, "maxfev": 800}
    ours = optimize.minimize(f, X0, method=minimize, constraints=MIXED, options=options)
    assert ours.feasible and ours.maxcv <= 1e-6 and ours.x[0] - ours.x[1] >= 1
    assert ours.fun == pytest.approx(theirs.fun, abs=1e-4)


def test_f_may_return_its_own():
    def design(x):
        return f(x), {"constraints": [2 - x[0]]}

    result = minimize(design, X0, method="auto", constraints=1, target=4 + 1e-5, seed=1)
    assert result.success and result.feasible and result.x[0] >= 2 and result.maxcv == 0
