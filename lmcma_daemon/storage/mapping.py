"""A matrix in a file, mapped, with control over which rows take memory."""

import math
import mmap

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.forks import UNUSED_BY_WORKERS
from lmcma_daemon.os_errors import needing

from .container import Container

_SMALL = 4 << 20  # half of such a matrix fits in the plan's scratch space, which saves system calls


class MappedMatrix:
    """`array` shows a dataset of a container. Its pages take memory only once they are read.

    It is read-only unless it is `private`: changes then stay in memory, and never reach the file.
    """

    def __init__(self, container: Container, name: str, private: bool = False) -> None:
        entry, size = container.datasets[name], container.nbytes(name)
        self._lead = entry["offset"] % mmap.ALLOCATIONGRANULARITY
        self._row_bytes = container.row_bytes(name)
        with needing("shared mappings (mmap)", container.file.path):
            self._map = mmap.mmap(
                container.file.fd,
                self._lead + max(size, 1),
                access=mmap.ACCESS_COPY if private else mmap.ACCESS_READ,
                offset=entry["offset"] - self._lead,
            )
        flat = np.frombuffer(self._map, entry["dtype"], math.prod(entry["shape"]), self._lead)
        self.array: Floats = flat.reshape(entry["shape"])
        if private:
            UNUSED_BY_WORKERS.add(self)

    def _advise(self, advice: int, row: int) -> None:
        """On the pages that lie wholly within the row."""
        start = self._lead + row * self._row_bytes
        first, last = -(-start // mmap.PAGESIZE), (start + self._row_bytes) // mmap.PAGESIZE
        if last > first:
            self._map.madvise(advice, first * mmap.PAGESIZE, (last - first) * mmap.PAGESIZE)

    def retire(self, row: int) -> None:
        """Give back the memory of a row that is no longer in use."""
        if self.array.nbytes <= _SMALL:
            return
        # A fault maps its neighbours too, up to 2 MiB of them, but only within one kernel
        # mapping. A flag that differs splits the mapping, and this flag is harmless.
        self._advise(mmap.MADV_DONTDUMP, row)
        self.release(row)

    def use(self, row: int) -> None:
        if self.array.nbytes > _SMALL:
            self._advise(mmap.MADV_DODUMP, row)

    def release(self, row: int | None = None) -> None:
        """Give back every page, or a row's. They return as they are read, as the file has them."""
        if row is None:
            self._map.madvise(mmap.MADV_DONTNEED)
        else:
            self._advise(mmap.MADV_DONTNEED, row)
