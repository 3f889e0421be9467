import dataclasses
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize

from lmcma_daemon import InputError, ObjectiveError, StateError, minimize, open_state
from lmcma_daemon.api import digests
from lmcma_daemon.inspection.summary import inspect
from tests.project import bits

X0 = np.full(10, 3.0)


def sphere(x, centre=0.0):
    return float(np.sum((x - centre) ** 2))


@pytest.mark.parametrize("method", [None, "lmcma"])
def test_it_reaches_a_target_and_counts_its_calls(method):
    calls, settings = [], {"method": method, "seed": 1, "target": 1e-10}
    result = minimize(lambda x: calls.append((x, x.copy())) or sphere(x), X0, 1.0, **settings)
    assert result.success and result.fun == sphere(result.x) <= 1e-10
    assert result.nfev == len(calls) == result["nfev"]
    assert all(np.array_equal(*both) for both in calls)  # kept points stay as they were


def test_an_objective_may_overwrite_its_point():
    def vandal(x):
        value = sphere(x)
        x[:] = np.nan
        return value

    a, b = (minimize(f, X0, 1.0, seed=1, max_generations=30) for f in (sphere, vandal))
    assert np.array_equal(a.x, b.x)


@pytest.mark.processes
def test_workers_give_the_same_bits():
    a, b = (minimize(lambda x: sphere(x), X0, seed=1, maxiter=9, workers=w) for w in (0, 2))
    assert np.array_equal(a.mean, b.mean)


@pytest.mark.parametrize("bounds", [[(None, 1)] * 10, scipy.optimize.Bounds(-np.inf, 1)])
def test_it_is_a_method_of_scipy(bounds):
    seen = []
    result = scipy.optimize.minimize(
        sphere,
        np.zeros(10),
        args=(2.0,),
        method=minimize,
        bounds=bounds,
        callback=seen.append,
        options={"sigma0": 0.5, "seed": 1},
    )
    assert result.success and result.fun == pytest.approx(10) and result.x.max() <= 1
    assert len(seen) == result.nit


def test_a_callback_can_end_it():
    def enough(intermediate_result):
        if intermediate_result.nit == 3:
            raise StopIteration

    result = minimize(sphere, X0, args={"centre": 1.0}, callback=enough)
    assert (result.nit, result.stop_reason) == (3, "callback")


def test_maximize_reports_in_the_users_sign(tmp_path):
    settings = {"maximize": True, "target": 4.999, "directory": tmp_path, "seed": 1}
    result = minimize(lambda x: 5 - sphere(x), X0, **settings)
    state = open_state(tmp_path)
    assert 4.999 <= result.fun == state.best_value == state.history["best_value"][-1] <= 5
    assert inspect(str(tmp_path))["best_value"] == result.fun


@pytest.mark.parametrize(
    ("f", "reason"),
    [(lambda x: 1.0, "flat"), (lambda x: x[0], "sigma_diverged"), (lambda x: np.inf, "infeasible")],
)
def test_hopeless_objectives_end_with_advice_and_store_no_nan(f, reason, tmp_path):
    result = minimize(f, X0, seed=1, directory=tmp_path)
    assert result.stop_reason == reason and len(result.message) > 40
    state = open_state(tmp_path)
    arrays = state.mean, state.best_x, state.P, state.V, *state.history.values()
    assert not any(np.isnan(array).any() for array in arrays)


def test_an_objective_that_always_fails_shows_its_error():
    with pytest.raises(ObjectiveError, match="ZeroDivisionError"):
        minimize(lambda x: 1 / 0, X0)


@pytest.mark.parametrize("settings", [{"popsize": 5}, {"bounds": (0, 1)}, {"gtol": 1e-3}])
def test_settings_that_would_do_nothing_are_refused(settings):
    with pytest.raises(InputError):
        minimize(sphere, X0, **settings)


def test_a_directory_of_other_settings_is_refused_and_stays_usable(tmp_path):
    minimize(sphere, X0, max_generations=2, directory=tmp_path)
    with pytest.raises(StateError, match=r"problem\.x0"):
        minimize(sphere, X0 + np.arange(10), directory=tmp_path)
    assert minimize(sphere, X0, max_generations=4, directory=tmp_path).nit == 4


SCRIPT = """
import os, sys, numpy as np, lmcma_daemon
calls = 0
def f(x):
    global calls
    calls += 1
    if calls == 237 and int(sys.argv[2]):
        os.kill(os.getpid(), int(sys.argv[2]))
    return float(x @ x)
settings = {"method": "lmcma", "seed": 1, "max_evaluations": 600}
lmcma_daemon.minimize(f, np.arange(10), 1.0, directory=sys.argv[1], **settings)
print(calls)
"""


@pytest.mark.processes
def test_killed_or_interrupted_and_called_again_it_ends_on_the_same_bits(tmp_path):
    def call(name, number):
        command = [sys.executable, "-c", SCRIPT, tmp_path / name, str(int(number))]
        return subprocess.run(command, capture_output=True, text=True)

    for number in (signal.SIGKILL, signal.SIGINT):
        assert call("a", number).returncode == -number
    assert int(call("a", 0).stdout) == 601 - 2 * 236 + 2  # each later start checks the best
    call("b", 0)
    assert bits(tmp_path / "a") == bits(tmp_path / "b")


@dataclasses.dataclass
class Centre:
    value: object


@pytest.mark.parametrize(
    "make",
    [
        Centre,
        complex,
        lambda k: {k, "a"},
        lambda k: Path(str(k)),
        lambda k: np.ones((k, 2 // k)),
        lambda k: np.array([str(k)]),
        lambda k: type("Table", (), {"__array__": lambda *_, **__: np.full(3, k)})(),
    ],
)
def test_a_directory_notices_other_args_of_any_plain_kind(make, tmp_path):
    def call(k):
        minimize(lambda x, _: x @ x, X0, args=(make(k),), directory=tmp_path, max_generations=1)

    call(1)
    call(1)
    with pytest.raises(StateError, match="args"):
        call(2)


def test_args_may_hold_themselves(tmp_path):
    ring = Centre(None)
    ring.value = ring
    result = minimize(lambda x, _: x @ x, X0, args=(ring,), directory=tmp_path, max_generations=1)
    assert result.nit == 1


def test_the_result_is_a_mapping_as_scipys_is():
    result = minimize(sphere, X0, max_generations=1)
    assert "x" in result and result.get("jac") is None and dict(result)["nit"] == 1


def test_the_stored_digest_of_args_stays_what_existing_runs_hold():
    args = (1, 2.5, "a", None, Path("b"), {"c": np.arange(3.0)}, {2, 1})
    assert digests.of_arguments(args) == "8096e3bcbf51d23c"
