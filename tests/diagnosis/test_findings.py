"""What is found and what is not, in memory and from saved state."""

import logging
import math
import shutil
from itertools import count
from unittest import mock

import numpy as np
import pytest

from lmcma_daemon import LMCMA, minimize, open_state
from lmcma_daemon.api import minimizing
from lmcma_daemon.backends import usage
from lmcma_daemon.diagnosis import SICK
from lmcma_daemon.durable.fork import fork
from lmcma_daemon.durable.reader import Source, load
from lmcma_daemon.inspection import remedies
from lmcma_daemon.inspection.summary import inspect, status
from lmcma_daemon.objective.benchmarks import benchmark
from lmcma_daemon.run.losses import MOST_KINDS, Losses
from lmcma_daemon.storage.directory import RunDirectory
from tests.diagnosis.ailments import (
    beyond,
    chance,
    fit,
    noisy,
    ridges,
    slope_at_a_wall,
    sphere,
    units,
    wall,
)

N = 12
START = {"x0": np.full(N, 3.0), "sigma0": 1.0, "method": "lmcma", "seed": 1}


def codes(diagnosis):
    return [finding["code"] for finding in diagnosis]


def codes_on_the_way(f, **settings):
    found = set()

    def note(intermediate_result):
        found.update(codes(intermediate_result.diagnosis))

    def every_tenth(*arguments, notifier=minimizing._notifier):
        """A diagnosis costs more than a generation."""
        notify = notifier(*arguments)
        return lambda handle: handle.run.generation % 10 != 0 or notify(handle)

    with mock.patch.object(minimizing, "_notifier", every_tenth):
        result = minimize(f, **START | settings, callback=note)
    return found | set(codes(result.diagnosis))


PAPER = ("sphere", "cigar", "different_powers", "rosenbrock", "discus", "ellipsoid")
HEALTHY = {
    **{name: (benchmark(name, 6), {"x0": np.full(6, 3.0), "target": 1e-10}) for name in PAPER},
    "an optimum that is not 0": (lambda x: sphere(x) - 100, {}),
    "maximized": (lambda x: 5 - sphere(x), {"maximize": True}),
    "single precision": (lambda x: float(np.float32(sphere(x) + 1)), {}),
    "terms that cancel": (lambda x: sphere(x) - 2.6 * math.fsum(x) + N * 1.69, {}),
    "a cone whose tip is 0": (lambda x: math.sqrt(sphere(x)), {}),
    "a few failures": (lambda x: math.nan if chance(x) < 0.03 else sphere(x) + 1, {}),
    "an optimum near a bound": (lambda x: sphere(x - 0.01), {"lower": 0}),
    "fixed variables": (sphere, {"lower": [3] * 9 + [-9] * 3, "upper": [3] * 9 + [9] * 3}),
    "a validation that only levels off": (
        sphere,
        {"validation": {"python": lambda x: 1 + sphere(x) + chance(x), "every": 1}},
    ),
}


@pytest.mark.parametrize("method", ["lmcma", "auto"])
@pytest.mark.parametrize("name", HEALTHY)
def test_a_healthy_run_has_no_diagnosis_at_any_time(name, method):
    f, settings = HEALTHY[name]
    assert not codes_on_the_way(f, method=method, max_evaluations=4000, **settings)


@pytest.mark.parametrize("settings", [{"method": "auto"}, {"noisy": True}])
def test_noise_is_no_ailment_under_a_rule_that_withstands_it(settings):
    assert not codes_on_the_way(noisy, provide=["index"], max_evaluations=3000, **settings)


def test_the_sign_of_the_objective_changes_no_code():
    found = codes_on_the_way(lambda x: -wall(x), maximize=True, max_evaluations=1500)
    assert found == codes_on_the_way(wall, max_evaluations=1500) == {"wall", "failures"}


@pytest.mark.parametrize("saved", [False, True])
@pytest.mark.parametrize(
    ("f", "settings", "code"),
    [
        (noisy, {"learn_scales": True, "c_sigma": 0.2, "provide": ["index"]}, "noise"),
        (noisy, {"population": 4, "provide": ["index"]}, "noise"),
        (beyond, {"bounds": [(0, 4)] * N}, "bounds"),
        (slope_at_a_wall, {"method": "auto", "max_evaluations": 3000}, "wall"),
        (beyond, {"lower": 0, "upper": 4}, "bounds"),
        (units, {"x0": np.array([3e18, 3e18, *[3] * 10])}, "unmoved"),
        (sphere, {"max_evaluations": 10}, "budget"),
    ],
)
def test_a_program_gets_the_keywords_of_a_call_that_does_better(tmp_path, f, settings, code, saved):
    settings = START | {"max_evaluations": 1500} | settings
    result = minimize(f, **settings, directory=tmp_path / "run" if saved else None)
    (finding,) = (one for one in result.diagnosis if one["code"] == code)
    if saved:
        assert status(RunDirectory(tmp_path / "run"))["diagnosis"] == result.diagnosis
        settings["directory"] = tmp_path / "run"
    pasted = eval(f"dict({finding['command']})", {"result": result, "open_state": open_state})
    cured = minimize(f, **settings | pasted)
    true = sphere if f is noisy else f
    assert true(cured.x) < true(result.x) and (code == "wall" or not cured.diagnosis)


