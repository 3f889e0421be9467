"""How points compare under constraints: a feasible one wins, and else the least violation."""

import math
from collections.abc import Iterable

Standing = tuple[float, float]  # lower is better


def violation(constraints: Iterable[float]) -> float:
    """The largest constraint, or 0 if none is above 0."""
    return float(max(0.0, max(constraints, default=0.0)))


def standing(cost: float, violation: float, tolerance: float) -> Standing:
    if cost == math.inf:
        return math.inf, math.inf
    return (violation if violation > tolerance else 0.0), cost
