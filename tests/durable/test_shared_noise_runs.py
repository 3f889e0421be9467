"""A fine-tuning in small: named tensors, shared noise, metrics and a validation of x0.

It is taken up again in each way, at each moment at which it holds something that no other run does.
"""

import copy
import functools
import shutil
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import pytest

from lmcma_daemon import open_state
from lmcma_daemon.config import from_keywords
from lmcma_daemon.durable.fork import fork
from lmcma_daemon.durable.reader import Source, load
from lmcma_daemon.durable.repair import repair
from lmcma_daemon.storage import container
from lmcma_daemon.storage.directory import RunDirectory
from tests import phases, shapes
from tests.durable import auto_cuts, measured
from tests.durable.power_cuts import lay_out_once
from tests.durable.runs import answer_of, opened, other_rules, run_bits, scratch

X0 = np.concatenate([tensor.ravel() for tensor in shapes.TENSORS.values()])


@pytest.fixture
def root():
    with scratch() as folder, mock.patch.object(container, "lay_out", lay_out_once):
        yield Path(folder)


def config():
    return from_keywords(**phases.AUTO | auto_cuts.BUDGET | measured.named("shared"))


def advance(run, generation):
    while run.generation < generation:
        measured.step(run, "shared")


def seen(run):
    """Its bits, its answer, and its history but for the times."""
    names = [name for name in run.history.fixed if name != "seconds"]
    columns = {name: run.history.column(name, run.generation, 0).tobytes() for name in names}
    return run_bits(run), answer_of(run.search), columns


@functools.cache
def undisturbed():
    """The run before each generation, until a while after x0 has been beaten."""
    run, runs = measured.in_memory(config()), []
    while len(runs) < 8 or any(before.search.answer.is_x0 for before in runs[-4:]):
        runs.append(copy.deepcopy(run))
        measured.step(run, "shared")
    return runs


def last_at_x0():
    return max(run.generation for run in undisturbed() if run.search.answer.is_x0)


def kill_in(path, generation):
    with opened(path, config()) as run:
        advance(run, generation)
        run.validate_if_due(measured.Scorer("shared"))
        for index in (0, len(run.pending) - 1, 2):  # the last may be x0
            run.take(index, measured.result_at("shared", run, index))
        run.journal.sync()
        return seen(run)


def test_the_run_has_all_that_it_is_meant_to():
    first, before, after = (undisturbed()[g] for g in (1, last_at_x0(), last_at_x0() + 1))
    assert np.ptp(first.search.state.scales) == 0 < np.ptp(undisturbed()[2].search.state.scales)
    assert before.search.answer.phase == after.search.answer.phase == "shared_noise"
    assert np.array_equal(before.search.answer_x, X0) and (after.search.answer_x != X0).all()
    assert after.scores.start_cost < np.inf and len(after.history.metrics.labels) > 1


@pytest.mark.parametrize("way", ["start", "repair", "fork", "fork of a snapshot"])
@pytest.mark.parametrize("moment", ["before the scales", "as x0 is beaten", "after"])
def test_it_goes_on_to_the_same_bits(root, moment, way):
    generation = 0 if moment == "before the scales" else last_at_x0() + 2 * (moment == "after")
    killed = kill_in(path := root / "run", generation)
    assert seen(load(Source.at(path), rows=True)[1]) == killed
    if way == "repair":
        (path / "state.h5").unlink()
        assert not repair(RunDirectory(path)).lost
    elif way != "start":
        source = path
        if "snapshot" in way:
            with opened(path, config()) as run:
                source = shutil.copy(run.snapshot("monday"), root)
        fork(Source.at(source), RunDirectory(path := root / "fork"), [])
    with opened(path, config()) as run:
        assert seen(run) == killed
        advance(run, undisturbed()[-1].generation)
        assert seen(run) == seen(undisturbed()[-1])


@pytest.mark.parametrize("change", ["search.seed=2", "problem.upper=1000", "search.population=10"])
def test_a_fork_with_other_settings_still_scales_its_tensors(root, change):
    kill_in(root / "run", 0)
    fork(Source.at(root / "run"), RunDirectory(root / "fork"), [change])
    run = load(Source.at(root / "fork"), rows=True)[1]
    advance(run, 4)
    assert run.search.state.scales == pytest.approx(undisturbed()[4].search.state.scales)


def test_other_rules_without_a_slot_give_x0_with_the_figures_that_it_had_as_the_answer(root):
    with opened(root, config()) as run, mock.patch.object(run._store, "write_answer"):
        advance(run, last_at_x0())
        run.commit()
        committed = answer_of(run.search), run.search.answer.start_error
        advance(run, last_at_x0() + 1)
        assert not run.search.answer.is_x0 and run.search.answer.start_cost != committed[0][0]
    with other_rules():
        search = load(Source.at(root))[1].search
    assert (answer_of(search), search.answer.start_error) == committed


@pytest.mark.parametrize("is_x0", [True, False])
def test_a_snapshot_tells_h5py_whether_its_answer_is_x0(root, is_x0):
    with opened(root, config()) as run:
        advance(run, last_at_x0() + (not is_x0))
        path = run.snapshot("monday")
    with h5py.File(path) as file, open_state(root) as state:
        gaps = file["best_x"][:] - X0
        assert file.attrs["answer_is_x0"] == is_x0 == (not gaps.any())
        assert file.attrs["distance"] == pytest.approx(np.sqrt(np.mean(gaps**2)))
        assert file.attrs["start_error"] == state.start_error > 0
