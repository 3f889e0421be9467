"""For rough objectives: mirrored pairs, the better half, and σ by cumulation."""

import math

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.core import step_size
from lmcma_daemon.core.kernels import kernels
from lmcma_daemon.core.parameters import recombination
from lmcma_daemon.core.portable import exp

from .rule import K, Rule

STEP = K("cstep", 1.0)


class Cumulation(Rule):
    @property
    def draws(self) -> int:
        return self.population // 2

    def begin(self) -> None:
        s = self.s
        s.sigma_path[:], s.success, s.lowest_median, s.lowest_at = 0.0, 0.0, math.inf, 0
        s.anchor[:] = s.mean

    def form(self, index: int, out: Floats) -> None:
        self.sampler.form(index - 1, self.s.sigma, out)

    def tell(self, costs: Floats) -> bool:
        a, s, own = self.auto, self.s, costs[1:]
        weights, mu_w = recombination(len(own))
        net = np.zeros(self.draws)
        _, winner, best, middle, worst = kernels.rank(own, np.zeros(len(own)), weights, net)
        if middle < s.lowest_median:
            s.lowest_median, s.lowest_at = middle, a.turn
        if best == math.inf:
            s.mean[:] = s.anchor
            s.sigma /= 2
            return s.flat_for >= 20
        if costs[0] < math.inf:
            s.anchor[:] = s.mean
        if not net.any():
            net[winner // 2] = weights[0]
        words = self.sampler.draw()[0]
        shorter = STEP / math.sqrt(1 + min(a.fruitless, 64))
        size = self.sampler.move(net, s.sigma * shorter * math.sqrt(kernels.dot(net, net)))
        c = min(step_size.learning_rate(self.n, mu_w), 0.5)
        change = step_size.cumulation(s, words, net, size, c, self.sampler.threads)
        s.success += step_size.SMOOTHING * (step_size.likeness(own) - s.success)
        if s.success > step_size.ALIKE:
            change += step_size.FALL * (step_size.ALIKE - s.success)
        elif best <= s.lowest_median:
            if abs(s.success) < step_size.UNRELATED:
                change += K("drift", 0.003)
            elif kernels.dot(s.sigma_path, s.sigma_path) > self.n + 2 * math.sqrt(2 * self.n):
                change += K("rise", 0.05) * max(0.0, -s.success)
        s.sigma *= exp(change)
        patience = 100 + 20 * self.n // self.population + s.lowest_at // 4
        return s.flat_for >= 20 or a.turn - s.lowest_at > patience
