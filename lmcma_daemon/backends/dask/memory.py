"""What a run's calls take of a Dask worker's `--memory-limit`, and so how many fit.

Dask counts its worker's own process. That holds the run's vectors, and for each call a buffer with
its points, which it shares with the process that evaluates them.
"""

import math
from typing import NamedTuple

# Dask pauses a worker at 80% of its limit. Python and the calls may have this share.
_SHARE, _PYTHON_BYTES = 0.6, 100 * 2**20
_LEAST_SHARE = 0.05  # for the calls, where that guess at Python leaves less
WHOLE_COPIES = 6  # of a point in its task: two of the message, the task, its call, itself, a buffer


class Capacity(NamedTuple):
    """Of one Dask worker. A limit of 0 is none."""

    memory_limit: int
    threads: int


class Cost(NamedTuple):
    """The bytes that one way of sending points takes on a worker."""

    held: int  # whatever its calls
    call: int
    row: int
    keeps_vectors: bool = True

    def calls(self, memory_limit: int, rows: int) -> int:
        """How many calls with this many rows fit at once."""
        return max(0, self._room(memory_limit) // (self.call + rows * self.row))

    def rows(self, memory_limit: int, calls: int) -> int:
        """The most rows with which this many calls fit, or else 1."""
        return max(1, (self._room(memory_limit) // calls - self.call) // self.row)

    def least_limit(self, calls: int = 1, rows: int = 1) -> int:
        """The `--memory-limit`, in MiB, within which they fit."""
        need = self.held + calls * (self.call + rows * self.row) + 1
        limit = min((need + _PYTHON_BYTES) / _SHARE, need / _LEAST_SHARE)
        return math.ceil(limit / 2**20)

    def _room(self, memory_limit: int) -> int:
        share = max(_SHARE * memory_limit - _PYTHON_BYTES, _LEAST_SHARE * memory_limit)
        return int(share) - self.held
