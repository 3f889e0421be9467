"""Where P and V live. The search reads them as arrays and writes through two calls."""

from typing import Protocol

from lmcma_daemon.aliases import Floats, Ints

from .buffers import aligned


class Rows(Protocol):
    """The storage of P and V: `MemoryRows`, or the mapped `storage.StateFile`."""

    P: Floats  # in any order: State.slots says which row is which
    V: Floats  # oldest first

    def put_p(self, p: Floats, keep: Ints) -> int:
        """Store p in a row that is not among `keep`, and return the row. All others are free."""

    def put_v(self, row: int, column: int, block: Floats) -> None:
        """Overwrite the block of V whose first element is at this row and column."""


class MemoryRows:
    """P and V as plain arrays."""

    def __init__(self, m: int, n: int) -> None:
        self.P = aligned(m, n)
        self.V = aligned(m, n)

    def put_p(self, p: Floats, keep: Ints) -> int:
        slot = min(set(range(len(self.P))).difference(keep.tolist()))
        self.P[slot] = p
        return slot

    def put_v(self, row: int, column: int, block: Floats) -> None:
        self.V[row : row + len(block), column : column + block.shape[1]] = block
