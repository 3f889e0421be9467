"""Objectives that make a run sick, each in its own way. None uses BLAS, whose bits vary."""

import itertools
import math
import time
import zlib

import numpy as np

_calls = itertools.count()


def chance(x):
    """Uniform in (0, 1), and the same for the same point."""
    return (zlib.crc32(x.tobytes()) + 0.5) / 2**32


def sphere(x):
    return math.fsum(x * x)


def noisy(x, index):
    return sphere(x) + 10 * chance(np.array(index))


def wall(x):
    return sphere(x) if math.fsum(x) > len(x) else math.inf


def slope_at_a_wall(x):
    """Its least value is 0, far along the wall from where a descent first meets it."""
    weights = np.arange(1.0, len(x) + 1) ** 2
    least = len(x) ** 2 / math.fsum(1 / weights)
    return math.fsum(weights * x * x) - least if math.fsum(x) > len(x) else math.inf


def kink(x):
    return sphere(x) + 100 * math.fsum(np.maximum(1 - x[:3], 0))


def ridges(x):
    return 1 + math.fsum(np.abs(np.cumsum(x)) * np.arange(1, len(x) + 1))


def offset(x):
    return 1e6 + sphere(x)


def steps(x):
    return sphere(np.round(x))


def flaky(x):
    """By the count of calls, so that another try succeeds."""
    match next(_calls) % 10:
        case 0 | 4:
            raise ConnectionError("the licence server is busy")
        case 7:
            return math.nan
    return sphere(x)


def slow_at_times(x):
    time.sleep(0.25 * (x[0] > 3))
    return sphere(x[1:])


def beyond(x):
    return sphere(x - 5)


def units(x):
    return sphere(x / np.array([1e18, 1e18, *[1] * (len(x) - 2)]) - 1)


def fit(x, index=0, held_out=False):
    """The few data ask for 3 in the flat directions, where the truth is 0."""
    weights = np.geomspace(1, 1e-3, len(x))
    if held_out:
        return 1 + sphere(x - 3 * (weights > 0.03))
    return math.fsum(weights * (x - 3) ** 2) * (1 + 0.1 * chance(np.array(index)))


def uneven(x):
    time.sleep(0.3 if chance(x) < 0.1 else 0.02)
    return sphere(x) if x.ndim == 1 else [sphere(row) for row in x]


def disc(x):
    return {"value": sphere(x), "constraints": [sphere(x - 40) - 1]}


def off_centre(x):
    return sphere(1e5 * (x[:3].astype(float) - 3.0012345))
