"""Notes how often candidates hit a wall: points whose costs are infinite, or a penalty."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence

CLIFF = 1e4  # a cost this many times further from the best than the lower quartile is a penalty
SMOOTHING = 0.03
# The share of blocked candidates that marks a wall. The success rule holds it near 0.2 there, and a
# descent of `auto` that dies at one can fall under 0.1. Under noise, either method's steps stay
# long enough to hit a wall that is well away from the optimum.
WALL, WALL_OF_AUTO, WALL_UNDER_NOISE = 0.03, 0.06, 0.15


def blocked_share(before: float, costs: Sequence[float]) -> float:
    """The smoothed share of infinite, failed or penalized candidates, after these sorted costs.

    A wall holds a search on a slope. Where the other costs are level, the failures are chance.
    """
    size = len(costs)
    best, quartile, worst = costs[0], costs[size // 4 or 1], costs[-1]
    if best == worst:
        return before
    if quartile == math.inf:
        free = bisect_left(costs, math.inf)
    else:
        free = bisect_right(costs, quartile + CLIFF * (quartile - best))
    sloped = free == 1 or costs[free - 1] > best
    return before + SMOOTHING * (sloped * (1 - free / size) - before)
