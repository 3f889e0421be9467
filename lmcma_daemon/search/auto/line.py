"""A line search in batches. A gradient costs n evaluations, so each line is searched to its bottom.

It ends as soon as two parabolas through the best points agree on where that is.
"""

import math
from dataclasses import dataclass, field

from .numbers import clip

SPACING = 3.0  # between the three lengths of a generation
SHORTEST = 1e-3  # of the last length: the slope may be wrong, so it is not trusted further
ROUNDS, REFINEMENTS = 12, 2  # generations on a line, and those of them that close in on a bottom
ENOUGH = 0.003  # of the gain: what is left on the line is then not worth a generation


@dataclass(slots=True)
class LineState:
    """Part of the state of a rule that searches lines."""

    trials: list[float] = field(default_factory=list)  # the lengths of this generation
    seen: list[list[float]] = field(default_factory=list)  # lengths and their costs, from 0 on
    rounds: int = 0
    refinements: int = 0


def _around(length: float) -> list[float]:
    return [length / SPACING, length, length * SPACING]


def begin(line: LineState, length: float) -> None:
    line.trials = _around(length)
    line.seen, line.rounds, line.refinements = [], 0, 0


def _parabola(points: list[list[float]]) -> tuple[float, float]:
    """Its vertex and half its curvature, or NaN if it has no minimum."""
    (a, u), (b, v), (c, w) = points
    down, up = (v - u) / (b - a), (w - v) / (c - b)
    bend = (up - down) / (c - a)
    return ((a + b) / 2 - down / (2 * bend), bend) if 0 < bend < math.inf else (math.nan, math.nan)


def tell(line: LineState, costs: list[float], slope: float, error: float) -> float | None:
    """Take the costs at 0 and at the trials. Return the length to go, or set further trials.

    `slope` is that at 0, and differences under `error` are chance.
    """
    count, base = len(line.trials), costs[0]
    known = {length: cost for length, cost in line.seen}
    known |= zip([0.0, *line.trials], costs, strict=True)
    line.seen = seen = [list(point) for point in sorted(known.items())]
    line.rounds += 1
    at = min(range(len(seen)), key=lambda k: seen[k][1])
    (best, least), (first, rise) = seen[at], (seen[1][0], seen[1][1] - base)
    gain = base - least
    if line.rounds >= ROUNDS:
        return best
    if at == len(seen) - 1 or (gain <= error and max(costs) - base <= error and line.rounds == 1):
        line.trials = _around(seen[-1][0] * SPACING * SPACING)
        return None
    if gain <= error:
        if -slope * first <= error:
            return 0.0
        share = clip(-slope * first / (2 * (rise - slope * first)), SHORTEST, 0.5)
        line.trials = _around(first * min(share, 0.5 / SPACING))
        return None
    vertex, bend = _parabola(seen[at - 1 : at + 2])
    first_of_other = (
        at if at + 2 < len(seen) and (at < 2 or seen[at + 2][1] < seen[at - 2][1]) else at - 2
    )
    other = _parabola(seen[first_of_other : first_of_other + 3])[0]
    if bend * (vertex - other) * (vertex - other) < ENOUGH * gain + error:
        return vertex
    left, right = seen[at - 1][0], seen[at + 1][0]
    if (
        line.refinements >= REFINEMENTS
        or max(seen[at - 1][1], seen[at + 1][1]) - least < ENOUGH * gain
    ):
        return best
    line.refinements += 1
    line.trials = [left + (right - left) * (k + 0.5) / count for k in range(count)]
    if left < vertex < right:  # it takes the place of the nearest
        line.trials[min(range(count), key=lambda k: abs(line.trials[k] - vertex))] = vertex
    return None


def lowest(line: LineState) -> float:
    """The least cost that was evaluated."""
    return min(cost for _, cost in line.seen)
