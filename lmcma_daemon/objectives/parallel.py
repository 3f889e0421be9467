"""Hands a generation out to several workers, local or remote, and collects their values."""

from abc import abstractmethod
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from lmcma_daemon.aliases import Floats
from lmcma_daemon.objectives.backend import Backend, Stopwatch, Work
from lmcma_daemon.objectives.interrupt import ABORT, Interrupt
from lmcma_daemon.objectives.outcomes import Outcome
from lmcma_daemon.objectives.policy import FailurePolicy
from lmcma_daemon.objectives.spec import ObjectiveSpec

Fill = Callable[[int, Floats], None]
Finished = list[tuple[list[int], Outcome]]


class Job(NamedTuple):
    """One call of the objective."""

    indices: list[int]
    first_number: int
    seed: int


class ParallelBackend(Backend):
    """A back end that takes calls one by one, and reports them in the order in which they end."""

    def __init__(self, spec: ObjectiveSpec, size: int, interrupt: Interrupt) -> None:
        self._spec, self.size, self._interrupt = spec, size, interrupt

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

    def evaluate(self, work: Work, policy: FailurePolicy, watch: Stopwatch) -> None:
        interrupt = self._interrupt
        pending, first_number, seed = work.pending, work.first_number, work.generation_seed
        # Smaller batches, if full ones would leave workers idle.
        rows = max(1, min(self._spec.batch or 1, -(-len(pending) // self.size)))
        calls = deque(pending[start : start + rows] for start in range(0, len(pending), rows))
        in_flight = 0
        while interrupt.level != ABORT:
            while calls and not interrupt.level and not policy.fatal_error and self.has_room():
                if self.submit(Job(calls[0], first_number, seed), work.fill):
                    calls.popleft()
                    in_flight += 1
            if not in_flight and (not calls or interrupt.level or policy.fatal_error):
                return
            watch.start()
            try:
                finished = self.wait()
            finally:
                watch.stop()
            for indices, outcome in finished:
                in_flight -= 1
                if again := policy.handle_outcome(work, indices, outcome):
                    calls.extendleft([index] for index in reversed(again))
        self.abandon()
