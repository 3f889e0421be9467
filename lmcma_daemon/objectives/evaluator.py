"""The one way to evaluate a generation, wherever the objective runs."""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

from lmcma_daemon.objectives.backend import Backend, Stopwatch, Wave, Work
from lmcma_daemon.objectives.benchmarks import benchmark_bytes
from lmcma_daemon.objectives.budget import Budget
from lmcma_daemon.objectives.command import input_bytes
from lmcma_daemon.objectives.in_process import InProcess
from lmcma_daemon.objectives.interrupt import ABORT, Abandoned, Interrupt
from lmcma_daemon.objectives.output import OutputLog
from lmcma_daemon.objectives.policy import FailurePolicy
from lmcma_daemon.objectives.pool import Pool
from lmcma_daemon.objectives.sources import SourceWatch
from lmcma_daemon.objectives.spec import ObjectiveSpec

if TYPE_CHECKING:
    from lmcma_daemon.config.settings import Objective

log = logging.getLogger("lmcma_daemon")
_DASK_BYTES = 64 * 2**20  # importing `distributed`, and a client
_DASK_COPIES = 3  # of a point in flight: the array, its pickle, and the message


def calls_in_flight(settings: Objective, dimension: int) -> int:
    """The most calls that are with a Dask cluster at a time."""
    return settings.workers or min(256, max(2, 2**25 // (8 * dimension * (settings.batch or 1))))


def buffer_bytes(settings: Objective, dimension: int) -> int:
    """What evaluation costs outside the workers' shares, and the point that `stream` yields."""
    call = 8 * dimension * (settings.batch or 1)
    if settings.scheduler:
        return _DASK_BYTES + _DASK_COPIES * call * calls_in_flight(settings, dimension)
    if settings.local_workers:
        file = input_bytes(settings.input_format, dimension) if settings.command else 0
        return settings.local_workers * (call + file + 2**17)  # and the kernel's pipe buffers
    if settings.benchmark:
        return benchmark_bytes(settings.benchmark, dimension, settings.rotated)
    return call if settings.batch else 0


class Evaluator:
    """Evaluates generations on the back end that the settings choose, under their failure policy.

    Calls come from one thread; `objective_seconds` and `memory_now` may be read from any.
    Entering it as a context does not start it. `evaluate` does, if `start` has not.
    """

    def __init__(
        self,
        settings: Objective,
        dimension: int,
        *,
        maximize: bool,
        interrupt: Interrupt,
        function: Callable[..., Any] | None = None,
        worker_share: int | None = None,
    ) -> None:
        self.budget, self.sources = Budget(settings, dimension), SourceWatch()
        self.budget.share = worker_share
        self.settings, self._interrupt = settings, interrupt
        self._spec = ObjectiveSpec.of(settings, dimension, maximize, function)
        self._policy = FailurePolicy(settings, interrupt)
        self._watch = Stopwatch()
        self._output = OutputLog()
        self._backend: Backend | None = None
        self._peak = 0
        self._warned_of_idle = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @property
    def last_failure(self) -> str | None:
        return self._policy.last_failure

    @property
    def objective_seconds(self) -> float:
        return self._watch.seconds

    @property
    def waiting_for(self) -> str | None:
        return getattr(self._backend, "waiting_for", None)

    def worker_peak(self) -> int:
        """The largest peak so far of a local worker with its children, without shared points."""
        backend = self._backend  # read once, as below: a reload asks from the control thread
        return max(self._peak, backend.peak if backend else 0)

    def memory_now(self) -> int:
        backend = self._backend  # read once, since the main thread may close it
        return backend.memory_now() if backend else 0

    def configure(self, settings: Objective) -> None:
        """Take other live settings. If they differ, the next `evaluate` starts fresh workers."""
        if settings != self.settings:
            self.close()
            self.budget.configure(settings)
            spec, self.settings, self._peak = self._spec, settings, 0
            self._spec = ObjectiveSpec.of(settings, spec.dimension, spec.maximize, spec.function)
            self._policy = FailurePolicy(settings, self._interrupt)
            self._warned_of_idle = False

    def start(self) -> None:
        """Load the objective, unless that is done or an abort comes first."""
        if self._backend or self._interrupt.level == ABORT:
            return
        try:
            self._backend = self._create_backend()
            self._backend.start()
        except Abandoned:
            self._interrupt.in_objective = False
            self.close()
        except BaseException:
            self.close()
            raise
        if self._interrupt.level == ABORT:
            self.close()

    def close(self) -> None:
        """End the workers. The next `evaluate` starts fresh ones."""
        self._peak = self.worker_peak()
        backend, self._backend = self._backend, None
        if backend:
            backend.close()

    def evaluate(self, work: Work) -> None:
        """Record a value or a failure for each pending index, unless interrupted first."""
        if self._backend is None and not self._interrupt.level:
            self.start()
        backend, policy = self._backend, self._policy
        if backend is None:
            return
        if backend.size > work.generation_size:
            self._warn_of_idle(backend.size, work.generation_size)
        policy.begin()
        try:
            if self.settings.batch and not self.settings.scheduler:
                self._evaluate_in_waves(backend, work)
            if not policy.fatal_error:
                backend.evaluate(work, policy, self._watch)
        except BaseException:
            self.close()
            raise
        if policy.fatal_error:
            raise policy.fatal_error

    def _evaluate_in_waves(self, backend: Backend, work: Work) -> None:
        """While the budget has no room for whole batches, offer only as many points as fit."""
        policy = self._policy
        while not (self._interrupt.level or policy.fatal_error):
            (rows, on_loan), pending = self.budget.next_rows(), work.pending
            if not pending or (rows == self.settings.batch and not on_loan):
                return
            after_fill = self.budget.take_loan if on_loan else None
            wave = Wave(work, pending[: rows * backend.size], after_fill)
            backend.evaluate(wave, policy, self._watch)

    def _create_backend(self) -> Backend:
        settings, spec, interrupt = self.settings, self._spec, self._interrupt
        if settings.scheduler:
            from lmcma_daemon.objectives.cluster import Cluster

            return Cluster(spec, settings, calls_in_flight(settings, spec.dimension), interrupt)
        if settings.local_workers:
            return Pool(
                spec, self.budget.workers, settings.timeout, interrupt, self.budget, self.sources
            )
        return InProcess(spec, interrupt, self._output, self.budget)

    def _warn_of_idle(self, workers: int, population: int) -> None:
        if not self._warned_of_idle:
            self._warned_of_idle = True
            log.warning(
                "There are %d workers for a population of %d, so %d will be idle. "
                "Use fewer, or start a run with a larger search.population.",
                *(workers, population, workers - population),
            )
