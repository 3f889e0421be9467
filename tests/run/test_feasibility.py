"""With constraints, no figure, target or verdict takes an infeasible point for an answer."""

import h5py
import pytest

from lmcma_daemon.diagnosis import assess
from lmcma_daemon.durable.reader import SavedRun, Source, load
from lmcma_daemon.objective.results import Measured
from lmcma_daemon.search import Answer
from tests.durable.measured import in_memory
from tests.durable.runs import config_of, opened, scratch

CONSTRAINED = {"method": "auto", "period": None, "constraints": 2, "constraint_tolerance": 0.1}
NOISY = {"noisy": True, "is_mean": True, "phase": "averaging", "mean_cost": 1.0, "mean_error": 0.01}


def test_the_best_point_is_the_least_violation_and_then_the_best_feasible_one():
    steps = [  # a value and its violation; then the best value, and whether that is feasible
        (1.0, 3.0, 1.0, False, 3.0),
        (1.0, 3.0, 1.0, False, 3.0),  # x0 again
        (5.0, 2.0, 5.0, False, 2.0),
        (0.0, 2.5, 5.0, False, 2.0),
        (8.0, 0.1, 8.0, True, 0.1),
        (-1.0, 0.2, 8.0, True, 0.1),
    ]
    with scratch() as root, opened(root, config_of(**CONSTRAINED)) as run:
        assert [run.report()[key] for key in ("feasible", "violation")] == [False, None]
        for index, (value, violation, *expected) in enumerate(steps):
            x = run.search.point(index)
            run.record_measured(index, Measured(value, (-7.0, violation), {}))
            run.end_generation()
            if index == 2:
                run.commit()
            saved, loaded = load(Source.at(root))
            for report in (run.report(), saved.report()):
                assert [report[key] for key in ("best_value", "feasible", "violation")] == expected
            assert (loaded.search.answer_x == x).all() == (value == expected[0]) or index < 2
        assert (
            dict(zip(run.history.columns, run.history_rows()[-1], strict=True))["violation"] == 0.1
        )
        with h5py.File(run.snapshot()) as file:
            assert (file.attrs["feasible"], file.attrs["violation"]) == (1, 0.1)


@pytest.mark.parametrize(
    ("violation", "scalars", "words"),
    [
        (0.1, {}, None),
        (0.25, {}, "violates a constraint by 0.25"),
        (0.0, NOISY | {"mean_feasible": True}, None),
        (0.0, NOISY | {"mean_feasible": None}, "not sure"),
        (0.0, NOISY | {"mean_feasible": False, "mean_violation": 0.5}, "by 0.5"),
    ],
)
@pytest.mark.parametrize("target", [None, 2.0])
def test_only_a_surely_feasible_answer_is_a_success(violation, scalars, words, target):
    run = in_memory(config_of(**CONSTRAINED, target=target))
    known = {"settled": "converged", "repeated_cost": 1.0, "probed_cost": 1.0} | scalars
    run.search.state.generation = 1
    run.search.state.answer = Answer(1.0, violation, violation <= 0.1, **known)
    assert run.stop_reason == ("target" if target and not words else "converged")
    found = assess(run.stop_reason, run)
    assert found.success == (not words) and (words or "") in found.explanation


@pytest.mark.parametrize(
    ("settings", "warns"),
    [
        ({"provide": ("seed",)}, True),
        ({"command": ("sim", "--seed={seed}")}, True),
        ({"provide": ("seed",), "noisy": True}, False),
        ({"provide": ("seed",), "method": "auto", "period": None}, False),
        ({"provide": ("index",)}, False),
    ],
)
def test_the_papers_method_warns_of_a_seed_for_each_generation(caplog, settings, warns):
    with scratch() as root, opened(root, config_of(**settings)):
        report = SavedRun.of(Source.at(root)).report()
    assert ("collapse σ" in caplog.text, "collapse σ" in (report["warning"] or "")) == (
        warns,
        warns,
    )
    assert (report["feasible"], report["violation"], report["constraints"]) == (None, None, 0)
