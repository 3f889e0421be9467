"""`minimize` as SciPy's method, beside L-BFGS-B."""

import copy
import dataclasses
import itertools
import pickle
import subprocess
import sys

import numpy as np
import pytest
from scipy import optimize

from lmcma_daemon import LMCMA, InputError, Result, minimize


def f(x):
    return float(np.sum((x - 1) ** 2))


def solve(fun=f, x0=(3.0, 3.0, 3.0), options=(), **more):
    options = {"seed": 1, "maxiter": 5} | dict(options)
    return optimize.minimize(fun, x0, method=minimize, options=options, **more)


@pytest.mark.parametrize(
    "make",
    [
        lambda: zip([2, 2, 2], [np.inf] * 3, strict=True),
        lambda: ((2, None) for _ in range(3)),
        lambda: np.array([[2, np.inf]] * 3),
        lambda: [(2, None)],
        lambda: [(np.array([2]), None), (2, np.array([[np.inf]])), (2, None)],
        lambda: [([2, 2, 2], [np.inf] * 3)],
        lambda: optimize.Bounds([2, 2, 2], None),
    ],
)
def test_bounds_in_any_form_give_the_same_run(make):
    expected = minimize(f, [3, 3, 3], lower=2, seed=1, max_generations=5)
    assert np.array_equal(solve(bounds=make()).mean, expected.mean)


@pytest.mark.parametrize(
    ("x0", "bounds", "remedy"),
    [
        ([1, 2, 3], [[0, 0, 0], [5, 5, 5]], r"zip\(lowers, uppers\)"),
        ([1, 2], [[0, 0], [5, 5]], r"zip\(lowers, uppers\)"),
        ([1, 2], [[0, -1], [5, 5]], r"zip\(lowers, uppers\)"),
        ([1, 2], (0, 5), r"\[\(lower, upper\)\]"),
        ([1, 2], iter(()), "only once"),
        ([1, 2], itertools.repeat((0, 5)), "more than 2 pairs"),
    ],
)
def test_other_bounds_get_their_remedy(x0, bounds, remedy):
    for call in (solve, minimize):
        with pytest.raises(InputError, match=remedy):
            call(f, x0, bounds=bounds)


def test_two_pairs_are_pairs_and_a_doubtful_clip_is_told(caplog):
    assert solve(x0=[0, 5], bounds=[[0, 0], [5, 5]]).x.tolist() == [0, 5]
    assert not caplog.text
    assert solve(x0=[1, 2], bounds=[[0, 1], [5, 6]]).x[1] >= 5
    assert "[lowers, uppers]" in caplog.text


def test_only_scipy_moves_a_start_into_the_box():
    x0, bounds = np.array([-7.0, np.inf, 2.5]), [(2, 3)]
    inside = solve(x0=[2, 3, 2.5], bounds=bounds)
    assert np.array_equal(solve(x0=x0, bounds=bounds).mean, inside.mean) and x0[0] == -7
    assert 2 <= solve(x0=9, bounds=bounds).x.item() <= 3
    with pytest.raises(InputError, match="outside the bounds"):
        minimize(f, [9, 9, 9], bounds=bounds)


@pytest.mark.parametrize(
    ("limit", "generations"),
    [(np.inf, 4), (None, 4), (10**30, 4), (2.5, 3), (np.float32(2), 2), (0, 1)],
)
def test_limits_are_any_number(limit, generations):
    options = {"maxiter": limit, "maxfun": 40, "method": "lmcma", "population": 10}
    assert solve(options=options).nit == generations


