"""A run in memory. writer.py adds the files."""

import contextlib
import copy
import math
import threading
import time
from collections.abc import Iterator

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.config import Stop
from lmcma_daemon.core import Search
from lmcma_daemon.core.endings import FLAT_GENERATIONS
from lmcma_daemon.core.state import FAILED
from lmcma_daemon.errors import InputError, LmcmaError, ObjectiveError
from lmcma_daemon.objectives import Evaluator
from lmcma_daemon.objectives.policy import RAISE_THE_LIMIT, remedies

from . import history
from .stop_rules import stop_reason
from .verdict import Evidence, Vectors


def all_failed_error(last_failure: str | None, hopeless: bool = False) -> ObjectiveError:
    advice = remedies(None if hopeless else RAISE_THE_LIMIT)
    return ObjectiveError(
        f"Every evaluation of a generation failed. {advice}\n{last_failure or ''}".strip()
    )


def allows_failures(count: int, max_consecutive_failures: int | None) -> bool:
    """Whether the setting lets a run go on after whole generations with this many failures."""
    return count < (max_consecutive_failures or 0)


class Run:
    """A search with its history, its running time and its stop rules.

    It is the `objectives.Work` that an evaluator fills in. A thread other than the one that drives
    it holds `mutex` to read or change it.
    """

    def __init__(
        self, search: Search, history_table: Floats | None = None, seconds: float = 0.0
    ) -> None:
        self.search = search
        self.stream, self.fill = search.stream, search.fill
        if history_table is None:
            history_table = np.zeros(history.shape(search.parameters))
        self.history_table = history_table
        self.stop_rules = Stop()
        self.max_consecutive_failures: int | None = None
        self.mutex = threading.RLock()
        self.closed = False
        self._broken = False  # a change was left half done
        self._broken_by: LmcmaError | None = None  # why, if that was one of our errors
        self._seconds = seconds  # while the clock stands
        self._origin: float | None = None  # while it runs: the time at which it read 0

    # The generation in progress

    @property
    def pending(self) -> list[int]:
        return self.search.pending

    @property
    def generation_size(self) -> int:
        return self.search.generation_size

    @property
    def failure_limit(self) -> int:
        """One generation, or five once `auto` has a feasible point, to which it can go back."""
        auto = self.search.state.auto
        return self.generation_size * (5 if auto and auto.mean_cost < math.inf else 1)

    @property
    def first_number(self) -> int:
        return self.search.first_number

    @property
    def generation_seed(self) -> int:
        return self.search.generation_seed

    @property
    def failed_for_good(self) -> bool:
        """Whether every point has failed, and the run may not go on as it would with infinities.

        It may while `max_consecutive_failures` allows. But failures never finish a run, since a
        mended objective could not take it up again.
        """
        s, size = self.search.state, self.generation_size
        if self.search.marks.count(FAILED) < size:
            return False
        in_a_row = size * (1 + (s.flat_for if s.median_cost == math.inf else 0))
        limit = self.max_consecutive_failures or self.failure_limit
        return self._last_chance or not allows_failures(in_a_row, limit)

    @property
    def _last_chance(self) -> bool:
        """Whether the search would end for good on one more generation of equal values."""
        s, p = self.search.state, self.search.parameters
        return s.flat_for + 1 >= FLAT_GENERATIONS and s.restarts >= p.max_restarts

    def record(self, index: int, value: float | None) -> None:
        """Take the value of one pending point, or None for a failure."""
        self.search.record(index, value)

    def retry_failures(self) -> None:
        """Make this generation's failed points pending again."""
        self.search.retry_failures()

    def tell(self) -> None:
        """Update the search with a complete generation, and add that to the history."""
        with self._changing():
            self._tell()

    def _tell(self) -> None:
        self.search.tell()
        history.add_generation(self.history_table, self.search, self.seconds)

    def end_generation(self, last_failure: str | None = None) -> None:
        """Go on to the next generation, if no point of this one is pending.

        One that has `failed_for_good` is not told: it is pending again, and this raises.
        """
        if self.pending:
            return
        if self.failed_for_good:
            self.retry_failures()
            raise all_failed_error(last_failure, hopeless=self._last_chance)
        self.tell()

    def step(self, evaluator: Evaluator) -> None:
        """Evaluate the pending points and end the generation, unless an interrupt comes first."""
        try:
            evaluator.evaluate(self)
        except ObjectiveError:
            self.retry_failures()  # so that they are evaluated anew once the objective is mended
            raise
        self.end_generation(evaluator.last_failure)

    # Running time and progress

    @property
    def seconds(self) -> float:
        """The running time, summed over all starts and without pauses."""
        origin = self._origin
        return self._seconds if origin is None else time.monotonic() - origin

    def start_clock(self) -> None:
        self._origin = time.monotonic() - self.seconds

    def stop_clock(self) -> None:
        self._seconds, self._origin = self.seconds, None

    def advance_clock(self, seconds: float) -> None:
        """Bring a clock that stands up to this running time, as a replay does."""
        self._seconds = max(self._seconds, seconds)

    @property
    def stop_reason(self) -> str | None:
        search, table = self.search, self.history_table
        p, s, sign = search.parameters, search.state, search.space.sign
        return stop_reason(self.stop_rules, s, p, sign, self.seconds, table)

    @property
    def evidence(self) -> Evidence:
        search, s, space = self.search, self.search.state, self.search.space

        def vectors() -> Vectors:
            return Vectors(space, search.mean, s.scales)

        return Evidence(search.parameters, s, self.history_table, space.sign, vectors)

    def history(self) -> Floats:
        return history.rows(self.history_table, self.search, self.seconds)

    # Its end

    def close(self, error: BaseException | None = None) -> None:
        """Take no more values. The results stay readable."""
        self.stop_clock()
        self.closed = True

    def require_open(self) -> None:
        if self.closed:
            raise InputError("This search is closed. Make a new LMCMA to go on.")
        if self._broken_by:
            raise copy.copy(self._broken_by)
        if self._broken:
            raise InputError(
                "This search was interrupted in the middle of an update. Make a new LMCMA: with "
                "directory=, it goes on exactly."
            )

    @contextlib.contextmanager
    def _changing(self) -> Iterator[None]:
        """Hold the mutex for a change. If that fails halfway, refuse every later one.

        Memory is then unfit to commit, and the next start recovers from the disk.
        """
        with self.mutex:
            self.require_open()
            try:
                yield
            except BaseException as error:
                self._break(error)
                raise

    def _break(self, error: BaseException) -> None:
        self._broken = True
        if isinstance(error, LmcmaError):  # a copy, or its traceback would keep files and rows open
            self._broken_by = copy.copy(error)
