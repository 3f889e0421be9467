"""`patience` and `tolerance` stop a run that no longer gains, and change nothing else."""

import itertools
import math

import numpy as np
import pytest
from scipy import optimize

from lmcma_daemon import LMCMA, InputError, minimize, open_state
from lmcma_daemon.durable.fork import fork
from lmcma_daemon.durable.reader import Source
from lmcma_daemon.storage.directory import RunDirectory
from tests.project import wait_for

X0 = np.linspace(2, 3, 6)
each_method = pytest.mark.parametrize("method", ["lmcma", "auto"])


def valley(x):
    return 100 + float(optimize.rosen(x))


def scripted(result, most=20_000, **settings):
    """A search whose results depend only on the number of the evaluation."""
    search = LMCMA(X0, 1.0, seed=1, **{"method": "lmcma", "population": 10} | settings)
    while not search.stop_reason and search.evaluations < most:
        points, first = search.ask(), search.evaluations
        search.tell(points, [result(first + i) for i in range(len(points))])
    return search


def crawling(count):
    """It gains 1 with each of the first 100 evaluations, and then a thousandth."""
    return 1100 - min(count, 99) - count / 1000


@pytest.mark.parametrize("unit", [1e-30, 1, -1e30])
@pytest.mark.parametrize(("tolerance", "evaluations"), [(1e-4, 151), (4e-5, 401), (None, 401)])
def test_small_gains_add_up_and_count_as_a_share_of_the_value(unit, tolerance, evaluations):
    rules = {"patience": 50, "tolerance": tolerance, "max_evaluations": 400}
    search = scripted(lambda count: unit * crawling(count), maximize=unit < 0, **rules)
    assert search.evaluations == evaluations and not search.result.success
    assert search.stop_reason == ("patience" if evaluations < 401 else "max_evaluations")


def test_a_thinned_history_makes_the_stop_a_little_late_and_never_early():
    def result(count):
        """The first of each generation is its best, and the others leave σ as it is."""
        return 9 + count % 4 if count % 4 or count > 4400 else 2 - count / 1e4

    search = scripted(result, population=4, patience=6, d_sigma=1e6)
    assert search.generation > 1024 and 4401 + 6 <= search.evaluations <= 4401 + 6 + 3 * 4


@each_method
def test_they_change_no_point_and_a_run_goes_on_when_they_are_eased(method, tmp_path):
    def call(**settings):
        return minimize(valley, X0, method=method, seed=1, **settings)

    def outcome(result):
        return result.stop_reason, result.nfev, result.x.tobytes(), result.mean.tobytes()

    first = call(patience=30, tolerance=0.5, directory=tmp_path)
    assert first.stop_reason == open_state(tmp_path).stop_reason == "patience"
    assert first.fun > 100.01 and not first.success and "patience" in first.message
    assert outcome(first)[1:] == outcome(call(max_generations=first.nit))[1:]
    call(max_generations=first.nit + 3, directory=tmp_path)
    later = {"patience": 200, "tolerance": 1e-3}
    assert outcome(call(directory=tmp_path, **later)) == outcome(call(**later))


@pytest.mark.processes
@each_method
def test_a_daemon_that_is_killed_while_it_waits_stops_where_it_would_have(project, method):
    project.configure(search={"method": method}, stop={"patience": 120, "tolerance": 1e30})
    project.lmcma("run", "job.toml", "--dir", "whole")
    whole = open_state(project.folder / "whole")
    assert whole.stop_reason == "patience"
    (project.folder / "calls").unlink()
    project.configure(objective={"args": {"pause": 0.002}})
    daemon = project.daemon()
    wait_for(lambda: len(project.calls()) > 60)
    daemon.kill()
    daemon.wait(60)
    project.lmcma("run", "job.toml")
    ended = open_state(project.run_dir)
    assert (ended.stop_reason, ended.evaluations) == ("patience", whole.evaluations)


def test_a_fork_that_changes_the_search_has_its_patience_anew(tmp_path):
    rules = {"patience": 100, "tolerance": 1e30}
    parent = minimize(valley, X0, seed=1, method="lmcma", directory=tmp_path / "a", **rules)
    fork(Source.at(tmp_path / "a"), RunDirectory(tmp_path / "b"), ["problem.sigma0=2"])
    child = minimize(valley, X0, 2, directory=tmp_path / "b", **rules)
    assert child.stop_reason == "patience" and child.nfev >= parent.nfev + 100


