"""Memory for the kernels, aligned so that no load or store straddles two cache lines."""

import math
import sys

import numpy as np

from lmcma_daemon.aliases import Arrays, Floats, Shapes


def aligned(*shape: int, dtype: str = "<f8") -> Floats:
    """Zeros, which take no memory until they are written."""
    size = math.prod(shape)
    raw = np.zeros(size + 63, dtype)
    start = -raw.ctypes.data % 64 // raw.itemsize
    return raw[start : start + size].reshape(shape)


def allocate(shapes: Shapes) -> Arrays:
    return {name: aligned(*shape, dtype=dtype) for name, (shape, dtype) in shapes.items()}


def bytes_of(shapes: Shapes) -> int:
    return sum(math.prod(shape) * np.dtype(dtype).itemsize for shape, dtype in shapes.values())


class Recycled:
    """Memory that is as good as fresh: it is used again only once nobody holds a view of it."""

    def __init__(self, *shape: int, dtype: str) -> None:
        self._shape, self._dtype = shape, dtype
        self._array: Floats | None = None
        self._alone = 0

    def take(self, rows: int) -> Floats:
        if self._array is None or sys.getrefcount(self._array.base) != self._alone:
            self._array = None  # before the next is made
            self._array = aligned(*self._shape, dtype=self._dtype)
            self._alone = sys.getrefcount(self._array.base)
        return self._array[:rows]

    def release(self) -> None:
        self._array = None
