"""x0 is validated too: once, before the first generation, and again in a fork that needs it."""

import numpy as np
import pytest

from lmcma_daemon import LMCMA, minimize, open_state
from lmcma_daemon.durable.fork import fork
from lmcma_daemon.durable.reader import SavedRun, Source, load
from lmcma_daemon.inspection.export import export
from lmcma_daemon.objective.outcomes import Failure
from lmcma_daemon.objective.results import Measured
from lmcma_daemon.storage.directory import RunDirectory
from tests.durable.measured import in_memory
from tests.durable.runs import opened, other_rules
from tests.migrations.archives import unpack
from tests.migrations.old_runs import CASES, go_on, search_of
from tests.run.test_validation import CONSTRAINED, Scripted, config_of, judged

X0 = np.array([1.0, 2.0, 3.0])
MODEL = """
def loss(x): return float(x @ x)
def score(x):
    with open("scored", "a") as file: print(*x, file=file)
    return {"value": -loss(x), "size": loss(x)}
"""


def sphere(x):
    return float(x @ x)


def harmed(x):
    return sphere(x - X0)


def figures(run):
    report = run.scores.report(run.search.sign)
    return [report[f"{key}_value"] for key in ("start_validation", "best_validation")]


@pytest.mark.parametrize("method", ["auto", "lmcma"])
def test_a_run_that_does_harm_keeps_x0_to_the_bit(method):
    settings = {"lower": X0 - 1e-3, "upper": 9, "sigma0": 0.5, "seed": 1, "max_generations": 12}
    result = minimize(lambda x: -sphere(x), X0, method=method, validation=harmed, **settings)
    assert np.array_equal(result.validated, X0) and result.validated_totals == {}
    assert result.best_validation_value == result.start_validation_value == 0
    assert result.validation_value > 0 and "no mean has beaten x0" in result.message


def test_ask_and_tell_scores_a_drawn_x0_before_it_asks():
    seen = []
    validation = lambda x, index, totals: seen.append((x, index, totals)) or 1.0  # noqa: E731
    more = {"dimension": 3, "validation": validation, "provide": ["index", "totals"]}
    search = LMCMA({"uniform": [1, 2]}, **more)
    ((x, index, totals),) = seen
    assert np.array_equal(x, search.ask()[0]) and (index, totals, len(seen)) == (0, {}, 1)


def test_x0_may_meet_the_target_but_not_by_luck():
    run = Scripted([1.0] * 17).finish(in_memory(config_of(target=2)))
    assert (run.stop_reason, run.search.evaluations, judged(run).success) == ("target", 0, True)
    assert "by x0's validation" in judged(run).message
    run = in_memory(config_of(target=2, max_generations=2))
    Scripted([1.0, *[4.0, 6.0] * 4, 3.0, 3.0]).finish(run)
    assert (run.stop_reason, figures(run)) == ("max_generations", [5, 3])


def test_an_x0_that_meets_the_target_at_once_has_no_value_and_can_be_exported(tmp_path):
    result = minimize(sphere, X0, validation=harmed, target=1, directory=tmp_path / "run")
    assert result.success and np.isnan(result.fun) and "was not evaluated" in result.message
    export(str(tmp_path / "run"), "best", tmp_path / "x.npy")
    assert np.array_equal(np.load(tmp_path / "x.npy"), X0) and np.array_equal(result.x, X0)


def test_patience_counts_from_x0():
    run = Scripted([1.0, *range(99, 1, -1)]).finish(in_memory(config_of(patience=30)))
    assert (run.stop_reason, run.generation, run.validation.best_generation) == ("patience", 6, 0)


