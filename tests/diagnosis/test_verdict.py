"""A run never looks better than it is: `success`, `target` and the advice, live and saved."""

import math
import zlib

import numpy as np
import pytest

from lmcma_daemon import LMCMA, ObjectiveError, minimize, open_state
from lmcma_daemon.diagnosis import GRAVE
from lmcma_daemon.durable.fork import fork
from lmcma_daemon.durable.reader import Source
from lmcma_daemon.inspection.summary import inspect, status
from lmcma_daemon.inspection.text import result_line
from lmcma_daemon.storage.directory import RunDirectory
from tests.diagnosis.ailments import ridges
from tests.durable.runs import config_of, opened

N = 4
ONES, HALF = np.ones(N), np.array([0.0, 1, 0, 1])
LARGE = np.array([1, 1, 1e9, 1])
MANY = np.array([1, *[1e9] * 5])  # more large units than the probes put right
NOISY, TOLERANT = {"noisy": True}, {"max_consecutive_failures": 10**4}


def sphere(x):
    return x @ x


def chance(x):
    """Uniform in (0, 1), and the same for the same point."""
    return (zlib.crc32(x.tobytes()) + 0.5) / 2**32


def cauchy(x):
    return math.tan(math.pi * (chance(x) - 0.5))


def steps(x):
    return sphere(np.round(x))


def walled(outside, sign=1):
    return lambda x: outside if x[0] < 1 else sign * sphere(x)


def solve(f, x0=3 * ONES, sigma0=1.0, seed=1, **settings):
    return minimize(
        f, x0, sigma0, seed=seed, **{"method": "lmcma", "max_generations": 5000} | settings
    )


def drive(search, f, generations=math.inf):
    while not search.stop_reason and search.generation < generations:
        points = search.ask()
        search.tell(points, map(f, points))
    return search


# Success

FALSE = {
    "constant": (lambda x: 1.0, {}, "plateau"),
    "penalties, restarted": (lambda x: 1e10, {"max_restarts": 2}, "plateau"),
    "no value yet": (lambda x: math.inf, {"max_generations": 3}, "No value was finite"),
    "wall of inf": (walled(math.inf), {}, "wall"),
    "wall that no median shows": (walled(math.inf), {"population": 60}, "wall"),
    "wall of NaN": (walled(math.nan), TOLERANT, "wall"),
    "wall of penalties": (walled(-1e10, -1), {"maximize": True, "max_restarts": 1}, "wall"),
    "large units": (lambda x: sphere(x / MANY - 1.3), {"x0": 3 * MANY}, "give it a scale"),
    "a small unit": (lambda x: sphere(x * LARGE - 1.3), {"x0": 3 / LARGE}, "slope"),
    "steps under the spacing": (sphere, {"sigma0": 1e-18}, "slope"),
    "noise": (lambda x: sphere(x - 1) + chance(x), {}, "noisy or rough"),
    "steps": (lambda x: steps(x) + 1, {}, "plateau"),
    "ridges": (ridges, {}, "kink"),
    "nothing but noise": (lambda x: 100 * chance(x), NOISY, "plateau"),
}
TRUE = {
    "optimum at 0": (sphere, {}),
    "large offset": (lambda x: sphere(x - 1) + 1e9, {}),
    "ellipsoid": (lambda x: (x - HALF) ** 2 @ np.geomspace(1, 1e3, N) + 1, {}),
    "terms that cancel": (lambda x: sphere(x) - 2.6 * x.sum() + N * 1.69, {}),
    "kinks whose tip is 0": (lambda x: abs(x).sum(), {}),
    "bounds and a fixed variable": (sphere, {"lower": [1, 3, 0, -5], "upper": [5, 3, 5, 5]}),
    "faint noise": (lambda x: sphere(x - 1) + 1 + 1e-9 * chance(x), {}),
    "inside a region": (lambda x: math.inf if abs(x).max() > 4 else sphere(x - 1) + 1, {}),
    "failures by chance": (lambda x: math.nan if chance(x) < 0.05 else sphere(x) + 1, TOLERANT),
    "partly optimal x0": (lambda x: sphere(x - 1 - 1e6 * HALF) + 1, {"x0": 3 + (1e6 - 2) * HALF}),
    "an ignored variable": (lambda x: sphere(x[1:] - 1) + 1, {}),
    "one large unit": (lambda x: sphere(x / LARGE - 1.3), {"x0": 3 * LARGE}),
    "units with scales": (lambda x: sphere(x / LARGE - 1) + 1, {"x0": 3 * LARGE, "scales": LARGE}),
    "maximize, restarted": (lambda x: 5 - sphere(x - 1), {"maximize": True, "max_restarts": 1}),
    "the floor of the noise": (lambda x: sphere(x) + chance(x), NOISY | {"max_generations": None}),
}


