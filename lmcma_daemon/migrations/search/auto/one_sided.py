"""For a smooth objective in its first few n evaluations: no mirrors, and a weight for every rank.

A mirror only repeats what its twin said. σ is the length of a step, and one point, a step ahead of
the mean, says whether the last was too short or too long. A step that did harm is taken back.
"""

import math
from functools import cached_property

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.search.kernels.reference import blocks, store
from lmcma_daemon.search.portable import exp, log

from .projection import times
from .rule import Rule

RADIUS = 0.5  # of the probes, over σ
DEPTH = 0.5  # twice the directions at half the depth read as many rows as the paper does
RATE = 0.3  # of the trend, and of ln σ
MISS = 0.15  # a step that overruns the constraints by this share of itself was too long


def _step_ahead(out: Floats, mean: Floats, anchor: Floats) -> None:
    for c in blocks(len(out)):
        store(out[c], 2 * mean[c] - anchor[c])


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
            _step_ahead(out, self.s.mean, self.s.anchor)
        else:
            self.sampler.form(2 * (index - 2), RADIUS * self.s.sigma, out)

    def slopes(self, results: Floats) -> Floats:
        """About the probes' average, which has their curvature. Weights that sum to 0 suit that."""
        known = results[2:][~np.isnan(results[2:, 0])]
        first = known[0] if len(known) else results[2]
        average = times((known - first).T, np.ones(len(known))) / max(len(known), 1)
        return np.asarray((results[2:] - first - average) / (RADIUS * self.s.sigma))

    def tell(self, costs: Floats) -> bool:
        a, s, lagrangian = self.auto, self.s, self.sampler.lagrangian
        (here, ahead), ranked = costs[:2].tolist(), np.sort(costs[2:])
        walled = ranked[0 if self.fails_by_chance else len(ranked) // 2] == math.inf
        harmed, vote = self._judge(here, ahead)
        # If the mean has failed but most probes have not, they lead it back.
        if walled if here == math.inf else harmed:
            s.mean[:] = s.anchor
            s.sigma, a.trend, a.before = s.sigma / 2, 0.0, math.inf
            return False
        finite = ranked[ranked < math.inf].tolist()
        # Values may tie by symmetry at the start, and Lagrangians where the constraints decide.
        may_tie = a.turn <= 2 or a.far or s.multipliers.any()
        if not may_tie and 2 * len(set(finite)) < min(len(finite), self.n):
            return True  # most values tie: this near, the objective comes in steps
        if a.before < math.inf and (ahead < math.inf or not self.fails_by_chance):
            a.trend += RATE * (vote - a.trend)
            s.sigma *= exp(RATE * a.trend)
        ranks = np.searchsorted(ranked, costs[2:]) + np.searchsorted(ranked, costs[2:], "right")
        weights = self._weights[ranks]
        if self.fails_by_chance:  # rank the others among themselves
            failed = costs[2:] == math.inf
            weights[~failed], weights[failed] = self._weights[ranks[~failed] + failed.sum()], 0.0
        if here < math.inf:
            s.anchor[:], a.before = s.mean, here
        self.sampler.move(weights, s.sigma)
        if lagrangian and here < math.inf:
            a.before = lagrangian.at_mean
            if lagrangian.kept < 0.3:  # the constraints leave next to no room
                s.sigma /= 2
        return False

    def _judge(self, here: float, ahead: float) -> tuple[bool, int]:
        """Whether the last step did harm, and whether the next should be longer (1) or shorter."""
        before, lagrangian = self.auto.before, self.sampler.lagrangian
        if lagrangian and lagrangian.miss > MISS:
            return lagrangian.miss > 1 or (here > before and not lagrangian.was_far), -1
        if lagrangian and lagrangian.was_far:
            # A step back in few directions is mostly sideways, so it pays to take many.
            return False, int(lagrangian.was_far > self.n / self.draws / 2)
        return here > before, 1 if ahead < before else -1
