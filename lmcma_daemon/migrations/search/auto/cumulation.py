"""For a rough objective, and for a wider search: mirrored pairs, and σ by cumulation.

A rule of success would shrink σ into the nearest pit. This is the rule of `noisy`, with steps that
are shorter than its probes call for. Cumulation makes up for that with a larger σ, which sees over
more of the roughness, as a larger population would. Each restart shortens them further.
"""

import math

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.migrations.search import step_size
from lmcma_daemon.migrations.search.endings import FLAT_GENERATIONS
from lmcma_daemon.migrations.search.large_population import FASTEST
from lmcma_daemon.migrations.search.parameters import recombination
from lmcma_daemon.search.kernels import kernels
from lmcma_daemon.search.portable import exp

from .rule import Rule

STEP = 0.5  # of the paper's step
MOST_RESTARTS = 63  # that shorten it


class Cumulation(Rule):
    """`State.anchor` is the last mean that was feasible. Point 1 is the last candidate."""

    mirrored = True

    @property
    def draws(self) -> int:
        return self.population // 2

    def begin(self) -> None:
        s = self.s
        s.sigma_path[:], s.success, s.lowest_median, s.lowest_at = 0.0, 0.0, math.inf, 0
        s.anchor[:] = s.mean

    def form(self, index: int, out: Floats) -> None:
        self.sampler.form((index - 2) % (self.population - 1), self.s.sigma, out)

    def slopes(self, results: Floats) -> Floats:
        """Point 1 may have no mirror. The first pair's average then stands for its curvature."""
        slopes = super().slopes(results)
        if self.population % 2 == 0:
            slopes[-1] = (results[1] - results[2] / 2 - results[3] / 2) / self.s.sigma
        else:
            slopes[-1] = (results[-1] - results[1]) / (2 * self.s.sigma)
        return slopes

    def tell(self, costs: Floats) -> bool:
        s, turn, probes = self.s, self.auto.turn, np.roll(costs[1:], -1)
        weights, mu_w = recombination(len(probes))
        net = np.zeros(self.draws)
        _, winner, best, middle, _ = kernels.rank(probes, np.zeros(len(probes)), weights, net)
        if middle < s.lowest_median:
            s.lowest_median, s.lowest_at = middle, turn
        if costs[0] < math.inf:
            s.anchor[:] = s.mean
        if best == math.inf:
            s.mean[:] = s.anchor
            s.sigma /= 4
        else:
            if not net[: len(probes) // 2].any():  # at a centre of symmetry the mean would stay
                net[winner // 2] = weights[0]
            share = STEP / math.sqrt(1 + min(s.restarts, MOST_RESTARTS))
            size = self.sampler.move(net, s.sigma * share * math.sqrt(kernels.dot(net, net)))
            c = min(step_size.learning_rate(self.n, mu_w), FASTEST)
            words = self.sampler.draw()[0]
            change = step_size.cumulation(s, words, net, size, c, self.sampler.threads)
            s.sigma *= exp(change + step_size.correction(s, probes, best, early=True))
        patience = 100 + 20 * self.n // self.population + s.lowest_at // 4
        return s.flat_for >= FLAT_GENERATIONS or turn - s.lowest_at > patience
