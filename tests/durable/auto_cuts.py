"""The schedules of power_cuts.py for `auto`: a few generations from somewhere in each phase."""

import copy
import functools
import itertools
from typing import NamedTuple
from unittest import mock

import numpy as np

from lmcma_daemon.config import from_keywords, resolve
from lmcma_daemon.core import State, new_search
from lmcma_daemon.core.auto import PHASES
from lmcma_daemon.durable import answer, creation, history, startup
from lmcma_daemon.memory import plan_run
from tests.durable.power_cuts import TIGHT, Schedule
from tests.durable.runs import bits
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
    bits: str
    best_x: np.ndarray


def config_of(bounded, **more):
    return from_keywords(**AUTO | BUDGET | TIGHT | (BOUNDS if bounded else {}) | more)


def value_at(shape, bounded, search, index):
    """With bounds, a few evaluations always fail."""
    if bounded and (7 * search.state.generation + index) % 23 == 22:
        return None
    return SHAPES[shape](search.point(index), search.first_number + index)


@functools.cache
def moments(shape, bounded):
    """In memory: no line of the storage code has a part in them."""
    config = config_of(bounded)
    space = startup.space_of(resolve(config.problem))
    plan = plan_run(config, AUTO["dimension"], space, None)
    search, found = new_search(plan.algorithm_version, plan.parameters, space), []
    for _ in range(GENERATIONS // 4 if shape == "noisy" else GENERATIONS):
        s = search.state
        P = search.rows.P[s.slots[: s.directions]]
        found.append(Moment(copy.deepcopy(s), P, bits(search), answer.best_x(search)))
        if s.ended:
            break
        for index in search.pending:
            search.record(index, value_at(shape, bounded, search, index))
        search.tell()
    return found


@functools.cache
def phases_of(case):
    return [moment.state.auto.phase for moment in moments(*case)[:-LENGTH]]


class AutoSchedule(Schedule):
    """Its run is created in the middle of a search, as a fork is. Seeds take turns at phases."""

    def __init__(self, root, seed, counts=None):
        super().__init__(root, seed, counts=counts)
        rng, phase = self.rng, list(PHASES)[seed % len(PHASES)]
        cases = [case for case in CASES if phase in phases_of(case)]
        assert cases, f"no objective of tests/shapes.py reaches the phase {phase}"
        case = rng.choice(cases)
        self.moments, self.value_at = moments(*case), functools.partial(value_at, *case)
        self.first = max(0, aim(rng, phases_of(case), phase) - rng.randrange(3))
        self.last, self.outages = self.first + LENGTH, (self.first + 1,)
        self.config = config_of(case[1], checkpoint_every=rng.choice((0, 60, 60)))

    @property
    def expected(self):
        return self.moments[self.last][-2:]

    def play(self):
        with mock.patch.object(startup, "create", self.create):
            super().play()

    def create(self, lock, plan, info, space):
        start, table = self.moments[self.first], np.zeros(history.shape(plan.parameters))
        populate = creation.copy_of(info, space, copy.deepcopy(start.state), table, 0.0, start.P)
        creation.create(lock, plan, info, space, populate if self.first else None)

    def cut(self):
        if self.written[0] >= 0:
            s = self.moments[self.written[0]].state
            self.counts.update(labels(s.auto.phase, s.restarts))
        super().cut()