@pytest.mark.parametrize("method", ["lmcma", "auto"])
@pytest.mark.parametrize("f", [wall, ridges, lambda x: math.inf])
def test_following_one_remedy_after_another_comes_to_an_end(f, method):
    settings = START | {"method": method, "max_evaluations": 3000}
    for _ in range(5):
        result = minimize(f, **settings)
        if not result.diagnosis or result.diagnosis[0]["command"] == "result.x":
            return
        settings |= eval(f"dict({result.diagnosis[0]['command']})", {"result": result})
        assert settings["sigma0"] >= 0.01
    pytest.fail(f"it still advises {result.diagnosis}")


def test_new_scales_keep_the_small_ones_that_were_given():
    sizes, scales = np.array([1e18, 1e-6, 1]), [1, 1e-6, 1]
    settings = START | {"x0": 3 * sizes, "scales": scales, "max_evaluations": 500}
    result = minimize(lambda x: sphere(x / sizes - 1), **settings)
    pasted = eval(f"dict({result.diagnosis[0]['command']})", {"result": result, "scales": scales})
    assert minimize(lambda x: sphere(x / sizes - 1), **settings | pasted).fun < 1e-6


def test_a_variable_with_a_large_offset_that_has_converged_is_no_finding():
    goal = np.array([1.7e9 + 3, 1, 1])
    result = minimize(lambda x: sphere(x - goal), [1.7e9, 0, 0], seed=1)
    assert result.success and not result.diagnosis


def test_noise_in_a_count_is_noise():
    rng = np.random.default_rng(1)
    result = minimize(lambda x: rng.binomial(8, 0.2 + 0.6 / (1 + 9 / sphere(x))) / 8, **START)
    assert codes(result.diagnosis) == ["noise"]


def test_a_program_gets_the_validated_mean():
    validation = {"python": lambda x: fit(x, held_out=True), "every": 2}
    result = minimize(
        fit, np.zeros(N), 0.3, method="lmcma", seed=1, validation=validation, max_evaluations=2000
    )
    assert eval(result.diagnosis[0]["command"], {"result": result}) is result.validated


@pytest.mark.parametrize(("slow", "found"), [([0], []), ([7], []), (range(8), ["idle_workers"])])
def test_workers_are_idle_only_if_their_wait_recurs(monkeypatch, slow, found):
    now, timed = 0.0, usage.Usage(workers=2)
    monkeypatch.setattr(usage, "perf_counter", lambda: now)
    with LMCMA(**START, population=8) as search:
        for generation in range(8):
            search.tell(points := search.ask(), map(sphere, points))
            wait = [(1.0, 1)] * 5 if generation in slow else [(0.001, 1)]  # a pool wakes in it
            for seconds, busy in [(0.01, 2), *wait]:
                now += seconds
                timed.advance(2, busy, starved=2 - busy)
            timed.calls += 8
            timed.end_generation()
        search._run.ledger.vitals.usage = timed
        assert timed.busy_share == pytest.approx(0.5, abs=0.01)
        assert codes(search.result.diagnosis) == found


def test_generations_of_a_gradient_count_by_their_evaluations():
    n = 60
    result = minimize(
        beyond, np.full(n, 3.0), 1.0, method="auto", upper=4, seed=1, max_generations=55
    )
    assert result.nfev > 60 * 16 and codes(result.diagnosis) == ["bounds"]


def test_a_replay_restores_the_counts_of_each_kind(tmp_path):
    with LMCMA(**START, directory=tmp_path / "run") as search:
        for _ in range(30):
            points = search.ask()
            search.tell(points, [None, math.inf, math.inf, *map(sphere, points[3:])])
        search.ask(), search.tell_one(0, None)  # of a generation that is not told
        shutil.copytree(tmp_path / "run", tmp_path / "crashed")
    for name in ("run", "crashed"):
        losses = load(Source.at(tmp_path / name))[1].ledger.vitals.losses
        assert losses.recent() == (331, [("infinite", 60), ("failed", 30)])
    text = open_state(tmp_path / "crashed").diagnosis[0]["text"]
    assert "91 of the last 332" in text  # with the result that is not told


