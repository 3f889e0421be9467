"""A budget holds although a gradient of `auto` is one long generation."""

import itertools

import numpy as np
import pytest

from lmcma_daemon import LMCMA, minimize, open_state

N, POPULATION = 60, 10
AUTO = {"method": "auto", "seed": 1, "population": POPULATION}
WEIGHTS = np.logspace(0, 3, N)


def f(x):
    return float(WEIGHTS @ np.cumsum(x) ** 2)


@pytest.fixture(scope="module")
def gradient_at():
    """The evaluations before the first gradient."""
    search = LMCMA(np.ones(N), **AUTO)
    while search.population <= POPULATION:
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
