"""P and V in memory. The search reads them as arrays, and adds to P through `put_p`."""

import mmap

import numpy as np

from lmcma_daemon.aliases import Floats, Ints


class Rows:
    """A row takes memory from when it is written until it is released."""

    def __init__(self, m: int, n: int, dtype: str) -> None:
        self._row_bytes = n * np.dtype(dtype).itemsize
        self._p, self._v = (mmap.mmap(-1, m * self._row_bytes, mmap.MAP_PRIVATE) for _ in "PV")
        self.P: Floats = np.frombuffer(self._p, dtype).reshape(m, n)  # State.slots has their order
        self.V: Floats = np.frombuffer(self._v, dtype).reshape(m, n)  # oldest first

    def put_p(self, p: Floats, keep: Ints) -> int:
        """Store p in a row that is not among `keep`, and return the row."""
        slot = min(set(range(len(self.P))).difference(keep.tolist()))
        self.P[slot] = p
        return slot

    def release_p(self, slot: int) -> None:
        """Give back the pages that lie wholly within this row."""
        start, page = slot * self._row_bytes, mmap.PAGESIZE
        first, last = -(-start // page), (start + self._row_bytes) // page
        if last > first:
            self._p.madvise(mmap.MADV_DONTNEED, first * page, (last - first) * page)

    def release_v(self) -> None:
        self._v.madvise(mmap.MADV_DONTNEED)