@pytest.mark.parametrize("name", FALSE)
def test_a_search_that_stopped_short_is_no_success_live_or_saved(name, tmp_path):
    f, settings, advice = FALSE[name]
    result = solve(f, directory=tmp_path, **settings)
    assert (result.success, result.status) == (False, 1) and advice in result.message
    for report in (status(RunDirectory(tmp_path)), inspect(str(tmp_path))):
        assert report["success"] is False and result.message.startswith(report["stop_message"])
        assert advice in result_line(report)


@pytest.mark.parametrize("name", TRUE)
def test_a_search_that_converged_is_a_success(name):
    f, settings = TRUE[name]
    # The wait for a stall has a long tail: seed 1 takes 24,000 generations.
    for seed in (2, 3, 4) if settings.get("noisy") else (1, 2, 3):
        result = solve(f, seed=seed, **settings)
        assert result.success, result.message


def test_noise_shows_in_a_history_with_under_one_row_for_each_decade_of_sigma(monkeypatch):
    for module in ("run.history", "search.thinning"):
        monkeypatch.setattr(f"lmcma_daemon.{module}.ROWS", 16)
    rng = np.random.default_rng(1)
    result = solve(lambda x: sphere(x) + rng.normal())
    assert not result.success and [one["code"] for one in result.diagnosis] == ["noise"]


def test_a_restart_that_ends_in_a_worse_basin_has_not_stalled():
    def two_basins(x):
        return 1 + sphere(x) + (search._search.state.restarts > 0)

    search = LMCMA(3 * ONES, 1.0, seed=1, max_restarts=1, d_sigma=10)
    result = drive(search, two_basins).result
    assert result.success and result.restarts == 1 and not result.diagnosis


def drawn_problem(rng):
    """A shape, any of several ailments, and settings."""
    shape = rng.choice([sphere, sphere, steps, ridges, lambda x: abs(x).sum(), lambda x: 0.0])
    noise, offset = rng.choice([0, 0, 1e-8, 1]), rng.choice([0, 1, 1e6])
    edge, outside = rng.choice([-math.inf, -math.inf, 1]), rng.choice([math.inf, 1e10])
    options = [{}, {}, NOISY, {"method": "auto"}, {"max_restarts": 1}, {"precision": "single"}]
    settings = rng.choice(options) | rng.choice([{}, {}, {"lower": 0.5}, {"target": offset + 0.1}])

    def f(x):
        return outside if x[0] < edge else float(offset + shape(x) + noise * chance(x))

    return f, settings


def test_no_run_is_both_a_success_and_gravely_ill():
    rng, successes, grave = np.random.default_rng(1), 0, set()
    for seed in range(60):
        f, settings = drawn_problem(rng)
        result = solve(f, np.full(3, 3.0), seed=seed, max_generations=500, **settings)
        found = {one["code"] for one in result.diagnosis} & set(GRAVE)
        assert not (result.success and found), (seed, result.message)
        assert all(code in result.message for code in found)
        successes, grave = successes + result.success, grave | found
    assert successes >= 10 and grave >= {"noise", "kink", "wall", "stall"}


# The target under noise


@pytest.mark.parametrize("sign", [1, -1])
def test_thousands_of_lucky_values_do_not_meet_a_target(sign, tmp_path):
    def f(x):
        return sign * (sphere(x) + cauchy(x))

    result = solve(f, target=-sign, maximize=sign < 0, directory=tmp_path, **NOISY)
    assert sign * result.fun < -100 and result.nit > 1000
    assert result.stop_reason != "target" and not result.success and "luck" in result.message
    assert status(RunDirectory(tmp_path))["progress"] < 1


def test_a_lucky_generation_does_not_meet_a_target():
    search = LMCMA(ONES, 1.0, seed=1, target=-1, population=30, **NOISY)
    drive(search, lambda x: sphere(x) - 100 * (search.generation % 4 == 0), 200)
    assert search.stop_reason is None


