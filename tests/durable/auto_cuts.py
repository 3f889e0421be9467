"""The schedules of power_cuts.py for `auto`: a few generations from somewhere in each phase."""

import copy
import functools
import itertools
from typing import NamedTuple
from unittest import mock

import numpy as np

from lmcma_daemon.config import Stop, from_keywords
from lmcma_daemon.durable import creation, startup
from lmcma_daemon.run import answer
from lmcma_daemon.run.ledger import Ledger
from lmcma_daemon.run.run import Run
from lmcma_daemon.search import State
from lmcma_daemon.search.auto import PHASES
from tests.durable import measured
from tests.durable.power_cuts import TIGHT, Schedule
from tests.durable.runs import run_bits
from tests.phases import AUTO, GENERATIONS, aim, labels
from tests.shapes import SHAPES

BOUNDS = {"lower": -4.0, "upper": [1.0, 5.0] * 3, "x0": [0.5, 3.0] * 3}
BUDGET = {"max_generations": 10**9}  # or a run that has settled would close as finished
CASES = [("pitted", False), *itertools.product(("smooth", "rough", "noisy"), (False, True))]
LENGTH = 5  # generations


class Moment(NamedTuple):
    """An undisturbed search, between two generations."""

    state: State
    P: np.ndarray  # oldest first
    ledger: Ledger
    bits: str  # if the run finishes here, as are the next two
    best_x: np.ndarray
    validated: np.ndarray | None


def config_of(bounded, **more):
    return from_keywords(**AUTO | BUDGET | TIGHT | (BOUNDS if bounded else {}) | more)


def result_at(shape, bounded, run, index):
    """With bounds, a few evaluations always fail."""
    if run.validation:
        return measured.result_at(shape, run, index)
    if bounded and (7 * run.generation + index) % 23 == 22:
        return None
    return SHAPES[shape](run.search.point(index), run.first_number + index)


def settings_of(shape, is_measured):
    return measured.named(shape) if is_measured else {}


@functools.cache
def moments(shape, bounded, is_measured):
    """Of a run in memory, and all its results."""
    run = measured.in_memory(config_of(bounded, **settings_of(shape, is_measured)))
    search, scorer, found, results = run.search, measured.Scorer(shape), [], []
    for _ in range(GENERATIONS // 4 if shape == "noisy" else GENERATIONS):
        s = search.state
        P, end = (
            search.rows.P[s.slots[: s.directions]],
            Run(search, ledger=copy.deepcopy(run.ledger)),
        )
        end.stop_rules = Stop(max_generations=s.generation)
        end.validate_if_due(scorer)
        ends = run_bits(end), answer.best_x(search), end.validation and end.validation.best_x
        found.append(Moment(copy.deepcopy(s), P, copy.deepcopy(run.ledger), *ends))
        if s.ended:
            break
        for index in run.pending:
            results.append(result_at(shape, bounded, run, index))
            run.take(index, results[-1])
        run.tell()
        run.validate_if_due(scorer)
    return found, results


@functools.cache
def phases_of(case):
    return [moment.state.auto.phase for moment in moments(*case)[0][:-LENGTH]]


class AutoSchedule(Schedule):
    """Its run is created in the middle of a search, as a fork is. Seeds take turns at phases."""

    is_measured, cases = False, CASES

    def __init__(self, root, seed, counts=None):
        super().__init__(root, seed, counts=counts)
        rng, cases = self.rng, [(*case, self.is_measured) for case in self.cases]
        reached = [phase for phase in PHASES if any(phase in phases_of(case) for case in cases)]
        phase = reached[seed % len(reached)]
        case = rng.choice([case for case in cases if phase in phases_of(case)])
        (self.moments, self.results), (shape, bounded, _) = moments(*case), case
        self.result_at = functools.partial(result_at, shape, bounded)
        self.first = max(0, aim(rng, phases_of(case), phase) - rng.randrange(3))
        self.last, self.outages = self.first + LENGTH, (self.first + 1,)
        more = {"checkpoint_every": rng.choice((0, 60, 60))}
        if self.is_measured:
            more["journal_limit"] = rng.choice((4096, 8192, 2**20))
        self.config = config_of(bounded, **settings_of(shape, self.is_measured) | more)
        self.scorer = measured.Scorer(shape)

    @property
    def expected(self):
        return self.moments[self.last][-3:]

    def play(self):
        with mock.patch.object(startup, "create", self.create):
            super().play()

    def create(self, lock, plan, info, space):
        (state, P, ledger, *_), table = self.moments[self.first], np.zeros(info.history_shape)
        state, ledger = copy.deepcopy((state, ledger))
        populate = creation.copy_of(info, space, state, table, 0.0, P, ledger)
        creation.create(lock, plan, info, space, populate if self.first else None)

    def cut(self):
        if self.written[0] >= 0:
            s = self.moments[self.written[0]].state
            self.counts.update(labels(s.auto.phase, s.restarts))
        super().cut()


class MeasuredSchedule(AutoSchedule):
    """With constraints, metrics, totals that steer the objective, and validation."""

    is_measured = True

    def close(self, run):
        super().close(run)
        if run.generation == self.last:
            truth = dict(enumerate(map(measured.row_of, self.results[: run.first_number])))
            rows = measured.require_same_table(self.directory.path, truth)
            self.counts["rows of the table compared"] += rows

    def check_disk(self):
        super().check_disk()
        file, point = self.directory.validated, self.expected[2]
        if self.finished is not None:
            assert file.exists() == (self.finished and point is not None), "validated.npy is stale"
        assert not file.exists() or file.read_bytes().endswith(point.tobytes()), "it is spoilt"
