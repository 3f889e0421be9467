"""How points compare under constraints: a feasible one wins, and else the least violation."""

import math
from collections.abc import Iterable

from lmcma_daemon.aliases import Floats

from .state import State

Standing = tuple[float, float]  # lower is better
CLEAR = 4.0  # times a constraint's noise


def margins(s: State) -> Floats:
    """By how much a single evaluation must keep each constraint. A few repeats may agree."""
    repeats = max(s.auto.compared, 1) if s.auto else 1
    return CLEAR * (1 + 4 / repeats) * s.constraint_noise


def violation(constraints: Iterable[float]) -> float:
    """The largest constraint, or 0 if none is above 0."""
    return float(max(0.0, max(constraints, default=0.0)))


def standing(cost: float, violation: float, tolerance: float) -> Standing:
    if cost == math.inf:
        return math.inf, math.inf
    return (violation if violation > tolerance else 0.0), cost