@pytest.mark.parametrize(
    ("true", "f", "target"),
    [
        (sphere, lambda x: sphere(x) + cauchy(x), 3),
        (sphere, sphere, 1e-3),
        (steps, steps, 0),
        (steps, lambda x: max(0, steps(x) + chance(x) - 0.5), 0),
    ],
)
def test_a_target_that_is_truly_reached_stops_a_noisy_run(true, f, target):
    result = solve(f, target=target, **NOISY)
    assert result.success and result.nit < 200 and true(result.mean) <= target


def test_a_noisy_target_is_met_at_the_same_generation_after_kills(tmp_path):
    def f(x):
        return sphere(x) + cauchy(x)

    config, reason = config_of(target=3, x0=3.0, **NOISY), None
    while not reason:
        with opened(tmp_path, config) as run:
            for _ in range(9):
                if not (reason := run.stop_reason):
                    for index in run.pending:
                        run.record(index, f(run.search.point(index)))
                    run.end_generation()
    whole = solve(f, np.full(6, 3.0), 0.5, target=3, m=3, period=1, population=6, **NOISY)
    assert (reason, run.search.state.generation) == ("target", whole.nit)


def test_a_stored_run_that_was_finished_on_luck_says_so_and_goes_on(tmp_path, monkeypatch):
    def go():
        return solve(lambda x: sphere(x) + 20 * cauchy(x), target=5, directory=tmp_path, **NOISY)

    with monkeypatch.context() as release:
        release.setattr(
            "lmcma_daemon.run.stop_rules.target_is_met", lambda t, s, a, _: a.best_cost <= t
        )
        lucky = go()
    report = status(RunDirectory(tmp_path))
    assert (report["stop_reason"], report["success"]) == ("target", False)
    assert "luck" in report["stop_message"] and report["progress"] < 0.9
    assert go().nit > lucky.nit


def test_a_fork_does_not_meet_its_target_on_the_medians_of_another_start(tmp_path):
    solve(sphere, max_generations=60, directory=tmp_path / "a", **NOISY)
    sets = ["stop.max_generations=none", "stop.target=1"]
    for name, more, reason in (("b", [], "target"), ("c", ["problem.x0=9"], None)):
        run = fork(Source.at(tmp_path / "a"), RunDirectory(tmp_path / name), sets + more)
        assert run.stop_reason == reason


# Generations in which every point fails


def in_a_corner(outside):
    return lambda x: outside if abs(x - 1).max() > 0.5 else sphere(x - 1.1)


def test_failed_generations_count_as_infinite_ones_if_the_setting_allows(tmp_path):
    infinite = solve(in_a_corner(math.inf), ONES, 0.6, target=1e-8)
    failing = solve(in_a_corner(math.nan), ONES, 0.6, target=1e-8, directory=tmp_path, **TOLERANT)
    told = drive(
        LMCMA(ONES, 0.6, method="lmcma", seed=1, target=1e-8, **TOLERANT), in_a_corner(None)
    ).result
    assert infinite.success and infinite.fun == failing.fun == told.fun
    with open_state(tmp_path) as state:
        assert state.history["failures"][0] == state.population


def test_a_kill_before_the_tell_does_not_evaluate_allowed_failures_again(tmp_path):
    with opened(tmp_path, config_of(**TOLERANT)) as run:
        for index in run.pending:
            run.record(index, None)
    with opened(tmp_path, config_of(**TOLERANT)) as run:
        assert not run.pending
        run.end_generation()
        assert run.search.state.generation == 1


@pytest.mark.parametrize("limit", [None, 30, 10**4])
def test_failures_that_end_a_run_name_both_causes_and_can_be_mended(limit, tmp_path):
    settings = {"max_consecutive_failures": limit}
    for ends in (
        lambda: solve(lambda x: math.nan, directory=tmp_path, **settings),
        lambda: drive(LMCMA(ONES, 1.0, method="lmcma", **settings), lambda x: None),
    ):
        with pytest.raises(
            ObjectiveError, match=r"Fix the objective.*domain.*smaller sigma0.*bounds"
        ):
            ends()
    assert solve(sphere, directory=tmp_path, target=1e-8).success
