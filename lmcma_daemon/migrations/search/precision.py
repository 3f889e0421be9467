"""Single precision: what is stored as float32, and where that ends a search.

The rows of P and V and the points are rounded once, as they are stored. The mean and all sums are
doubles, so steps that are far shorter than a float32 can show still add up.
"""

from typing import NamedTuple, Self

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.search.kernels.reference import blocks, part, store

DTYPES = {"double": "<f8", "single": "<f4"}
_OUT_OF_RANGE = 1e38  # here every step counts as lost, since points stop at the largest float32
FLOOR = 4.0  # a step under this many gaps between neighbouring float32s is mostly rounding


def copy_into(out: Floats, x: Floats) -> Floats:
    for columns in blocks(len(x)):
        store(out[columns], x[columns])
    return out


def converted(x: Floats, dtype: str) -> Floats:
    """x itself, if it has this type."""
    return x if x.dtype == dtype else copy_into(np.empty(len(x), dtype), x)


class Floor(NamedTuple):
    """How near a search in single precision is to steps that its points cannot show."""

    reached_by: int = 0  # how many variables
    sigma: float = 0.0  # at which the first of them reaches it

    @classmethod
    def of(cls, mean: Floats, scales: Floats, sigma: float) -> Self:
        count, highest = 0, 0.0
        for columns in blocks(len(mean)):
            size, own = np.abs(mean[columns]), part(scales, columns)
            with np.errstate(all="ignore"):  # a fixed variable has scale 0
                gaps = np.where(size < _OUT_OF_RANGE, np.spacing(size.astype(np.float32)), np.inf)
                floors = np.where(own > 0, FLOOR * gaps / own, 0.0)
            count, highest = count + int((sigma < floors).sum()), max(highest, floors.max())
        return cls(count, float(highest))