def test_any_number_of_kinds_with_any_names_is_counted_in_bounded_room():
    losses = Losses()
    for k in range(100):
        losses.add_failure(f'{k}\x1b"σ' * 50)
    losses.add_generation(200, 150, 100)
    _, kinds = losses.recent()
    assert sum(dict(kinds).values()) == 150 and len(kinds) <= MOST_KINDS + 2
    assert all(kind.isascii() and kind.isprintable() for kind, _ in kinds)


@pytest.fixture(scope="module")
def collapsed(tmp_path_factory):
    path = tmp_path_factory.mktemp("collapsed") / "run"
    with LMCMA(**START, max_evaluations=1200, directory=path) as search:
        while not search.stop_reason:
            search.tell(points := search.ask(), map(noisy, points, count(search.evaluations)))
        assert search.sigma < 1e-6
        return path, search.snapshot("late")


def forked(source, path, *sets):
    fork(Source.at(source), RunDirectory(path), sets)
    return inspect(str(path))


def test_a_snapshot_alone_gives_the_diagnosis(collapsed, tmp_path):
    report = inspect(shutil.copy(collapsed[1], tmp_path))
    assert (
        codes(report["diagnosis"]) == ["noise"] and "late.h5" in report["diagnosis"][0]["command"]
    )


def test_a_fork_to_another_method_starts_a_collapsed_sigma_again(collapsed, tmp_path, caplog):
    caplog.set_level(logging.INFO, "lmcma_daemon")
    report = forked(collapsed[0], tmp_path / "auto", "search.method=auto")
    assert report["sigma"] == 1 and "starts again from 1" in caplog.text
    assert not report["diagnosis"]


@pytest.mark.parametrize("rule", ["search.noisy=true", "search.d_sigma=5"])
def test_a_fork_to_another_step_rule_says_that_it_keeps_one(collapsed, tmp_path, caplog, rule):
    report = forked(collapsed[0], tmp_path / "kept", rule)
    assert report["sigma"] < 1e-6 and "--set problem.sigma0=1.0" in caplog.text
    caplog.clear()
    assert forked(collapsed[0], tmp_path / "new", rule, "problem.sigma0=1.0")["sigma"] == 1
    assert not caplog.text


def test_a_fork_that_needs_more_room_than_its_parent_left_lowers_m(tmp_path):
    LMCMA(np.ones(100_000), 1.0, method="lmcma", m=2, directory=tmp_path / "a").close()
    full = forked(tmp_path / "a", tmp_path / "full", "resources.memory=160MiB")
    assert 2 < forked(tmp_path / "full", tmp_path / "b", "search.method=auto")["m"] < full["m"]


def test_a_fork_records_its_parent_and_an_unchanged_one_stays_sick(collapsed, tmp_path):
    parent = inspect(str(collapsed[0]))
    child = forked(collapsed[0], tmp_path / "child", "stop.max_evaluations=9999")
    origin = {"run": str(collapsed[0]), "evaluation": parent["evaluations"]}
    assert parent["parent"] is None and codes(child["diagnosis"]) == ["noise"]
    assert child["parent"] == origin | {"changed": ["stop.max_evaluations"]}
    last = forked(tmp_path / "child", tmp_path / "last", "problem.lower=-9", "search.seed=2")
    assert last["parent"]["changed"] == ["problem.lower", "search.seed"]
    assert open_state(tmp_path / "last").forked_at == [parent["evaluations"]] * 2


@pytest.mark.parametrize(("host", "steps"), [(None, "stop fork resume"), ("node7", "fork")])
def test_a_command_stops_and_starts_a_run_only_on_its_own_host(tmp_path, host, steps):
    for name in ("job", "job-2"):
        (tmp_path / name).mkdir()
    finding = {"code": SICK[0], "text": "", "action": "fork", "settings": {"search.noisy": True}}
    report = {"objective": "sphere", "directory": f"{tmp_path}/job", "state": "running"}
    (found,) = remedies.diagnosis(report | {"host": host, "diagnosis": [finding]})
    assert [step.split()[1] for step in found["command"].split(" && ")] == steps.split()
    assert f"{tmp_path}/job-3 --set search.noisy=true" in found["command"]


def test_a_budget_that_ends_before_the_first_step_is_too_small():
    result = minimize(lambda x: np.sum((x - 1) ** 2), np.zeros(55), seed=1, max_evaluations=60)
    assert result.fun < 55 and [one["code"] for one in result.diagnosis] == ["budget"]
