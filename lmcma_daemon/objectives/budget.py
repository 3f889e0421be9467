"""How many workers, and how many rows in a call, fit in the memory that the plan leaves them."""

from __future__ import annotations

import logging
from typing import TYPE_CHECKING

from lmcma_daemon.objectives.footprint import REGROWTH
from lmcma_daemon.units import format_size

if TYPE_CHECKING:
    from lmcma_daemon.config.settings import Objective

log = logging.getLogger("lmcma_daemon")

_MARGIN = 1.25  # on what a further row is expected to take


class Budget:
    """Keeps the objective within the limit where it takes more than its share in the plan.

    That share is the user's word, or was measured on one row. So calls start with one row, and grow
    by at most a factor of two while what they took leaves room for that.
    """

    def __init__(self, settings: Objective, dimension: int) -> None:
        self.settings = settings
        self.share: int | None = None  # of one worker, without its points
        self.spare: int | None = None  # what the plan leaves of resources.memory, if that is set
        self.measuring = False  # no share is known yet, so one worker takes one row
        self._row_bytes = 8 * dimension
        self._fresh = 0  # the most that a new worker has taken, up to its first row
        self._rows = self._peak = self._per_row = 0  # of the largest call so far
        self._warned: set[str] = set()

    def note_fresh(self, peak: int) -> None:
        self._fresh = max(self._fresh, peak)

    def wants_call(self, rows: int) -> bool:
        """Whether `note_call` would learn from a call with this many rows."""
        return self.settings.batch is not None and rows > self._rows

    def note_call(self, rows: int, peak: int, at_rest: int) -> None:
        """The objective's memory during a call and after it, both without the points."""
        peak += rows * self._row_bytes
        slope = (peak - self._peak) // (rows - self._rows) if self._rows else 0
        self._rows, self._peak = rows, peak
        self._per_row = max(self._row_bytes, (peak - at_rest) // rows, slope)

    @property
    def _total(self) -> int | None:
        if self.share is None or self.spare is None:
            return None
        points = (self.settings.batch or 1) * self._row_bytes
        return max(1, self.settings.local_workers) * (self.share + points) + self.spare

    @property
    def workers(self) -> int:
        wanted = max(1, self.settings.local_workers)
        if self.measuring:
            return 1
        if (total := self._total) is None or self._fresh <= (self.share or 0):
            return wanted
        fitting = max(1, int(total // (REGROWTH * self._fresh + self._row_bytes)))
        if fitting < wanted:
            self._warn(f"Only {fitting} of {wanted} workers run", self._fresh)
        return min(wanted, fitting)

    @property
    def rows(self) -> int:
        """The most rows for the next call."""
        wanted, total = self.settings.batch or 1, self._total
        if total is None or not self._rows:
            return wanted if total is None and not self.measuring else 1
        left = total // self.workers - self._peak
        fitting = max(1, self._rows + int(left // (_MARGIN * self._per_row)))
        if fitting <= self._rows and fitting < wanted:
            need = self._peak + (wanted - self._rows) * self._per_row - wanted * self._row_bytes
            self._warn(f"Calls get only {fitting} of the {wanted} rows of objective.batch", need)
        return min(wanted, fitting, 2 * self._rows)

    @property
    def worker_limit(self) -> int | None:
        """The memory past which a worker is replaced. Rows in a batch may use what is spare."""
        if self.share and self.settings.batch and (total := self._total):
            return max(self.share, total // self.workers - self._rows * self._row_bytes)
        return self.share

    def _warn(self, what: str, need: int) -> None:
        if what not in self._warned:
            self._warned.add(what)
            log.warning(
                "%s, since more would not fit in resources.memory. For all of them, each worker "
                "would take about %s: raise that limit, and give objective.worker_memory.",
                *(what, format_size(need)),
            )
