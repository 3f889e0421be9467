"""Hands a generation out to several workers, local or remote, and collects their values."""

import sys
from abc import abstractmethod
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from lmcma_daemon.aliases import Floats
from lmcma_daemon.objective.context import Context
from lmcma_daemon.objective.interrupt import ABORT
from lmcma_daemon.objective.outcomes import Outcome

from .backend import Backend
from .policy import FailurePolicy
from .work import Work

Fill = Callable[[int, Floats], None]
Finished = list[tuple[list[int], Outcome | None]]  # None: the call was not made, and is still due


class Job(NamedTuple):
    """One call of the objective."""

    indices: list[int]
    context: Context


class ParallelBackend(Backend):
    """A back end that takes calls one by one, and reports them in the order in which they end."""

    backlog = 0  # the calls that are waiting for room
    most_rows = sys.maxsize  # that a call has room for, where a whole batch does not fit

    @abstractmethod
    def has_room(self) -> bool:
        """Whether `submit` may be called now."""

    @abstractmethod
    def submit(self, job: Job, fill: Fill) -> bool:
        """Start a call. Return False if it did not start, and should be submitted again."""

    @abstractmethod
    def wait(self) -> Finished:
        """The calls that have ended, after a short wait that the interrupt cuts shorter."""

    @abstractmethod
    def abandon(self) -> None:
        """End the calls in flight, with no result."""

    def withdraw(self) -> None:
        """Take back the calls in flight that no worker is executing. `wait` reports them."""

    def is_stalled(self) -> bool:
        """Whether it may be waiting for workers that never come."""
        return False

    def threads(self) -> int:
        """How many calls its workers could run at once, were there no limit but their number."""
        return self.size

    def evaluate(self, work: Work, context: Context, policy: FailurePolicy) -> None:
        interrupt, sources, pending = self._interrupt, self._shared.sources, work.pending
        # Smaller batches, if full ones would leave workers idle.
        rows = max(1, min(self._spec.batch or 1, -(-len(pending) // self.size)))
        calls = deque(pending[start : start + rows] for start in range(0, len(pending), rows))
        in_flight, usage, watch = 0, self._shared.usage, self._shared.watch

        def is_draining() -> bool:
            # A run that has met a stop rule, such as `max_time`, does not wait for ever.
            late = self.is_stalled() and getattr(work, "stop_reason", None)
            return bool(interrupt.level or policy.fatal_error or late or sources.finds_an_edit())

        while interrupt.level != ABORT:
            threads, was_in_flight = self.threads(), in_flight
            while calls and not is_draining() and self.has_room():
                if len(calls[0]) > (most := self.most_rows):
                    first = calls.popleft()
                    calls.extendleft([first[most:], first[:most]])
                if self.submit(Job(calls[0], context), work.fill):
                    calls.popleft()
                    in_flight += 1
            draining = is_draining()
            self.backlog = 0 if draining else len(calls)
            usage.workers, usage.waiting_for = min(self.size, threads), self.waiting_for
            usage.advance(threads, min(was_in_flight, threads))
            if not in_flight and not self.backlog:
                usage.end_generation()
                return
            if draining:
                self.withdraw()
            watch.start()
            try:
                finished = self.wait()
            finally:
                watch.stop()
            busy = min(in_flight, usage.workers)
            usage.calls += len(finished)
            usage.advance(threads, busy, 0 if calls else usage.workers - busy)
            for indices, outcome in finished:
                in_flight -= 1
                if outcome is None:
                    calls.appendleft(indices)
                elif again := policy.handle_outcome(work, indices, outcome):
                    calls.extendleft([index] for index in reversed(again))
        self.abandon()
