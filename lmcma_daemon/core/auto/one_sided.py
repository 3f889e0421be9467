"""For a smooth objective in its first few n evaluations: no mirrors, and a weight for every rank.

A mirror only repeats what its twin said. σ is the length of a step, and one point, a step ahead of
the mean, says whether the last was too short or too long. A step that did harm is taken back.
"""

import math
from functools import cached_property

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.core.kernels import kernels
from lmcma_daemon.core.portable import exp, log

from .rule import Rule

RADIUS = 0.5  # of the probes, over σ
DEPTH = 0.5  # twice the directions at half the depth read as many rows as the paper does
RATE = 0.3  # of the trend, and of ln σ


class OneSided(Rule):
    """`State.anchor` is the last mean that was feasible, and `before` is its cost."""

    depth = DEPTH

    @property
    def draws(self) -> int:
        return self.population - 2

    @cached_property
    def _weights(self) -> Floats:
        """Logistic scores, by twice the rank, so that tied candidates share theirs."""
        top = 2 * self.draws
        return np.array([log(top - k + 0.5) - log(k + 0.5) for k in range(top + 1)])

    def begin(self) -> None:
        self.s.anchor[:] = self.s.mean
        self.auto.trend, self.auto.before = 0.0, math.inf

    def form(self, index: int, out: Floats) -> None:
        if index == 1:
            out[:] = self.s.mean
            kernels.blend(2.0, out, -1.0, self.s.anchor)
        else:
            self.sampler.form(2 * (index - 2), RADIUS * self.s.sigma, out)

    def tell(self, costs: Floats) -> bool:
        a, s = self.auto, self.s
        (here, ahead), ranked = costs[:2].tolist(), np.sort(costs[2:])
        walled = ranked[0 if self.fails_by_chance else len(ranked) // 2] == math.inf
        # If the mean has failed but most probes have not, they lead it back.
        if walled if here == math.inf else here > a.before:
            s.mean[:] = s.anchor
            s.sigma, a.trend, a.before = s.sigma / 2, 0.0, math.inf
            return False
        finite = ranked[ranked < math.inf].tolist()
        # At the start, values may tie by symmetry.
        if a.turn > 2 and 2 * len(set(finite)) < min(len(finite), self.n):
            return True  # most values tie: this near, the objective comes in steps
        if a.before < math.inf and (ahead < math.inf or not self.fails_by_chance):
            a.trend += RATE * ((1 if ahead < a.before else -1) - a.trend)
            s.sigma *= exp(RATE * a.trend)
        ranks = np.searchsorted(ranked, costs[2:]) + np.searchsorted(ranked, costs[2:], "right")
        weights = self._weights[ranks]
        if self.fails_by_chance:  # rank the others among themselves
            failed = costs[2:] == math.inf
            weights[~failed], weights[failed] = self._weights[ranks[~failed] + failed.sum()], 0.0
        if here < math.inf:
            s.anchor[:], a.before = s.mean, here
        self.sampler.move(weights, s.sigma)
        return False
