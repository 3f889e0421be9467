"""How points compare under constraints: a feasible one wins, and else the least violation."""

import math

Standing = tuple[float, float]  # lower is better


def standing(cost: float, violation: float, tolerance: float) -> Standing:
    if cost == math.inf:
        return math.inf, math.inf
    return (violation if violation > tolerance else 0.0), cost
