"""When the mean is scored, which one is kept, and what that decides."""

import itertools

import numpy as np
import pytest

from lmcma_daemon.backends.usage import Usage
from lmcma_daemon.config import from_keywords
from lmcma_daemon.diagnosis import assess
from lmcma_daemon.durable.fork import fork
from lmcma_daemon.durable.reader import SavedRun, Source, load
from lmcma_daemon.durable.repair import repair
from lmcma_daemon.durable.verify import verify
from lmcma_daemon.objective.outcomes import Failure
from lmcma_daemon.objective.results import Measured
from lmcma_daemon.storage.directory import RunDirectory
from lmcma_daemon.storage.segment import byte_of, path_of
from tests.durable.measured import in_memory
from tests.durable.runs import SMALL, bits, opened, run_bits, scratch

CONSTRAINED = {"method": "auto", "period": None, "constraints": 1}


@pytest.fixture
def root():
    with scratch() as folder:
        yield RunDirectory(folder).path


def config_of(every=2, **more):
    return from_keywords(**SMALL | more, validation={"every": every} if every else None)


class Scripted:
    """An evaluator of a sphere, whose validations give these results. None is an interrupt."""

    last_failure, usage = None, Usage()

    def __init__(self, results=None):
        self.results = itertools.count(100.0, -1) if results is None else iter(results)
        self.seen, self.seeds = {}, set()

    def evaluate(self, run):
        self.seeds.add(run.generation_seed)
        constraints = (-1.0,) * run.search.parameters.constraints
        for index, x in zip(pending := run.pending, run.stream(pending), strict=True):
            run.take(index, Measured(float(x @ x), constraints, {"count": 1.0}))

    def validate(self, work):
        work.fill(0, x := np.empty(SMALL["dimension"]))
        self.seen[work.generation] = x, work.generation_seed
        return next(self.results)

    def finish(self, run):
        while not run.stop_reason:
            run.step(self)
        return run


def judged(run):
    return assess(run.stop_reason, run)


def test_it_is_scored_when_due_and_at_the_end_with_one_seed_and_changes_no_point():
    evaluator = Scripted([6.0, 5.0, 3.0, 4.0, 3.0])
    run = evaluator.finish(in_memory(config_of(max_generations=7)))
    assert list(evaluator.seen) == [0, 2, 4, 6, 7]
    (seed,) = {seed for _, seed in evaluator.seen.values()}
    assert seed not in evaluator.seeds and 0 <= seed < 2**31
    v = run.validation
    assert (v.value, v.best_value, v.best_generation, v.best_totals) == (3, 3, 4, {"count": 25})
    assert np.array_equal(v.best_x, evaluator.seen[4][0])
    assert np.array_equal(evaluator.seen[7][0], run.search.mean)
    assert np.array_equal(run.column("validation_value", 0), [6, 5, 5, 3, 3, 4, 3])
    without = Scripted().finish(in_memory(config_of(None, max_generations=7)))
    assert bits(without.search) == bits(run.search)
    assert {*run.history.columns} - {*without.history.columns} == {"validation_value"}


def test_a_caller_that_goes_on_past_the_end_is_not_scored_in_every_generation():
    run, evaluator = in_memory(config_of(5, max_generations=2)), Scripted()
    for _ in range(12):
        run.step(evaluator)
    assert list(evaluator.seen) == [0, 2, 5, 10]


def test_a_duration_counts_running_time():
    run, evaluator = in_memory(config_of("10s")), Scripted()
    run.validate_if_due(evaluator)
    for seconds in (4, 9, 11, 20, 21, 90):
        evaluator.evaluate(run)
        run.advance_clock(seconds)
        run.end_generation()
        run.validate_if_due(evaluator)
    assert list(evaluator.seen) == [0, 3, 5, 6]


@pytest.mark.parametrize("sign", [1, -1])
def test_it_alone_meets_the_target(sign):
    config = config_of(target=sign * 1e6, maximize=sign < 0, max_generations=20)
    run = Scripted([sign * k * 1e6 for k in (4, 3, 2, *[1] * 17)]).finish(in_memory(config))
    assert (run.stop_reason, run.generation, judged(run).success) == ("target", 6, True)
    run = Scripted([sign * 2e6] * 11).finish(in_memory(config))
    assert run.stop_reason == "max_generations" and judged(run)[::2] == (False, [])


