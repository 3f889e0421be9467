"""How busy the workers are, and how long the run waits for them."""

from dataclasses import dataclass
from time import perf_counter

PAUSED = "paused Dask workers"  # as what a back end is waiting for
_MEMORY = 200  # calls for each worker, after which the earlier ones count half


@dataclass
class Usage:
    """The time of a back end's workers since it started, in seconds summed over the workers.

    A worker is busy from when it is handed a call until its result is taken. `starved` leaves out
    the generation with the longest wait: one slow call, like a warm-up, says nothing of the next.
    """

    workers: int = 1  # that can be given a call at once
    calls: int = 0
    offered: float = 0.0
    busy: float = 0.0
    starved: float = 0.0  # idle because the generation had no point left to hand out
    waiting_for: str | None = None  # what the back end lacks, if it can evaluate nothing
    # These are no fields, and so are not stored.
    _at = 0.0  # the clock, up to which all this is counted
    _wait = _longest_wait = 0.0  # of this generation and of any

    def restart(self) -> None:
        self.calls, self.offered, self.busy, self.starved = 0, 0.0, 0.0, 0.0
        self.waiting_for, self._at = None, perf_counter()
        self._wait = self._longest_wait = 0.0

    def advance(self, threads: int, busy: int, starved: int = 0) -> None:
        """Count the time since the last call, in which this many threads were in each state."""
        now = perf_counter()
        seconds, self._at = now - self._at, now
        self.offered += threads * seconds
        self.busy += busy * seconds
        self._wait += starved * seconds
        if self.calls > _MEMORY * (self.workers + 10):
            self.calls //= 2
            self.offered, self.busy = self.offered / 2, self.busy / 2
            self.starved, self._longest_wait = self.starved / 2, self._longest_wait / 2

    def end_generation(self) -> None:
        shorter, self._longest_wait = sorted((self._wait, self._longest_wait))
        self.starved, self._wait = self.starved + shorter, 0.0

    @property
    def busy_share(self) -> float | None:
        return min(self.busy / self.offered, 1.0) if self.calls and self.offered else None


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
