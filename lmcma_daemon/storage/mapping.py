"""A matrix in a file, mapped read-only, with control over which rows take memory."""

import math
import mmap

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.os_errors import needing

from .container import Container


class MappedMatrix:
    """`array` shows a dataset of a container. Its pages take memory only once they are read."""

    def __init__(self, container: Container, name: str) -> None:
        entry, size = container.datasets[name], container.nbytes(name)
        self._lead = entry["offset"] % mmap.ALLOCATIONGRANULARITY
        self._row_bytes = container.row_bytes(name)
        with needing("shared mappings (mmap)", container.file.path):
            self._map = mmap.mmap(
                container.file.fd,
                self._lead + max(size, 1),
                access=mmap.ACCESS_READ,
                offset=entry["offset"] - self._lead,
            )
        flat = np.frombuffer(self._map, entry["dtype"], math.prod(entry["shape"]), self._lead)
        self.array: Floats = flat.reshape(entry["shape"])

    def _advise(self, advice: int, row: int) -> None:
        """On the pages that lie wholly within the row."""
        start = self._lead + row * self._row_bytes
        first, last = -(-start // mmap.PAGESIZE), (start + self._row_bytes) // mmap.PAGESIZE
        if last > first:
            self._map.madvise(advice, first * mmap.PAGESIZE, (last - first) * mmap.PAGESIZE)

    def retire(self, row: int) -> None:
        """Give back the memory of a row that is no longer in use."""
        # A fault maps its neighbours too, up to 2 MiB of them, but only within one kernel
        # mapping. A flag that differs splits the mapping, and this flag is harmless.
        self._advise(mmap.MADV_DONTDUMP, row)
        self._advise(mmap.MADV_DONTNEED, row)

    def use(self, row: int) -> None:
        self._advise(mmap.MADV_DODUMP, row)

    def release(self) -> None:
        """Give back every page. They return as they are read."""
        self._map.madvise(mmap.MADV_DONTNEED)
