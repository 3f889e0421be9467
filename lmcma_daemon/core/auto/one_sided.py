"""For smooth objectives: no mirrors, and a weight for every rank."""

import math
from functools import cached_property

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.core.kernels import kernels
from lmcma_daemon.core.portable import exp, log

from .rule import K, Rule

RADIUS = K("radius", 0.5)
RATE = K("rate", 0.3)


class OneSided(Rule):
    @property
    def draws(self) -> int:
        return self.population - 2

    @cached_property
    def _scores(self) -> Floats:
        """The weight of each rank and half rank."""
        top = 2 * self.draws
        return np.array([log(top - k + 0.5) - log(k + 0.5) for k in range(top + 1)])

    def begin(self) -> None:
        self.s.anchor[:] = self.s.mean
        self.auto.trend, self.auto.before = 0.0, math.nan
        self.auto.before = math.inf

    def form(self, index: int, out: Floats) -> None:
        if index == 1:
            out[:] = self.s.mean
            kernels.blend(2.0, out, -1.0, self.s.anchor)
        else:
            self.sampler.form(2 * (index - 2), RADIUS * self.s.sigma, out)

    def tell(self, costs: Floats) -> bool:
        a, s = self.auto, self.s
        here, ahead = costs[:2].tolist()
        ranked = np.sort(costs[2:])
        if here == ranked[len(ranked) // 2] == math.inf:
            s.mean[:] = s.anchor
            s.sigma, a.trend, a.before = s.sigma / 2, 0.0, math.inf
            return False
        if a.before < math.inf:
            a.trend += 0.3 * ((1 if ahead < a.before else -1) - a.trend)
            s.sigma *= exp(RATE * a.trend)
        a.before = here
        ranks = np.searchsorted(ranked, costs[2:]) + np.searchsorted(ranked, costs[2:], "right")
        s.anchor[:] = s.mean
        self.sampler.move(self._scores[ranks], s.sigma)
        return False
