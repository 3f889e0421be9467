"""Where P and V live. The search reads them as arrays, and tells them of each change."""

from typing import Protocol

from lmcma_daemon.aliases import Floats, Ints
from lmcma_daemon.search.buffers import aligned


class Rows(Protocol):
    """The storage of P and V: in memory, or in a mapped file."""

    P: Floats  # in any order: State.slots says which row is which
    V: Floats  # oldest first

    def put_p(self, p: Floats, keep: Ints) -> int:
        """Store p in a row that is not among `keep`, and return the row. All others are free."""

    def will_change_v(self, first: int) -> None:
        """The search is about to overwrite V, from this row on."""


class MemoryRows:
    """P and V as plain arrays."""

    def __init__(self, m: int, n: int, dtype: str) -> None:
        self.P = aligned(m, n, dtype=dtype)
        self.V = aligned(m, n, dtype=dtype)

    def put_p(self, p: Floats, keep: Ints) -> int:
        slot = min(set(range(len(self.P))).difference(keep.tolist()))
        self.P[slot] = p
        return slot

    def will_change_v(self, first: int) -> None:
        pass
