"""The rules' statistics, which have the same bits on every CPU, and the ends of their range."""

import math

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.search.kernels import kernels

TINY, HUGE = 1e-300, 1e300  # a size is kept within these, so that it can be divided by


def rms(values: Floats) -> float:
    """The root mean square, without overflow."""
    largest = float(np.abs(values).max(initial=0.0))
    if not 0 < largest < math.inf:
        return largest
    shares = values / largest
    return largest * math.sqrt(kernels.dot(shares, shares) / len(values))


def median(values: Floats) -> float:
    ranked = sorted(values.tolist())
    return float(ranked[(len(ranked) - 1) // 2] / 2 + ranked[len(ranked) // 2] / 2)


def clip(x: float, low: float, high: float) -> float:
    """NaN gives `low`."""
    return max(low, min(x, high))


def push(last: Floats, number: float) -> None:
    """Drop the oldest of the last numbers, and add the newest."""
    last[:-1], last[-1] = last[1:], number
