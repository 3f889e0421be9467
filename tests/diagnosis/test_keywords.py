"""The keywords that a finding offers run, whatever kind of call they are added to."""

import copy
import math

import numpy as np
import pytest
from scipy import optimize

from lmcma_daemon import LMCMA, minimize, open_state
from tests.diagnosis import ailments

N = 4
AILMENTS = {
    "budget": (ailments.sphere, 3.0, {"max_evaluations": 2, "population": 4}),
    "wall": (ailments.wall, 3.0, {}),
    "stall": (
        lambda x: 1 + ailments.steps(x),
        0.0,
        {
            "sigma0": 0.01,
            "noisy": False,
            "max_restarts": 0,
        },
    ),
    "failures": (lambda x: math.inf, 3.0, {"max_evaluations": 40}),
    "unmoved": (ailments.units, [3e18, 3e18, 3, 3], {}),
    "floor": (
        ailments.off_centre,
        3.0,
        {
            "precision": "single",
            "sigma0": 1e-3,
            "max_evaluations": 2000,
        },
    ),
    "bounds": (ailments.beyond, 3.0, {"lower": 0, "upper": 4}),
}


def flat(x):
    return np.concatenate([x["a"].ravel(), x["b"]]) if isinstance(x, dict) else x


def by_minimize(f, call):
    return minimize(lambda x: f(flat(x)), **call)


def by_ask_and_tell(f, call):
    with LMCMA(**call) as search:
        while not search.stop_reason:
            search.tell(points := search.ask(), [f(flat(x)) for x in points])
        return (search if "directory" in call else copy.deepcopy(search)).result


def by_scipy(f, call):
    return optimize.minimize(f, **call)


def kinds_of_call(x0, settings, folder):
    plain = {"x0": x0, "sigma0": 1.0, "method": "lmcma", "seed": 1, "max_evaluations": 800}
    plain |= settings
    model = {"a": x0[:2].reshape(1, 2), "b": x0[2:]}
    yield by_minimize, plain | {"x0": model, "named": True, "directory": folder}
    yield by_ask_and_tell, plain | {"x0": model | {"c": np.ones(2)}, "tensors": ["a", "b"]}
    options = {key.replace("max_evaluations", "maxfun"): value for key, value in plain.items()}
    yield by_scipy, {"x0": options.pop("x0"), "method": minimize, "options": options}
    if "lower" not in settings:
        bounds = [(None, None)] * 3 + [(0.1, 0.1)]
        single = {"precision": "single"} if x0[0] < 1e7 else {}
        yield by_minimize, plain | {"x0": [*x0[:3], 0.1], "bounds": bounds} | single


@pytest.mark.parametrize("code", AILMENTS)
def test_each_remedy_runs_in_each_kind_of_call(tmp_path, code):
    f, x0, settings = AILMENTS[code]
    for run, call in kinds_of_call(np.full(N, x0), settings, tmp_path / "run"):
        result = run(f, call)
        assert code in [finding["code"] for finding in result.diagnosis], call
        for finding in result.diagnosis:
            names = {"result": result, "open_state": open_state}
            if "=" not in finding["command"]:
                assert eval(finding["command"], names).shape == (N,)
                continue
            again = run(f, call | eval(f"dict({finding['command']})", names))
            assert again.seed == 1 and again.nfev


def test_the_answer_of_two_variables_in_single_precision_starts_the_next_run():
    call = {"bounds": [(0.1, 0.1), (0, 1)], "max_generations": 2}
    first = minimize(ailments.sphere, [0.1, 0.5], precision="single", **call)
    assert minimize(ailments.sphere, first.x, **call).x[0] == 0.1


def test_options_that_have_no_spelling_are_left_to_their_name():
    options = {"maxfun": 2, "validation": ailments.sphere, "method": "lmcma", "population": 4}
    result = optimize.minimize(ailments.sphere, np.ones(N), method=minimize, options=options)
    command = "x0=result.x, options=options | {'max_evaluations': 40}"
    assert result.diagnosis[0]["command"] == command


@pytest.mark.parametrize("method", ["lmcma", "auto"])
@pytest.mark.parametrize(("width", "size"), [(1e6, 1), (1e12, 1), (1e6, 1e-4), (1, 1e-9)])
def test_an_optimum_inside_a_wide_box_is_on_no_bound(method, width, size):
    def codes(centre):
        call = {"bounds": [(0, width)], "method": method, "seed": 1, "max_evaluations": 2500}
        result = minimize(
            lambda x: ailments.sphere(x / size - centre), [0.5] * N, width / 4, **call
        )
        return [finding["code"] for finding in result.diagnosis]

    assert "bounds" not in codes(1.5) and "bounds" in codes(-1.5)