@pytest.mark.parametrize("settings", [{"noisy": True}, {"method": "auto"}])
def test_under_noise_a_lucky_value_does_not_hide_the_gains_after_it(settings):
    noise = np.random.default_rng(1).normal(size=20_000)
    noise[35] = -1e4
    search = scripted(lambda k: noise[k] - min(k, 2000) / 20, patience=300, **settings)
    assert search.stop_reason == "patience" and 2000 < search.evaluations < 4000


@pytest.mark.parametrize(("size", "most"), [(0.5, 3000), (0.01, 6000)], ids=["plain", "paired"])
def test_the_noise_of_minibatches_does_not_end_a_run_that_gains(size, most):
    def f(x, seed):
        return 1 + 0.2 * np.random.default_rng(seed).normal() + size * np.mean((x - 1) ** 2)

    for seed in 1, 2:
        settings = {"provide": ["seed"], "seed": seed, "patience": 200, "max_evaluations": most}
        assert minimize(f, np.zeros(2000), **settings).stop_reason == "max_evaluations"


def test_noise_alone_ends_a_run_once_the_stretches_are_long():
    noise = np.random.default_rng(1).normal(size=20_000)
    search = scripted(noise.item, method="auto", patience=50)
    assert search.stop_reason == "patience" and 256 <= search.generation < 1000


def test_on_the_way_to_a_feasible_point_a_smaller_violation_is_a_gain():
    def f(x):
        return {"value": -valley(x), "constraints": [valley(x)]}

    result = minimize(f, X0, seed=1, constraints=1, patience=150, tolerance=1e-2)
    assert result.stop_reason == "patience" and result.violation < 110 < valley(X0) / 10


@pytest.mark.parametrize(("every", "evaluations"), [(1, 81), (8, 321)])
def test_with_validation_only_its_gains_count(every, evaluations):
    scores = itertools.chain([6, 5, 4, 3], itertools.repeat(3.5))
    validation = {"python": lambda x: next(scores), "every": every}
    search = scripted(crawling, patience=50, validation=validation)
    assert (search.stop_reason, search.evaluations) == ("patience", evaluations)


@each_method
@pytest.mark.parametrize("given", [{"tol": 1e-3}, {"tol": 1e-30, "ftol": 1e-3}])
def test_scipys_tol_and_ftol_set_the_tolerance(method, given):
    settings = {"method": method, "seed": 1, "max_evaluations": 20_000}
    ours = minimize(valley, X0, tolerance=1e-3, **settings)
    theirs = optimize.minimize(valley, X0, method=minimize, options=settings | given)
    assert theirs.stop_reason == "tolerance" and theirs.fun < 100.1
    assert theirs.nfev == ours.nfev == minimize(valley, X0, **settings | given).nfev


def test_a_tolerance_alone_waits_for_the_papers_method_to_catch_up_with_an_early_hit():
    def result(count):
        return 1 if count == 3 else 1 + max(0, 600 - count) + count % 10 / 1e9

    unprobed = {"tolerance": 1e-6, "target": 0}
    assert scripted(result, **unprobed).evaluations == 611
    assert scripted(result, **unprobed, patience=250).evaluations == 261


@each_method
def test_the_answer_is_probed_before_a_long_patience_stops_the_run(method):
    def call(f, **rules):
        return minimize(f, X0, method=method, seed=1, max_evaluations=20_000, **rules)

    smooth = call(lambda x: 100 + x @ x, tolerance=1e-6)
    assert (smooth.stop_reason, smooth.success) == ("tolerance", True) and smooth.fun < 100.0001
    kinked = call(lambda x: 100 + abs(x).sum(), tolerance=1e-6)
    assert (kinked.stop_reason, kinked.success) == ("tolerance", False)
    assert not call(lambda x: 100 + x @ x, tolerance=0.5, patience=10).success


@pytest.mark.parametrize(
    "bad", [{"patience": 0}, {"patience": 2.5}, {"tolerance": -1}, {"tolerance": math.nan}]
)
def test_a_bad_value_is_refused_by_name(bad):
    with pytest.raises(InputError, match=f"stop.{next(iter(bad))}"):
        LMCMA(X0, **bad)
