"""Finds the valleys that probes along single variables miss.

In a narrow valley each variable alone is at its minimum, wherever the point is. So the bends
between the directions are measured too, and give new directions that do not interact. One of those
leads along the valley.
"""

import math

import numpy as np
from numpy.typing import NDArray

from lmcma_daemon.aliases import Floats
from lmcma_daemon.search.auto.projection import times

# n variables take n² evaluations. Of more than the first number, only the second are paired: that
# still shows a valley whose walls are a few stiff directions.
MOST_VARIABLES, SOME_VARIABLES = 40, 16
DISTINCT = 0.05  # a direction that keeps less of its bend lies in a valley, and is probed anew
COUPLED = 0.5  # if one keeps less, variables that were not paired may well form a valley
FLATTEST = 1e-3  # a smaller share is lost in the error of the bends
SWEEPS, LONGEST = 20, 100.0  # of a descent on the bends, and its longest step in one direction


def paired(n: int) -> int:
    """How many of the first variables are."""
    return n if n <= MOST_VARIABLES else SOME_VARIABLES


def pair(number: int) -> tuple[int, int]:
    """Counts the pairs of directions, so that those of the first k come first."""
    later = (1 + math.isqrt(1 + 8 * number)) // 2
    return later, number - later * (later - 1) // 2


def conjugate(directions: Floats, bends: Floats, slopes: Floats) -> tuple[float, float]:
    """Make the rows of `directions` conjugate, in place, each with about the bend that it had.

    The cost changes by slopes · t + t · bends · t at t · directions. Return what Newton's step
    would gain, and the least share of its bend that a direction keeps. This is Cholesky's
    elimination, stiffest first.
    """
    sizes = np.sqrt(bends.diagonal())
    table, slopes = bends / sizes / sizes[:, None], slopes / sizes
    rows, left = directions / sizes[:, None], np.ones(len(sizes), bool)
    gain, least = 0.0, 1.0
    for _ in sizes:
        k = int(np.where(left, table.diagonal(), -math.inf).argmax())
        kept, left[k] = table.item(k, k), False
        if kept > FLATTEST:
            shares = np.where(left, table[:, k] / kept, 0.0)
            table -= shares[:, None] * table[k]
            rows -= shares[:, None] * rows[k]
            slopes -= shares * slopes[k]
            gain += slopes.item(k) * slopes.item(k) / (4 * kept)
        least = min(least, kept)
        directions[k] = rows[k] * sizes[k] / math.sqrt(max(kept, FLATTEST))
    return gain, least


def valley_off_bounds(directions: Floats, bends: Floats, free: NDArray[np.bool_]) -> Floats:
    """The flattest valley that goes backwards only along `free` directions: one row, or none.

    Each of the others is stepped along in turn, and the rest then go where the cost is least.
    """
    sizes = np.sqrt(bends.diagonal())
    table, least = bends / sizes / sizes[:, None], np.eye(len(sizes))[~free]
    steps, least[:, free] = least.copy(), -LONGEST
    for k in list(range(len(sizes))) * SWEEPS * bool(len(steps)):
        steps[:, k] = np.clip(steps[:, k] - times(steps, table[k]), least[:, k], LONGEST)
    left = np.array([times(times(table, step)[None], step).item() for step in steps])
    if not left.min(initial=1.0) < DISTINCT:
        return directions[:0]
    step = steps[left.argmin()]
    return times(directions.T, step / np.abs(step).max() * sizes.max() / sizes)[None]
