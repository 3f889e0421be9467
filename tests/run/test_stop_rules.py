"""Budgets, failures and forks work although a gradient of `auto` is one long generation."""

import itertools

import numpy as np
import pytest

from lmcma_daemon import LMCMA, ObjectiveError, minimize, open_state
from lmcma_daemon.durable.fork import fork
from lmcma_daemon.durable.reader import Source
from lmcma_daemon.storage.directory import RunDirectory

N, POPULATION = 60, 10
AUTO = {"method": "auto", "seed": 1, "population": POPULATION}
WEIGHTS = np.logspace(0, 3, N)


def f(x):
    return float(WEIGHTS @ np.cumsum(x) ** 2)


@pytest.fixture(scope="module")
def gradient_at():
    """The evaluations before the first gradient of central differences."""
    search = LMCMA(np.ones(N), **AUTO)
    while search.population <= 2 * N:
        search.tell(points := search.ask(), map(f, points))
    return search.evaluations


@pytest.mark.parametrize("into", [1, N, 2 * N - 1])
def test_max_evaluations_cuts_a_gradient_short_and_changes_no_point(tmp_path, gradient_at, into):
    budget = gradient_at + into
    first = minimize(f, np.ones(N), max_evaluations=budget, directory=tmp_path, **AUTO)
    assert first.stop_reason == open_state(tmp_path).stop_reason == "max_evaluations"
    assert budget <= first.nfev < budget + POPULATION and first.fun == f(first.x)
    again, whole = (
        minimize(f, np.ones(N), max_evaluations=budget + 500, directory=directory, **AUTO)
        for directory in (tmp_path, None)
    )
    assert (again.nfev, again.x.tobytes()) == (whole.nfev, whole.x.tobytes())


@pytest.mark.parametrize("one_by_one", [False, True])
def test_ask_gives_only_the_points_that_the_budget_pays_for(gradient_at, one_by_one):
    search = LMCMA(np.ones(N), max_evaluations=gradient_at + 7, validation=f, **AUTO)
    while not search.stop_reason:
        points = search.ask()
        assert len(points) == search.population
        for index in search.pending if one_by_one else ():
            search.tell_one(index, f(points[index]))
        if not one_by_one:
            search.tell(points, map(f, points))
    assert search.evaluations == gradient_at + 7
    generation, points = search.generation, search.ask()  # a caller may go on past the rule
    search.tell(points, map(f, points))
    assert (len(points), search.generation) == (2 * N + 1, generation + 1)


def test_max_time_is_looked_at_within_a_gradient(gradient_at, monkeypatch):
    calls, now = itertools.count(1), [0.0]

    def a_second_each(x):
        now[0] = float(next(calls))
        return f(x)

    monkeypatch.setattr("lmcma_daemon.run.run.time.monotonic", lambda: now[0])
    result = minimize(a_second_each, np.ones(N), max_time=gradient_at + 20, **AUTO)
    assert result.stop_reason == "max_time"
    assert 20 <= result.nfev - gradient_at <= 20 + POPULATION


def test_a_target_that_is_met_with_no_budget_left_for_a_repeat_is_no_success(gradient_at):
    calls = itertools.count()

    def with_a_dip(x):
        return -1.0 if next(calls) == gradient_at + 5 else f(x)

    result = minimize(with_a_dip, np.ones(N), target=0, max_evaluations=gradient_at + N, **AUTO)
    assert (result.fun, result.nfev, result.success) == (-1, gradient_at + N, False)
    assert [finding["code"] for finding in result.diagnosis] == ["luck"]


def test_failures_in_that_part_are_reported(gradient_at):
    calls = itertools.count(-gradient_at)

    def failing(x):
        return None if (call := next(calls)) > 0 and call % 2 else f(x)

    result = minimize(failing, np.ones(N), max_evaluations=gradient_at + 100, **AUTO)
    assert result.failures == 50 and "failures" in [one["code"] for one in result.diagnosis]


def test_failures_do_not_finish_a_run_within_a_gradient(gradient_at):
    search = LMCMA(np.ones(N), max_evaluations=gradient_at + N, **AUTO)
    while search.evaluations < gradient_at:
        search.tell(points := search.ask(), map(f, points))
    with pytest.raises(ObjectiveError):
        search.tell(points := search.ask(), [None] * len(points))
    assert not search.stop_reason and len(search.pending) == N


@pytest.mark.parametrize("limit", [None, POPULATION + 1])
def test_a_gradient_behind_a_wall_goes_on_and_a_dead_objective_does_not(gradient_at, limit):
    settings = {"max_evaluations": gradient_at + 600, "max_consecutive_failures": limit, **AUTO}

    def failing_from_the_gradient_on(mean_works):
        calls, mean = itertools.count(), []

        def g(x):
            if (call := next(calls)) == gradient_at:
                mean.append(x)
            is_out = gradient_at < call < gradient_at + 2 * N
            return None if is_out and not (mean_works and (x == mean[0]).all()) else f(x)

        return minimize(g, np.ones(N), **settings)

    assert failing_from_the_gradient_on(mean_works=True).failures > N
    with pytest.raises(ObjectiveError, match="in a row"):
        failing_from_the_gradient_on(mean_works=False)


def test_a_fork_keeps_the_count_and_the_totals_of_a_gradient_that_is_cut_short(
    tmp_path, gradient_at
):
    budget, run, other = gradient_at + N, tmp_path / "run", tmp_path / "fork"
    minimize(
        lambda x: (f(x), {"calls": 1}), np.ones(N), max_evaluations=budget, directory=run, **AUTO
    )
    fork(Source.at(run), RunDirectory(other), ["search.seed=2"])
    state = open_state(other)
    assert state.evaluations == state.totals["calls"] == budget


def test_a_fork_to_a_lower_limit_takes_smaller_batches(tmp_path):
    settings = {"max_evaluations": 50, "m": 4, "directory": tmp_path / "run", **AUTO}
    minimize(f, np.ones(N), memory="1GiB", **settings)
    sets = ["search.m=4", "resources.memory=1GiB"]
    whole = fork(Source.at(tmp_path / "run"), RunDirectory(tmp_path / "whole"), sets)
    sets[1] = f"resources.memory={whole.status.memory_planned_bytes - 1}"
    less = fork(Source.at(tmp_path / "run"), RunDirectory(tmp_path / "less"), sets)
    assert less.info.parameters.max_batch < whole.info.parameters.max_batch == 2 * N + 1
