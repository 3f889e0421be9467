"""Finds how hard each constraint must push to hold the slopes, and the ways along them."""

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.search.auto.projection import norm, norms, project, times

SOFTNESS = 1e-12  # lets constraints repeat or oppose each other
REDUNDANT = 1e-6  # a constraint that keeps less of its slope follows from the others
ROUNDS = 8  # in which variables may be let go from their bounds


@np.errstate(all="ignore")
def multipliers(changes: Floats, levels: Floats, equalities: int, walls: Floats) -> Floats:
    """The weights of the constraints in the Lagrangian. Only that of an equality may be negative.

    `changes` has a row for the cost and for each constraint, and says what a short step in each
    variable does. A constraint that such steps do not reach from its level gets no weight. `walls`
    is -1 for a variable on its lower bound, 1 for one on its upper bound, and else 0.
    """
    count = len(levels)
    slopes, rows = changes[0], np.vstack([changes[1:], -changes[1 + count - equalities :]])
    levels = np.r_[levels[: count - equalities], np.zeros(2 * equalities)]
    weights, free = np.zeros(len(rows)), walls == 0
    for _ in range(ROUNDS):
        lengths, size = norms(rows[:, free]), norm(np.ascontiguousarray(slopes[free]))
        near = (lengths > 0) & (levels > -norms(rows))
        weights[:] = 0.0
        if size and near.any():
            normals, none = rows[near][:, free] / lengths[near, None], np.zeros(near.sum())
            pushes = project(-slopes[free] / size, normals, none, SOFTNESS, none)[1]
            weights[near] = pushes * size / lengths[near]
        is_let_go = ~free & (walls * (slopes + times(rows.T, weights)) > 0)
        if not is_let_go.any():
            break
        free |= is_let_go
    weights[count - equalities : count] -= weights[count:]
    return weights[:count]


def tangents(directions: Floats, changes: Floats) -> Floats:
    """Combinations of the `directions` that leave some constraints as they are.

    `changes` has a row for each of those, with what each direction does to it.
    """
    left, sizes = np.ones(len(directions), bool), np.abs(changes).max(axis=1, initial=0.0)
    for row, size in zip(changes, sizes, strict=True):
        if np.abs(row).max(initial=0.0) > REDUNDANT * size:
            k = int(np.abs(row).argmax())
            shares, left[k] = row / row[k], False
            directions = directions - shares[:, None] * directions[k]
            changes -= changes[:, k, None] * shares
    return directions[left]
