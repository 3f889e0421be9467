"""Whether new results for a point agree with the one that a run has stored for it."""

import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

ROUNDING = 1e-6  # of a value: what another CPU or batch size changes in a float32 objective
_LARGEST_START = 1e6  # a higher first value is rather a penalty or a far x0 than the terms' size
MOST_REPEATS = 8
# In standard deviations of the repeats. With 8 of them, Gaussian noise passes this once in 1,000.
_SURELY_OTHER = 6


class Expected(NamedTuple):
    """A stored number, and what else the same objective might give in its place."""

    number: float
    usual: tuple[float, float]  # the range of like results, which counts only under noise
    noisy: bool = False  # known to be; repeats may show it too
    ties: bool = False  # recent results have been equal, so two draws of noise may be too
    start: float = 0.0  # the size of the first results, from which this one is what cancelled out
    least: float = 0.0  # no smaller difference counts


def _is_near(a: float, b: float, expected: Expected) -> bool:
    """Whether rounding explains the difference.

    Near 0, the terms of a sum of squares keep the rounding errors that they had at the start.
    """
    with np.errstate(over="ignore"):
        unit = ROUNDING if float(np.float32(a)) == a and float(np.float32(b)) == b else ROUNDING**2
    size, error = max(abs(a), abs(b)), unit * math.sqrt(min(expected.start, _LARGEST_START))
    return (
        size < math.inf
        and abs(a - b) <= ROUNDING * size + error * (math.sqrt(size) + error) + expected.least
    )


def agrees(expected: Expected, repeats: Sequence[float]) -> bool | None:
    """None if it takes another repeat to tell."""
    if any(_is_near(expected.number, one, expected) for one in repeats):
        return True
    if not repeats:
        return None
    noisy = expected.noisy or not all(_is_near(repeats[0], one, expected) for one in repeats)
    is_usual = any(expected.usual[0] <= one <= expected.usual[1] for one in repeats)
    if noisy and is_usual:
        return True
    if len(repeats) > 1:
        low, high = expected.usual if noisy else (expected.number, expected.number)
        mean = statistics.mean(repeats)  # exact, so that the largest doubles do not overflow
        if max(low - mean, mean - high) <= _SURELY_OTHER * statistics.stdev(repeats):
            return True
    in_doubt = noisy or len(set(repeats)) > 1 or (expected.ties and is_usual)
    return None if len(repeats) < (MOST_REPEATS if in_doubt else 2) else False
