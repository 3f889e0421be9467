"""A run under noise reports no gain that it has not made, and then says that its answer is x0."""

import contextlib
import shutil

import numpy as np
import pytest

from lmcma_daemon import LMCMA, minimize, open_state
from lmcma_daemon.diagnosis.doubts import unbeaten
from lmcma_daemon.diagnosis.findings import other_search
from lmcma_daemon.durable.fork import fork
from lmcma_daemon.durable.reader import Source
from lmcma_daemon.inspection.plot_run import draw
from lmcma_daemon.inspection.remedies import diagnosis
from lmcma_daemon.inspection.status_table import table
from lmcma_daemon.inspection.summary import status
from lmcma_daemon.inspection.text import result_line, rows
from lmcma_daemon.storage.directory import RunDirectory
from tests.durable.runs import every_answer, other_rules

X0 = np.zeros(100)
SEEDED = {"provide": ["seed"], "seed": 1, "max_evaluations": 1500}
MOVED = {"python": lambda x, seed: -float(x.any()), "every": 20}


def batch(seed):
    return 0.2 * np.random.default_rng(seed).normal()


def least_at_x0(x, seed):
    return float(1 + batch(seed) + 1e-6 * np.sum(np.tanh(x) ** 2))


def lopsided(x, seed):
    """Least at x0 too, but its slopes lead the mean away."""
    return float(1 + batch(seed) + 1e-3 * np.mean(np.abs(x) + x / 2))


def tunable(x, seed):
    """Its gains are far under the noise of a batch."""
    return float(1 + batch(seed) + 0.01 * np.mean((x - 1) ** 2))


def codes(result):
    return [finding["code"] for finding in result.diagnosis]


def test_one_batch_at_x0_is_not_taken_for_a_gain():
    for seed in range(1, 21):
        r = minimize(least_at_x0, X0, **SEEDED | {"seed": seed})
        assert r.start_value <= r.mean_value and abs(r.start_value - 1) < 4 * r.start_error < 0.2
        assert r.answer_is_x0 and not r.x.any() and (r.fun, r.distance) == (r.start_value, 0)


def test_every_view_has_x0_for_the_answer_and_keeps_the_mean(tmp_path):
    r = minimize(lopsided, X0, directory=tmp_path, **SEEDED)
    assert not r.success and codes(r) == ["unbeaten"] and "the answer is x0" in r.message
    state, shown = open_state(tmp_path), status(RunDirectory(tmp_path))
    assert not state.best_x.any() and not np.load(tmp_path / "best.npy").any()
    assert np.array_equal(state.mean, r.mean) and r.mean.any()
    assert state.history["best_value"][-1] == state.best_value == r.start_value
    assert (shown["start_error"], shown["distance"]) == (r.start_error, 0)
    assert f"with x0 value {r.fun:.6g} ± {r.start_error:.2g} (the mean had" in result_line(shown)
    assert {"x0 value", "gain on x0"} <= dict(rows(shown)).keys() and " ~=" in table([shown])[1]
    distance = np.sqrt(np.mean(r.mean**2))
    assert f"the mean is {distance:.3g} from x0" in dict(rows(shown))["distance"]
    assert "the best point is x0" not in result_line(shown)  # the finding says it
    title, finding = (text.get_text() for text in draw(state, None).texts)
    assert title.startswith(f"Value of x0 {r.fun:.6g}") and finding.endswith("budget.")


def test_a_gain_under_the_noise_of_a_batch_is_shown_and_needs_no_budget_of_n(tmp_path):
    r = minimize(tunable, np.zeros(2000), directory=tmp_path, **SEEDED | {"max_evaluations": 2000})
    assert not r.answer_is_x0 and not r.diagnosis and np.array_equal(r.x, r.mean)
    assert 3 * r.gain_error < r.gain < r.start_error
    assert r.gain == pytest.approx(r.start_value - r.mean_value)
    assert r.distance == pytest.approx(np.sqrt(np.mean(r.x**2)))
    assert status(RunDirectory(tmp_path))["distance"] == pytest.approx(r.distance)


@pytest.mark.parametrize(("target", "reason"), [(2.0, "target"), (0.95, "max_evaluations")])
def test_a_target_is_met_only_if_x0_meets_it(target, reason):
    r = minimize(least_at_x0, X0, target=target, **SEEDED)
    assert (r.stop_reason, r.success) == (reason, reason == "target") and not r.x.any()


def test_a_repeated_validation_that_meets_the_target_makes_its_mean_the_answer(tmp_path):
    run = tmp_path / "run"
    settings = SEEDED | {"validation": MOVED, "directory": run}
    r = minimize(lopsided, X0, target=-1, **settings)
    assert r.success and not r.answer_is_x0 and r.fun == r.mean_value
    for point in r.validated, open_state(run).best_x, np.load(run / "best.npy"):
        assert point.any() and np.array_equal(point, r.x)
    with LMCMA(X0, **settings) as search:  # the next generation judges anew
        search.tell(points := search.ask(), [lopsided(x, search.generation_seed) for x in points])
        shutil.copytree(run, tmp_path / "killed")
    assert search.answer_is_x0 and status(RunDirectory(tmp_path / "killed"))["answer_is_x0"]


