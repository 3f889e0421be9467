"""A success is earned: by a value that repeats, or by probes that show a minimum."""

import itertools
import math

import numpy as np
import pytest

from benchmarks import success
from lmcma_daemon import LMCMA, ObjectiveError, minimize, open_state
from lmcma_daemon.durable.fork import fork
from lmcma_daemon.durable.reader import Source
from lmcma_daemon.storage.directory import RunDirectory
from tests.diagnosis.ailments import sphere
from tests.search.auto.problems import with_noise

each_method = pytest.mark.parametrize("method", ["lmcma", "auto"])


def codes(result):
    return [finding["code"] for finding in result.diagnosis]


# A local end

KINKED = {  # and the least value of each
    "ridge": (lambda x: 1 + (x[0] - 3) ** 2 + 100 * math.sqrt(sphere(x[1:])), 1),
    "total variation": (lambda x: 1 + abs(x[0] - 1) + 3 * math.fsum(np.abs(np.diff(x))), 1),
    "exact penalty": (lambda x: sphere(x) + 1000 * max(0, 1 - x[0]), 1),
    "a fine on a sum": (lambda x: sphere(x) + 1e5 * abs(math.fsum(x) - 6), 6),
}


@each_method
@pytest.mark.parametrize("name", KINKED)
def test_an_end_on_a_kink_is_no_success_unless_it_is_the_minimum(method, name):
    f, least = KINKED[name]
    result = minimize(f, -2 + np.arange(6) / 10, method=method, seed=1, max_evaluations=6000)
    assert result.fun < 1.001 * least or not result.success


@each_method
def test_a_kink_is_named_with_its_variable(method):
    result = minimize(lambda x: 1 + x[0] ** 2 + abs(x[1]), [1, 2], method=method, seed=1)
    assert codes(result) == ["kink"] and "in x[1]" in result.message and not result.success


@pytest.mark.parametrize(
    ("units", "start", "spoil"),
    [
        ([1e-6, 1, 1e6], 3, lambda value: float(np.float32(value))),
        ([1, 1, 1e6], 0, lambda value: float(f"{value:.6g}")),
        ([1, 1, 1e4], 0, with_noise(float, 0.01)),
    ],
    ids=["float32", "six digits", "noise"],
)
def test_a_variable_whose_unit_hides_its_slope_is_found(units, start, spoil):
    def true(x):
        return 1 + sphere(x / units - 1)

    x0 = start * np.array(units, float)
    result = minimize(lambda x: spoil(true(x)), x0, seed=1, max_evaluations=4000)
    assert true(result.x) < 1.1 or not result.success


@pytest.mark.parametrize(
    ("f", "n", "lower", "least"),
    [
        (lambda x: sphere(x) - 2.1 * x[0] * x[1], 10, -1, -0.1),
        (lambda x: 1 + sphere(x) - 2.1 * x[0] * x[1] + 2 * sum(x[2:]) * sum(x[:2]), 30, 0, 0.9),
        (lambda x: 1 + x[0] ** 3 + x[1] ** 2, 2, -1, 0),
    ],
    ids=["at 0", "on bounds", "inflection"],
)
def test_a_start_on_a_saddle_succeeds_at_the_minimum(f, n, lower, least):
    result = minimize(f, np.zeros(n), bounds=[(lower, 1)], tolerance=1e-6, seed=1)
    assert result.success and result.fun == pytest.approx(least, abs=1e-5)


@each_method
def test_a_value_that_starts_at_0_has_not_gone_there(method):
    def f(x):
        return 1e4 * abs(x[0] - x[1]) + sphere(x) - (x[0] + x[1]) / 100

    result = minimize(f, [0, 0], method=method, tolerance=1e-6, seed=1)
    assert result.fun < -4.9e-5 or not result.success


@each_method
def test_the_only_point_there_is_is_a_success(method):
    assert minimize(sphere, [1, 2], bounds=[(1, 1), (2, 2)], method=method, seed=1).success


@pytest.mark.parametrize("x0", [[0, 0], [-1.2, 1]])
def test_a_descent_is_confirmed_as_soon_as_its_gradients_give_out(x0):
    def rosenbrock(x):
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    result = minimize(rosenbrock, x0, seed=1, max_evaluations=1000)
    assert result.success and result.fun < 1e-12


