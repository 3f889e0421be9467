"""The average of a point's recent costs. They were not selected, so they hold no luck."""

import math

import numpy as np

from lmcma_daemon.aliases import Floats

from .numbers import rms

FEWEST, KEPT = 16, 64  # costs: those that give an error, and the most that are averaged


def average_of(costs: Floats, count: int, noise: float) -> tuple[float, float]:
    """The average of the last costs, and its standard error. Each is infinite if too few are known.

    `costs` has the last KEPT, oldest first, and is infinite where there is none. The window grows
    with the `count` of generations so far. Costs that all agree, as rare failures of a trial do,
    keep the error of the `noise`.
    """
    last = costs[-max(2 * FEWEST, count // 4) :]
    last = last[np.isfinite(last)]
    if not len(last):
        return math.inf, math.inf
    # In halves, as the largest double is a common penalty.
    cost = min(2 * math.fsum(last / (2 * len(last))), float(last.max()))
    if len(last) < FEWEST:
        return cost, math.inf
    return cost, (rms(last - cost) or noise) / math.sqrt(len(last) - 1)
