"""How much memory workers take, and when one has outgrown its share."""

import os
import time
from collections import defaultdict
from collections.abc import Collection

from lmcma_daemon.host import memory_of

from .reaper import processes

REGROWTH = 1.25  # how far a worker may grow that is over its share from the start


def descendants(roots: Collection[int]) -> dict[int, dict[int, int]]:
    """For each of these processes, the resident bytes of each of its descendants, by id."""
    sizes, children = {}, defaultdict(list)
    for pid, parent, _, size in processes() if roots else ():
        sizes[pid] = size
        children[parent].append(pid)
    result = {}
    for root in roots:
        family = children.pop(root, [])
        for pid in family:
            family += children.pop(pid, [])
        result[root] = {pid: sizes[pid] for pid in family}
    return result


def resident(reapers: Collection[int]) -> dict[int, int]:
    """The bytes below each reaper. Shared pages count for each process, to be on the safe side."""
    return {reaper: sum(sizes.values()) for reaper, sizes in descendants(reapers).items()}


class CommandsPeak:
    """In a worker: the sum of the peaks of its descendants, which persistent commands are."""

    def __init__(self) -> None:
        self._family: Collection[int] = ()
        self._family_until = self._peak_until = 0.0

    def read(self) -> int:
        """It is 0 if it was read only a moment ago."""
        if (now := time.monotonic()) < self._peak_until:
            return 0
        self._peak_until = now + 0.1
        if now > self._family_until:
            self._family, self._family_until = descendants([os.getpid()])[os.getpid()], now + 10.0
        return sum(memory_of(pid, "VmHWM") or memory_of(pid, "VmRSS") for pid in self._family)


class Footprint:
    """The peak memory of one worker with its reaper and its children."""

    def __init__(self) -> None:
        self.reaper = 0
        self.inherited = 0  # a forked worker's view of its caller's memory
        self.shared = 0  # the part of the point buffer that has been used
        self.peak = 0
        self.first: int | None = None  # the peak after the first call
        self._last = self._rows = 0
        self._growth = 0

    def in_tree(self, descendants: int) -> int:
        return max(0, self.reaper + descendants - self.inherited - self.shared)

    def outgrows(self, share: int | None, rows: int) -> bool:
        """Whether to replace the worker, asked after each call. A leak is caught one call early."""
        last = self._last if rows <= self._rows else self.peak  # more rows are no leak
        self._last, self._rows = self.peak, max(self._rows, rows)
        if self.first is None:
            self.first = self.peak
            return False
        growth = self.peak - last
        leak, self._growth = min(growth, self._growth), growth
        if share is None:
            return False
        # If a fresh worker is too large already, another would be no smaller.
        return self.peak + leak > (share if self.first <= share else REGROWTH * self.first)