def test_a_search_for_any_feasible_point_is_told_how_to_succeed():
    circle = {"constraints": {"type": "eq", "fun": lambda x: sphere(x) - 1}, "seed": 1}
    assert "set it as the target" in minimize(lambda x: 0, [1, 1], **circle).message
    assert minimize(lambda x: 0, [1, 1], target=0, **circle).success


def test_a_long_first_step_does_not_make_a_step_of_the_objective_pass_for_rounding():
    def f(x):
        return 0.5 + sphere(np.round(x))

    result = minimize(f, [3, 3], 1e7, method="lmcma", seed=1)
    assert codes(result) == ["stall"] and not result.success


@pytest.mark.parametrize("seed", [705, 10997], ids=["at a constraint", "in mixed units"])
def test_a_descent_whose_rules_take_turns_at_the_minimum_ends_and_is_confirmed(seed):
    row = success.attempt(seed, "auto")
    assert (row["ending"], row["solved"], row["success"]) == ("converged", True, True)


@each_method
def test_some_problems_of_the_campaign_have_no_false_success(method):
    seeds = [seed for seed in range(40) if success.Problem(seed, False).n <= 3]
    rows = [success.attempt(seed, method, most=3000) for seed in seeds]
    assert all(row["solved"] for row in rows if row["success"])
    assert sum(row["success"] for row in rows) >= 3


# x0


@each_method
@pytest.mark.parametrize(
    ("f", "x0"),
    [
        (lambda x: sphere(x - 0.01), np.zeros(1000)),
        (lambda x: math.fsum(x * x + 10 - 10 * np.cos(2 * np.pi * x)), np.full(20, 0.01)),
        (lambda x: sphere(x - 2) / 100 - math.exp(-50 * sphere(x)), np.zeros(10)),
    ],
    ids=["near", "rastrigin", "well"],
)
def test_the_answer_is_never_worse_than_x0(method, f, x0):
    result = minimize(f, x0, 1.0, method=method, seed=1, max_evaluations=300)
    assert result.fun == f(result.x) <= f(x0) == result.start_value


# The target


@each_method
@pytest.mark.parametrize("at", [3, 45])
def test_one_glitch_meets_no_target_and_is_not_the_answer(method, at):
    def f(x):
        return 0.0 if next(calls) == at else 5 + sphere(x)

    calls = itertools.count(1)
    result = minimize(f, np.ones(10), method=method, seed=1, target=1, max_evaluations=600)
    assert not result.success and result.fun == 5 + sphere(result.x) < 15


@each_method
def test_a_lucky_draw_meets_no_target(method):
    f = with_noise(sphere, 20)
    result = minimize(f, np.ones(100), 1.0, method=method, seed=1, target=60, max_evaluations=4000)
    assert sphere(result.x) < 75 or not result.success


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("target", "is_met"), [(-1.5, False), (3, True)])
def test_a_validation_meets_a_target_only_by_the_average_of_its_repeats(seed, target, is_met):
    f, settings = with_noise(sphere, 1, seed), {"max_evaluations": 1500, "validation": {"every": 2}}
    result = minimize(f, np.full(4, 2.0), seed=seed, target=target, **settings)
    assert result.success == is_met and (sphere(result.validated) < target) == is_met


def test_a_fork_to_the_papers_method_keeps_what_is_known_of_the_noise(tmp_path):
    f, stop = with_noise(sphere, 1), {"target": -1.5, "max_evaluations": 400}
    minimize(f, np.ones(4), seed=1, directory=tmp_path / "a", **stop)
    fork(Source.at(tmp_path / "a"), RunDirectory(tmp_path / "b"), ["search.method=lmcma"])
    assert open_state(tmp_path / "b").noisy
    result = minimize(f, np.ones(4), directory=tmp_path / "b", **stop | {"max_evaluations": 1500})
    assert not result.success and "noise" in codes(result)


@each_method
def test_a_repeat_may_fail_by_chance_but_a_broken_objective_finishes_no_run(method, tmp_path):
    def go(failures):
        with LMCMA(np.ones(3), 1, method=method, seed=1, target=0.1, directory=tmp_path) as search:
            while not search.stop_reason:
                fails = search.phase == "confirming" and (failures := failures - 1) >= 0
                search.tell(points := search.ask(), [None if fails else sphere(x) for x in points])
            return search.result

    with pytest.raises(ObjectiveError):
        go(math.inf)
    assert go(0).success
    tmp_path /= "other"
    assert go(3).success
