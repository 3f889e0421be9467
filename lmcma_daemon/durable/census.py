"""Counts the variables that are on a bound, have never moved, or have steps too short for float32.

A commit stores the counts, so that a reader needs no vector for them.
"""

from typing import NamedTuple, Self

import numpy as np

from lmcma_daemon.core import Search
from lmcma_daemon.core.kernels.reference import blocks, part, wide

from .answer import is_noisy

YOUNG = 60  # generations, before which a search has shown nothing
NEAR = 0.003  # on a bound is within one step of it, and within this share of the first step
STILL = 1e-7  # a share of a variable's size; single precision would not show it


class Census(NamedTuple):
    free: int = 0  # variables whose bounds differ; 0 if none were counted
    on_lower: int = 0
    on_upper: int = 0
    unmoved: int = 0  # whose steps, and whose distance from x0, are under STILL of their size
    first_unmoved: int = 0
    lower: float | None = None  # each bound, if it is one number for all variables
    upper: float | None = None
    floored: int = 0  # this and the next are a `Floor`
    floor: float = 0.0

    @classmethod
    def of(cls, search: Search) -> Self:
        """Of the best point, or under noise the mean."""
        p, s, space = search.parameters, search.state, search.space
        floored, floor = search.floor
        if s.generation - s.changed_at < YOUNG:
            return cls(floored=floored, floor=floor)
        point = search.mean_view if is_noisy(p, s) else s.best_x
        step = max(space.sigma0, s.auto.first_step if s.auto else 0.0)
        near = min(s.sigma, NEAR * space.sigma0)
        counts, first = np.zeros(4, int), None
        for columns in blocks(p.dimension):
            x, scales = wide(point[columns]), part(space.scales, columns)
            free = np.broadcast_to(scales > 0, x.shape)
            with np.errstate(over="ignore"):
                low = x - part(space.lower, columns) <= near * scales
                high = part(space.upper, columns) - x <= near * scales
                reach = np.maximum(step * scales, np.abs(x - part(space.start_low, columns)))
            # A start that was drawn is not at hand.
            still = free & ~(low | high) & (reach < STILL * np.abs(x)) & (not space.start_high.size)
            counts += [np.count_nonzero(mask) for mask in (free, free & low, free & high, still)]
            if first is None and still.any():
                first = columns.start + int(still.argmax())
        lower, upper = (b.item() if b.size == 1 else None for b in (space.lower, space.upper))
        return cls._make([*counts.tolist(), first or 0, lower, upper, floored, floor])
