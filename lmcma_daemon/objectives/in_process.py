"""Evaluation inside this process."""

from collections import deque
from collections.abc import Callable
from math import isfinite
from time import perf_counter
from typing import Any

import numpy as np

from lmcma_daemon.objectives.backend import Work
from lmcma_daemon.objectives.interrupt import ABORT, Abandoned, Interrupt
from lmcma_daemon.objectives.outcomes import Outcome, checked, checked_batch, raised
from lmcma_daemon.objectives.policy import FailurePolicy
from lmcma_daemon.objectives.spec import ObjectiveSpec
from lmcma_daemon.objectives.stopwatch import Stopwatch


class InProcess:
    """Nothing that returns after an interrupt of level ABORT is recorded.

    An objective with a bare `except` would turn `Abandoned` into a penalty, and that into a value.
    """

    def __init__(
        self, spec: ObjectiveSpec, interrupt: Interrupt, policy: FailurePolicy, watch: Stopwatch
    ) -> None:
        self._spec, self._interrupt, self._policy, self._watch = spec, interrupt, policy, watch
        try:
            interrupt.in_objective = spec.python is not None
            self._function: Callable[..., Any] = spec.load()
        finally:
            interrupt.in_objective = False

    def evaluate(self, work: Work) -> None:
        try:
            if self._spec.batch:
                self._in_batches(work, self._spec.batch)
            else:
                indices = work.pending
                while indices:
                    indices = self._one_by_one(work, indices)
        except Abandoned:
            pass
        finally:
            self._interrupt.in_objective = False
            self._watch.stop()

    def _one_by_one(self, work: Work, indices: list[int]) -> list[int]:
        """The hot loop. It ends early for a retry, and returns what is then left to do."""
        interrupt, policy, watch = self._interrupt, self._policy, self._watch
        function, record, clock = self._function, work.record, perf_counter
        if interrupt.level:
            return []
        points = work.stream(indices)
        for index in indices:
            x = next(points)
            try:
                watch.mark -= clock()
                interrupt.in_objective = True
                if interrupt.level:  # only now, or a signal in between would abandon nothing
                    break
                result = function(x)
                interrupt.in_objective = False
                watch.mark += clock()
            except (Exception, SystemExit) as error:
                interrupt.in_objective = False
                watch.stop()
                outcome: Outcome = raised(error)
            else:
                if isinstance(result, float) and isfinite(result) and not interrupt.level:
                    x = None  # type: ignore[assignment]
                    policy.streak = 0
                    record(index, float(result))
                    continue
                outcome = [checked(result, self._spec.maximize)]
            x = result = None  # type: ignore[assignment]
            if interrupt.level == ABORT:
                break
            if policy.handle_outcome(work, [index], outcome):
                return indices[indices.index(index) :]
            if policy.fatal_error or interrupt.level:
                break
        interrupt.in_objective = False
        return []

    def _in_batches(self, work: Work, rows: int) -> None:
        pending = work.pending
        calls = deque(pending[start : start + rows] for start in range(0, len(pending), rows))
        while calls and not self._interrupt.level and not self._policy.fatal_error:
            indices = calls.popleft()
            outcome = self._call_batch(work, indices)
            if self._interrupt.level != ABORT:
                again = self._policy.handle_outcome(work, indices, outcome)
                calls.extendleft([index] for index in reversed(again))

    def _call_batch(self, work: Work, indices: list[int]) -> Outcome:
        x = np.empty((len(indices), self._spec.dimension))
        for row, index in enumerate(indices):
            work.fill(index, x[row])
        self._watch.start()
        try:
            self._interrupt.in_objective = True
            if self._interrupt.level:
                raise Abandoned
            result = self._function(x)
            self._interrupt.in_objective = False
            return checked_batch(result, len(indices), self._spec.maximize)
        except (Exception, SystemExit) as error:
            self._interrupt.in_objective = False
            return raised(error)
        finally:
            self._watch.stop()