@pytest.mark.parametrize(
    ("first", "start"), [(Failure("KeyError", "no totals"), None), (Measured(0.0, (1.0,), {}), 0)]
)
def test_an_x0_that_fails_or_is_infeasible_is_not_the_best_nor_tried_again(tmp_path, first, start):
    config = config_of(max_generations=2, **CONSTRAINED)
    evaluator = Scripted([first, Measured(5.0, (-1.0,), {})])
    with opened(tmp_path, config) as run:
        run.step(evaluator)
    with opened(tmp_path, config) as run:
        assert figures(evaluator.finish(run)) == [start, 5]


def test_an_x0_that_kept_a_noisy_constraint_by_luck_does_not_stay_the_best():
    def f(x, index):
        noise = np.random.default_rng(index).normal(0, 0.1, 2) * bool(index)
        return sphere(x) + noise[0], {"constraints": [1.2 - x[0] + noise[1] - (not index)]}

    settings = {"constraints": 1, "provide": "index", "validation": {"every": 10}, "seed": 1}
    result = minimize(f, [1.0, 0.0, 0.0], max_evaluations=2000, **settings)
    assert result.validated[0] > 1.2


def test_other_rules_keep_x0_as_the_best_though_only_the_journal_has_it(tmp_path):
    with opened(tmp_path, config_of(max_generations=4)) as run:
        Scripted([2.0, 1.0, 3.0]).finish(run)
    with other_rules():
        run = load(Source.at(tmp_path))[1]
        assert figures(run) == figures(SavedRun.of(Source.at(tmp_path)).run) == [2, 2]
    assert run.validation.best_x.tolist() == [1] * 6


@pytest.mark.parametrize(
    ("text", "points", "start"),
    [
        ("problem.sigma0=0.1", [4], 1),
        ("validation.args.episodes=3", [0, 3, 4], 100),
        ("objective.args.scale=2", [0, 3, 4], 100),
        ("problem.x0=2", [0, 4], 100),
    ],
)
def test_a_fork_that_changes_what_x0_scores_does_so_again(tmp_path, text, points, start):
    with opened(tmp_path / "run", config_of(max_generations=3)) as run:
        Scripted([1.0, 2.0, 3.0]).finish(run)
    new = tmp_path / "fork"
    config = fork(
        Source.at(tmp_path / "run"), RunDirectory(new), [text, "stop.max_generations=4"]
    ).config
    (run := load(Source.at(new), rows=True)[1]).configure(config)
    (evaluator := Scripted()).finish(run)
    assert list(evaluator.seen) == points and figures(run)[0] == start
    if 0 in points:
        assert evaluator.seen[0][0].tolist() == [2 if "x0" in text else 1] * 6


def test_an_old_run_has_no_score_of_x0_until_it_is_forked(tmp_path):
    f, path = CASES["constraints"][1], unpack("constraints", "closed", tmp_path)
    with search_of("constraints", path) as search:
        go_on(search, f, search.generation + 3)
    assert open_state(path).start_validation_value is None
    fork(Source.at(path), RunDirectory(tmp_path / "fork"), [])
    search_of("constraints", tmp_path / "fork").close()
    assert open_state(tmp_path / "fork").start_validation_value == 4 * 1122


@pytest.mark.processes
def test_the_score_on_which_a_daemon_measures_its_worker_is_not_paid_for_again(project):
    (project.folder / "model.py").write_text(MODEL)
    project.configure(
        problem={"x0": 2.0},
        objective={"workers": 1, "args": None},
        resources={"memory": "400MiB"},
        stop={"max_generations": 2},
        validation={"python": "model.py:score", "every": 2},
    )
    log = project.lmcma("run", "job.toml").stderr
    assert "Measuring" in log and "no mean has beaten x0" in log
    assert " at x0)" in project.lmcma("status", project.run_dir).stdout
    scored, state = np.loadtxt(project.folder / "scored"), open_state(project.run_dir)
    assert np.array_equal(scored, [state.start, state.mean])
    assert np.array_equal(np.load(project.run_dir / "validated.npy"), state.start)
    assert state.history["validation.size"].tolist() == list(map(sphere, scored))
