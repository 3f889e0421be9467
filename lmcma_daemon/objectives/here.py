"""Evaluation inside this process."""

from collections import deque
from collections.abc import Callable
from math import isfinite
from time import perf_counter
from typing import Any

import numpy as np

from lmcma_daemon.objectives.halt import NOW, Abandoned, Halt
from lmcma_daemon.objectives.outcomes import Outcome, checked, checked_batch, raised
from lmcma_daemon.objectives.policy import Policy
from lmcma_daemon.objectives.recipe import Recipe
from lmcma_daemon.objectives.stopwatch import Stopwatch
from lmcma_daemon.objectives.work import Work


class Here:
    """Nothing that returns after a halt of level NOW is recorded.

    An objective with a bare `except` would turn `Abandoned` into a penalty, and that into a value.
    """

    def __init__(self, recipe: Recipe, halt: Halt, policy: Policy, watch: Stopwatch) -> None:
        self._recipe, self._halt, self._policy, self._watch = recipe, halt, policy, watch
        try:
            halt.in_objective = recipe.python is not None
            self._function: Callable[..., Any] = recipe.load()
        finally:
            halt.in_objective = False

    def evaluate(self, work: Work) -> None:
        try:
            if self._recipe.batch:
                self._in_batches(work, self._recipe.batch)
            else:
                indices = work.pending
                while indices:
                    indices = self._one_by_one(work, indices)
        except Abandoned:
            pass
        finally:
            self._halt.in_objective = False
            self._watch.stop()

    def _one_by_one(self, work: Work, indices: list[int]) -> list[int]:
        """The hot loop. It ends early for a retry, and returns what is then left to do."""
        halt, policy, watch = self._halt, self._policy, self._watch
        function, record, clock = self._function, work.record, perf_counter
        if halt.level:
            return []
        points = work.stream(indices)
        for index in indices:
            x = next(points)
            try:
                watch.mark -= clock()
                halt.in_objective = True
                if halt.level:  # only now, or a signal in between would abandon nothing
                    break
                result = function(x)
                halt.in_objective = False
                watch.mark += clock()
            except (Exception, SystemExit) as error:
                halt.in_objective = False
                watch.stop()
                outcome: Outcome = raised(error)
            else:
                if isinstance(result, float) and isfinite(result) and not halt.level:
                    x = None  # type: ignore[assignment]
                    policy.streak = 0
                    record(index, float(result))
                    continue
                outcome = [checked(result, self._recipe.maximize)]
            x = result = None  # type: ignore[assignment]
            if halt.level == NOW:
                break
            if policy.settle(work, [index], outcome):
                return indices[indices.index(index) :]
            if policy.verdict or halt.level:
                break
        halt.in_objective = False
        return []

    def _in_batches(self, work: Work, rows: int) -> None:
        pending = work.pending
        calls = deque(pending[start : start + rows] for start in range(0, len(pending), rows))
        while calls and not self._halt.level and not self._policy.verdict:
            indices = calls.popleft()
            outcome = self._call_batch(work, indices)
            if self._halt.level != NOW:
                again = self._policy.settle(work, indices, outcome)
                calls.extendleft([index] for index in reversed(again))

    def _call_batch(self, work: Work, indices: list[int]) -> Outcome:
        x = np.empty((len(indices), self._recipe.dimension))
        for row, index in enumerate(indices):
            work.fill(index, x[row])
        self._watch.start()
        try:
            self._halt.in_objective = True
            if self._halt.level:
                raise Abandoned
            result = self._function(x)
            self._halt.in_objective = False
            return checked_batch(result, len(indices), self._recipe.maximize)
        except (Exception, SystemExit) as error:
            self._halt.in_objective = False
            return raised(error)
        finally:
            self._watch.stop()