def test_a_mean_that_has_beaten_x0_only_in_the_validation_is_offered():
    (finding,) = minimize(lopsided, X0, validation=MOVED, **SEEDED).diagnosis
    assert "scored -1 in the validation, where x0 has" in finding["text"]
    assert (finding["code"], finding["command"]) == ("unbeaten", "result.validated")


@pytest.mark.parametrize("sigma0", [None, 0.1])
def test_a_remedy_passes_on_no_sigma0_that_was_a_guess(sigma0):
    search = LMCMA(X0, sigma0, seed=1)
    search.tell(points := search.ask(), [1.0] * len(points))
    assert other_search(search._run).settings.get("problem.sigma0") == sigma0


@pytest.mark.parametrize(("gain", "start"), [(0.1, "result.mean"), (-0.1, "result.x")])
def test_a_new_call_starts_from_a_mean_that_is_ahead(gain, start):
    finding = {"code": "unbeaten", "text": "", "action": "resume", "settings": {}}
    report = {"objective": None, "noisy": True, "answer_is_x0": True, "gain": gain}
    assert diagnosis(report | {"diagnosis": [finding]})[0]["command"] == f"x0={start}"


def test_rare_disasters_outweigh_a_small_gain_on_all_other_seeds():
    def f(x, seed):
        rng, gain = np.random.default_rng(seed), np.tanh(x.mean() - 1)
        return 100 * max(gain, 0) * (rng.random() < 0.02) - gain + 0.1 * rng.normal()

    settings = SEEDED | {"max_evaluations": 3000}
    results = [minimize(f, np.ones(20), **settings | {"seed": seed}) for seed in range(1, 7)]
    assert sum(r.answer_is_x0 for r in results) >= 5
    assert all(r.gain < 3 * r.gain_error for r in results)


def test_a_fork_says_that_it_compares_anew_and_gives_no_error_that_it_does_not_know(
    tmp_path, caplog
):
    minimize(tunable, X0, directory=tmp_path / "parent", **SEEDED)
    fork(Source.at(tmp_path / "parent"), RunDirectory(tmp_path / "child"), ["problem.upper=99"])
    assert "its best point is x0 until" in caplog.text
    errors = []

    def note(intermediate_result):
        errors.append(intermediate_result.mean_error or 0)

    settings = SEEDED | {"upper": 99, "max_evaluations": 1700, "callback": note}
    minimize(tunable, X0, directory=tmp_path / "child", **settings)
    assert len(errors) > 5 and max(errors) < 1


@pytest.mark.parametrize(("f", "is_x0"), [(lopsided, True), (tunable, False)])
def test_a_fork_keeps_the_verdict_and_goes_on_from_the_mean(tmp_path, f, is_x0):
    parent, child = tmp_path / "parent", tmp_path / "child"
    r = minimize(f, X0, directory=parent, **SEEDED)
    fork(Source.at(parent), RunDirectory(child), ["search.population=12"])
    state = open_state(child)
    assert np.array_equal(state.mean, r.mean) and state.best_x.any() != is_x0
    verdicts = []

    def note(intermediate_result):
        verdicts.append(intermediate_result.answer_is_x0)

    settings = SEEDED | {"population": 12, "max_evaluations": 2000}
    minimize(f, X0, directory=child, callback=note, **settings)
    assert len(verdicts) > 30 and set(verdicts[1:]) == {is_x0}  # the second shows the noise


@pytest.mark.parametrize("rules", [contextlib.nullcontext, other_rules], ids=["same", "other"])
def test_a_run_that_was_not_closed_has_x0_for_its_answer_and_keeps_a_mean(tmp_path, rules):
    with LMCMA(X0, directory=tmp_path / "live", seed=1) as search, every_answer():
        for generation in range(40):
            points = search.ask()
            search.tell(points, [lopsided(x, search.generation_seed) for x in points])
            if generation == 30:
                search.snapshot("early")
                committed = search.mean
        shutil.copytree(tmp_path / "live", tmp_path / "killed")
    with rules():
        state = open_state(tmp_path / "killed")
    assert state.answer_is_x0 and not state.best_x.any() and state.best_value == search.start_value
    assert np.array_equal(state.mean, committed if rules is other_rules else search.mean)
    assert committed.any() and state.median_value == search.result.median_value


def test_only_a_run_that_gains_nothing_lacks_budget_and_it_is_not_told_to_spend_millions():
    def run(sigma0):
        settings = {"method": "lmcma", "seed": 1, "max_evaluations": 300}
        return minimize(lambda x: float(np.sum((x - 1) ** 2)), np.zeros(50_000), sigma0, **settings)

    assert not run(1e-3).diagnosis
    ((code, _, command),) = (finding.values() for finding in run(10.0).diagnosis)
    assert code == "budget" and command.endswith("max_evaluations=10000")


def test_the_papers_method_gives_one_noisy_value_of_x0_no_error():
    r = minimize(least_at_x0, X0, sigma0=0.1, noisy=True, **SEEDED | {"max_evaluations": 100})
    assert r.start_value is not None and r.start_error is r.gain is None
    assert (
        minimize(lambda x: x @ x, X0, sigma0=1, method="lmcma", max_generations=2).start_error == 0
    )


def test_a_gain_far_under_its_error_gets_no_figure():
    run = LMCMA(X0, seed=1)._run
    state = run.search.state
    state.answer = state.answer._replace(is_x0=True, gain=-1.3e-17, gain_error=0.017)
    assert "level, within ± 0.017." in unbeaten(run, "max_evaluations").text
