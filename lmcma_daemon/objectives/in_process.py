"""Evaluation inside this process."""

import os
from collections import deque
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from math import isfinite
from time import perf_counter
from typing import Any

import numpy as np

from lmcma_daemon.host import resident
from lmcma_daemon.objectives.backend import Backend, Stopwatch, Work
from lmcma_daemon.objectives.budget import Budget
from lmcma_daemon.objectives.interrupt import ABORT, Abandoned, Interrupt
from lmcma_daemon.objectives.outcomes import (
    Failure,
    Outcome,
    checked,
    checked_batch,
    end_stray_fork,
    raised,
)
from lmcma_daemon.objectives.output import OutputLog
from lmcma_daemon.objectives.policy import FailurePolicy
from lmcma_daemon.objectives.spec import ObjectiveSpec


class InProcess(Backend):
    """Calls the objective in the caller's thread.

    Nothing that returns after an abort is recorded: an objective with a bare `except` would turn
    `Abandoned` into a penalty, and that into a value.
    """

    _function: Callable[..., Any]

    def __init__(
        self, spec: ObjectiveSpec, interrupt: Interrupt, output: OutputLog, budget: Budget
    ) -> None:
        self._spec, self._interrupt, self._budget = spec, interrupt, budget
        self._pid = os.getpid()
        self._at_rest = 0  # the memory that a daemon's objective holds between calls
        # A benchmark prints nothing, and a library caller's function prints where it likes.
        self._capture = partial(output.capture, interrupt) if spec.python else nullcontext

    def start(self) -> None:
        before = resident() if self._spec.python else 0
        with self._capture():
            try:
                self._interrupt.in_objective = self._spec.python is not None
                self._function = self._spec.load()
                self._at_rest = resident() - before if before else 0
            finally:
                self._interrupt.in_objective = False

    def close(self) -> None:
        pass  # the objective goes with this object

    def evaluate(self, work: Work, policy: FailurePolicy, watch: Stopwatch) -> None:
        self._pid = os.getpid()
        with self._capture():
            try:
                if self._spec.batch:
                    self._in_batches(work, policy, watch, self._spec.batch)
                else:
                    indices = work.pending
                    while indices:
                        indices = self._one_by_one(work, policy, watch, indices)
            except Abandoned:
                pass
            finally:
                self._interrupt.in_objective = False
                watch.stop()
                if self._interrupt.level:
                    end_stray_fork(self._pid)

    def _failure(self, error: BaseException) -> Failure:
        """What the objective raised, as a failure, unless it is meant for whoever called us."""
        self._interrupt.in_objective = False
        end_stray_fork(self._pid, error)
        # Not by its class, since asyncio is a large import.
        failed = (
            isinstance(error, Exception | SystemExit) or type(error).__name__ == "CancelledError"
        )
        if isinstance(error, Abandoned) or not (failed or self._spec.python):
            raise error
        return raised(error)

    def _one_by_one(
        self, work: Work, policy: FailurePolicy, watch: Stopwatch, indices: list[int]
    ) -> list[int]:
        """The hot loop. It ends early for a retry, and returns what is then left to do."""
        interrupt, function, record, clock = (
            self._interrupt,
            self._function,
            work.record,
            perf_counter,
        )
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
            except BaseException as error:
                outcome: Outcome = self._failure(error)
                watch.stop()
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

    def _in_batches(self, work: Work, policy: FailurePolicy, watch: Stopwatch, rows: int) -> None:
        pending = work.pending
        calls = deque(pending[start : start + rows] for start in range(0, len(pending), rows))
        while calls and not self._interrupt.level and not policy.fatal_error:
            indices = calls.popleft()
            outcome = self._call_batch(work, watch, indices)
            if self._interrupt.level != ABORT:
                again = policy.handle_outcome(work, indices, outcome)
                calls.extendleft([index] for index in reversed(again))

    def _call_batch(self, work: Work, watch: Stopwatch, indices: list[int]) -> Outcome:
        x = np.empty((len(indices), self._spec.dimension))
        for row, index in enumerate(indices):
            work.fill(index, x[row])
        before = resident() if self._spec.python and self._budget.wants_call(len(x)) else 0
        watch.start()
        try:
            self._interrupt.in_objective = True
            if self._interrupt.level:
                raise Abandoned
            result = self._function(x)
            self._interrupt.in_objective = False
            return checked_batch(result, len(indices), self._spec.maximize)
        except BaseException as error:
            return self._failure(error)
        finally:
            watch.stop()
            if before:  # the process's peak may be an earlier one, which errs on the safe side
                peak = self._at_rest + resident("VmHWM") - before
                self._at_rest += resident() - before
                self._budget.note_call(len(indices), peak, self._at_rest)
