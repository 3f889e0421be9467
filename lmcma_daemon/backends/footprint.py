"""How much memory workers take, and when one has outgrown its share."""

import time
from collections import defaultdict
from collections.abc import Collection

from lmcma_daemon.host import memory_of

from .local.reaper import processes

REGROWTH = 1.25  # how far a worker may grow that is over its share from the start


def resident(reapers: Collection[int]) -> dict[int, tuple[int, int]]:
    """For each reaper, its own resident bytes and those of all its descendants.

    Pages that processes share count for each of them, so the sum errs on the safe side.
    """
    sizes, children = {}, defaultdict(list)
    for pid, parent, _, size in processes() if reapers else ():
        sizes[pid] = size
        children[parent].append(pid)
    result = {}
    for reaper in reapers:
        family = children.pop(reaper, [])
        for pid in family:
            family += children.pop(pid, [])
        result[reaper] = sizes.get(reaper, 0), sum(sizes[pid] for pid in family)
    return result


class TreePeak:
    """The sum of the peaks of a running process and its descendants."""

    def __init__(self, root: int) -> None:
        self._root, self._family = root, {root}
        self._family_until = self._peak_until = 0.0

    def read(self) -> int:
        """It is 0 if it was read only a moment ago."""
        if (now := time.monotonic()) < self._peak_until:
            return 0
        self._peak_until = now + 0.1
        if now > self._family_until:
            parents = {pid: parent for pid, parent, _, _ in processes()}
            self._family, self._family_until = {self._root}, now + 10.0
            while new := {pid for pid in parents if parents[pid] in self._family} - self._family:
                self._family |= new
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
