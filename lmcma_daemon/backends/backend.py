"""What passes between a run and whatever evaluates its points."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from time import perf_counter
from typing import TYPE_CHECKING, Any, Protocol

from lmcma_daemon.aliases import Floats

if TYPE_CHECKING:
    from lmcma_daemon.objective.context import Context
    from lmcma_daemon.objective.outcomes import Failure
    from lmcma_daemon.objective.results import Measured, Metrics
    from lmcma_daemon.search.recipes import Recipe

    from .policy import FailurePolicy
    from .usage import Usage


class Work(Protocol):
    """The generation in progress. Points and values are in the user's coordinates and sign."""

    @property
    def pending(self) -> list[int]:
        """The indices that have no value yet, in rising order."""

    @property
    def population(self) -> int:
        """The number of evaluations in a usual generation."""

    @property
    def failure_limit(self) -> int:
        """The failures in a row that end the run, unless `max_consecutive_failures` is set."""

    @property
    def first_number(self) -> int:
        """The number, within the whole run, of the evaluation with index 0."""

    @property
    def generation_seed(self) -> int:
        """One number below 2**31 per generation, the same after a restart of the process."""

    @property
    def generation(self) -> int:
        """The number of generations that have finished."""

    @property
    def totals(self) -> Metrics:
        """The sum of each metric over the finished generations. The objective gets only copies."""

    @property
    def most_metric_numbers(self) -> int:
        """How many numbers the run has room for in the metrics of one evaluation."""

    def stream(self, indices: Sequence[int]) -> Iterator[Floats]:
        """Fresh points, in order. Drop each before taking the next, to stay in the plan."""

    def fill(self, index: int, out: Floats) -> None:
        """Form one point in a contiguous buffer of the caller's."""

    def recipe(self, index: int) -> Recipe:
        """How another process can form that point."""

    def rows_in_use(self) -> list[Floats]:
        """The vectors that a recipe may need again, however long none has."""

    def record(self, index: int, value: float) -> None:
        """Take a checked value. A `DurableRun` journals it, as it does the two below."""

    def record_measured(self, index: int, measured: Measured) -> None:
        """Take a checked value with its constraints and metrics, which fit the totals."""

    def record_failure(self, index: int, failure: Failure) -> None:
        """Take a failure that is not to be tried again."""

    def keep_failure(self, index: int, failure: Failure) -> None:
        """Keep the input of the failure that ends the run. Its point stays pending."""


class Wave:
    """A `Work` that offers only some of its pending points."""

    def __init__(
        self, work: Work, pending: list[int], after_fill: Callable[[], None] | None
    ) -> None:
        self._work, self.pending, self._after_fill = work, pending, after_fill

    def fill(self, index: int, out: Floats) -> None:
        self._work.fill(index, out)
        if self._after_fill:
            self._after_fill()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._work, name)


class Stopwatch:
    """Adds up the time spent waiting for the objective.

    Its state is one number, so that another thread always reads a whole one. Stopped, `mark` is
    the total. Running, it is the total minus the clock, which is negative.
    """

    __slots__ = ("mark",)

    def __init__(self) -> None:
        self.mark = 0.0

    def start(self) -> None:
        self.mark -= perf_counter()

    def stop(self) -> None:
        self.mark = self.seconds

    @property
    def seconds(self) -> float:
        mark = self.mark
        return mark + perf_counter() if mark < 0 else mark


class Backend(ABC):
    """A place where the objective runs: this process, local workers or a Dask cluster."""

    size = 1  # the calls that it can have in flight
    peak = 0  # the most that a local worker has taken, with its children and without shared points
    waiting_for: str | None = None  # what it lacks, if it can evaluate nothing now
    is_barred: Callable[[], bool] = bool  # from starting a call; the evaluator sets it
    usage: Usage  # which the evaluator gives it, and it keeps up to date

    @abstractmethod
    def start(self) -> None:
        """Load the objective, so that a broken one is reported before any evaluation."""

    @abstractmethod
    def evaluate(
        self, work: Work, context: Context, policy: FailurePolicy, watch: Stopwatch
    ) -> None:
        """Evaluate the pending points, until an interrupt comes or the policy gives up."""

    @abstractmethod
    def close(self) -> None:
        """Abandon what is in flight, and unload the objective."""

    def memory_now(self) -> int:
        """The resident bytes of the local workers. Any thread may ask."""
        return 0
