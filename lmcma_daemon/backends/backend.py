"""What each place of evaluation does for the evaluator, and what it gets from it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

from lmcma_daemon.objective.context import Context
from lmcma_daemon.objective.interrupt import Interrupt
from lmcma_daemon.objective.sources import SourceWatch
from lmcma_daemon.objective.spec import ObjectiveSpec

from .policy import FailurePolicy
from .usage import Stopwatch, Usage
from .work import Work


@dataclass(frozen=True)
class Shared:
    """What a back end obeys, and what it keeps up to date for its evaluator."""

    interrupt: Interrupt
    sources: SourceWatch = field(default_factory=SourceWatch)
    usage: Usage = field(default_factory=Usage)
    watch: Stopwatch = field(default_factory=Stopwatch)


class Backend(ABC):
    """A place where the objective runs: this process, local workers or a Dask cluster."""

    size = 1  # the calls that it can have in flight
    peak = 0  # the most that a local worker has taken, with its children and without shared points
    waiting_for: str | None = None  # what it lacks, if it can evaluate nothing now

    def __init__(self, spec: ObjectiveSpec, shared: Shared) -> None:
        self._spec, self._shared, self._interrupt = spec, shared, shared.interrupt

    @abstractmethod
    def start(self) -> None:
        """Load the objective, so that a broken one is reported before any evaluation."""

    @abstractmethod
    def evaluate(self, work: Work, context: Context, policy: FailurePolicy) -> None:
        """Evaluate the pending points, until an interrupt comes or the policy gives up."""

    @abstractmethod
    def close(self) -> None:
        """Abandon what is in flight, and unload the objective."""

    def memory_now(self) -> int:
        """The resident bytes of the local workers. Any thread may ask."""
        return 0