@pytest.mark.processes
@pytest.mark.parametrize(
    "more",
    [
        {"tol": 10.0},
        {"options": dict.fromkeys(["ftol", "gtol", "eps", "maxls", "maxcor", "iprint"], 9)},
        {"options": {"workers": map, "finite_diff_rel_step": None}},
        *({"constraints": empty} for empty in (None, {}, np.array([]), iter(()))),
        {"fun": lambda x: (f(x), 2 * (x - 1)), "jac": True},
        {"fun": lambda x: [[f(x)]]},
        {"fun": lambda x: (f(x),), "options": {"workers": 1}},
        {"fun": lambda xs: [[f(x)] for x in xs], "options": {"batch": 3}},
    ],
)
def test_what_l_bfgs_b_takes_leaves_the_run_as_it_is(more):
    assert np.array_equal(solve(**more).mean, solve().mean)


def test_a_direct_call_may_return_a_gradient_too():
    result = minimize(lambda x: (f(x), x), [3, 3, 3], jac=True, seed=1, maxiter=5)
    assert result.fun == solve().fun


def test_ask_and_tell_takes_wrapped_values_and_failures():
    search = LMCMA([0, 0], 1, method="lmcma", population=4)
    search.tell(search.ask(), [(2.0,), [[1.5]], [np.nan], [None], 3])
    assert (search.best_value, search.result.failures) == (1.5, 2)


def test_the_global_methods_take_it():
    box, local = [(0, 3)] * 2, {"method": minimize, "options": {"seed": 1}}
    hopped = optimize.basinhopping(f, [9, 9], 1, minimizer_kwargs=local | {"bounds": box})
    annealed = optimize.dual_annealing(f, box, maxiter=1, minimizer_kwargs=local | {"bounds": box})
    for result in (hopped, annealed, optimize.shgo(f, box, minimizer_kwargs=local)):
        assert result.fun < 1e-12 and "nfev" in str(pickle.loads(pickle.dumps(result)))


def test_a_result_with_empty_fields_prints_inside_another():
    result = solve(options={"validation": {"every": 1}})
    assert result.totals == result.validated_totals == {} and dict(result.items())["totals"] == {}
    assert "validated_totals" in str(optimize.OptimizeResult(lowest=result))


def test_scipys_cache_for_a_gradient_hides_no_call():
    calls = []
    result = solve(lambda x: calls.append(x) or (f(x), x), jac=True, options={"method": "auto"})
    assert len(calls) == result.nfev


def test_of_two_names_for_a_limit_ours_holds_and_scipys_must_agree():
    assert minimize(f, [3, 3], max_generations=4, maxiter=2).nit == 4
    with pytest.raises(InputError, match="one limit"):
        solve(options={"maxfun": 10, "maxfev": 20})


def timeless(result):
    return dict(result) | {"history": result["history"] | {"seconds": None}}


def test_the_result_is_scipys_and_ours():
    seen = []
    result = solve(callback=lambda intermediate_result: seen.append(intermediate_result))
    search = LMCMA([3, 3, 3], seed=1, max_generations=5)
    for _ in range(5):
        search.tell(points := search.ask(), map(f, points))
    copies = pickle.loads(pickle.dumps(result)), copy.deepcopy(result), dataclasses.replace(result)
    for one in (result, seen[-1], *copies):
        assert isinstance(one, optimize.OptimizeResult) and isinstance(one, Result)
        assert repr(one) == repr(search.result)
        for entries in (dict(one), vars(one), dataclasses.asdict(one)):
            np.testing.assert_equal(timeless(entries), timeless(search.result))
    result.fun = 7.0
    assert result["fun"] == 7


WITHOUT_SCIPY = """
import pickle, sys, lmcma_daemon
assert type(lmcma_daemon.minimize(sum, [0], bounds=[(0, 1)], maxiter=1)) is lmcma_daemon.Result
assert "scipy" not in sys.modules
sys.modules["scipy"] = None
assert pickle.load(sys.stdin.buffer).nit == 5
"""


@pytest.mark.processes
def test_scipy_is_needed_neither_to_run_nor_to_read_a_pickled_result():
    subprocess.run([sys.executable, "-c", WITHOUT_SCIPY], input=pickle.dumps(solve()), check=True)