@pytest.mark.parametrize(
    ("scores", "generation"),
    [
        ([0.123456] * 2, 0),
        ([0.25] * 17, 0),
        ([0.0] * 8 + [1.0], None),
        ([0.0, *[0.0, 1.0] * 4, *[0.0] * 17], None),
    ],
    ids=["exact", "an exact share", "equal by chance", "equal after others have differed"],
)
def test_counted_scores_that_agree_by_chance_meet_no_target(scores, generation):
    run = in_memory(config_of(target=0.3, max_generations=4))
    Scripted([*scores, 9.0, 9.0]).finish(run)
    assert (run.generation if run.stop_reason == "target" else None) == generation


def test_only_a_feasible_mean_is_kept_or_meets_the_target():
    results = [Measured(value, (g,), {}) for value, g in ((0.0, 0.2), (9.0, 0.1), (1.0, 0.0))]
    run = in_memory(config_of(1, target=2, constraint_tolerance=0.1, **CONSTRAINED))
    evaluator, found = Scripted([*results, *results[-1:] * 16]), []
    for _ in results:
        run.step(evaluator)
        found.append((run.validation.best_value, run.stop_reason))
    assert found == [(None, None), (9.0, None), (1.0, "target")]


def test_failures_are_shown_and_end_nothing(root):
    failure = Failure("TimeoutError", "too slow")
    with opened(root, config_of(max_generations=6, target=0.5)) as run:
        Scripted([2.0, 1.0, failure, failure]).finish(run)
        live = run.report()
        saved = SavedRun.of(Source.at(root)).report()
        assert "the last validation failed" in judged(run).message
    for report in (live, saved):
        assert "2 validations have failed (TimeoutError)" in report["warning"]
        assert (report["validation_value"], report["best_validation_value"]) == (None, 1.0)


def test_a_kill_repeats_none_that_finished_and_the_last_one_is_never_skipped(root):
    config, evaluator = config_of(max_generations=5), Scripted([4.0, 3.0, None, 1.0, None, 2.0])
    for generation in (2, 4, 5):
        with opened(root, config) as run:
            while run.generation < generation:
                run.step(evaluator)
            assert not run.stop_reason
            if generation == 5:
                run.close()
    assert SavedRun.of(Source.at(root)).report()["state"] == "stopped"
    with opened(root, config) as run:
        evaluator.finish(run).close()
    assert not list(evaluator.results)
    assert run_bits(run) == run_bits(Scripted([4.0, 3.0, 1.0, 2.0]).finish(in_memory(config)))
    file = root / "validated.npy"
    assert np.array_equal(np.load(file), evaluator.seen[4][0])
    assert ",validation_value," in (root / "history.csv").read_text().splitlines()[0]
    file.write_bytes(file.read_bytes()[:-1] + b"\x01")
    assert list(verify(Source.at(root)).damage) == [file]
    repair(RunDirectory(root))
    assert np.array_equal(np.load(file), evaluator.seen[4][0])


def test_a_repair_goes_no_further_than_a_validation_that_is_lost(root):
    with opened(root, config_of(max_generations=5)) as run:
        run.step(evaluator := Scripted([4.0, *[1.0, 2.0, 3.0] * 2]))
        run.step(evaluator)
        run.step(evaluator)
        segment, place = run.journal.position
        truth = run_bits(evaluator.finish(run))
        run.journal.sync()
    with path_of(root / "journal", segment).open("r+b") as file:
        file.seek(byte_of(place - 1))
        file.write(b"x")
    report = repair(RunDirectory(root))
    assert (report.evaluations, report.lost, report.exact) == (19, 12, True)
    with opened(root, config_of(max_generations=5)) as run:
        assert run_bits(evaluator.finish(run)) == truth


@pytest.mark.parametrize(
    ("text", "keeps_best", "same_search"),
    [
        ("validation.every=7", True, True),
        ("validation.args.episodes=3", False, True),
        ("validation.enabled=false", False, True),
        ("problem.sigma0=0.1", True, False),
        ("problem.lower=50", False, False),
        ("problem.constraint_tolerance=1", False, False),
        ("objective.args.scale=2", False, False),
        ("search.seed=2", False, False),
    ],
)
def test_a_fork_drops_the_best_if_it_changes_what_that_means(root, text, keeps_best, same_search):
    with opened(root / "run", config_of(max_generations=3, **CONSTRAINED)) as run:
        Scripted().finish(run)
    fork(Source.at(root / "run"), RunDirectory(root / "fork"), [text])
    new = load(Source.at(root / "fork"), rows=True)[1]
    new.search.state.changed_at = 0  # which only tells the diagnosis where to begin
    assert (bits(new.search) == bits(run.search)) == same_search
    kept = new.validation and new.validation.best_x is not None
    assert bool(kept) == keeps_best and new.history_rows().shape == (3, len(new.history.columns))
    if keeps_best:
        assert (new.validation.best_value, new.validation.best_totals) == (98, {"count": 18})
