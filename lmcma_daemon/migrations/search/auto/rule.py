"""The interface of the rules of `auto`, and their statistics, which have the same bits anywhere."""

import math
from abc import ABC, abstractmethod

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.search.kernels import kernels

from .lagrangian import Lagrangian
from .sampler import Sampler


class Rule(ABC):
    """One way to spend a generation. Point 0 is always the answer, and a rule forms the others.

    All that a rule remembers is in the State. A failure costs infinity, and may come anywhere.
    """

    mirrored = False  # from point 2 on, `form` takes a pair at once, as two rows
    depth = 1.0  # of its directions, over the paper's m_σ

    def __init__(self, sampler: Sampler) -> None:
        self.sampler, self.s, self.auto = sampler, sampler.state, sampler.auto
        self.n, self.population = sampler.p.dimension, sampler.p.population

    @property
    @abstractmethod
    def draws(self) -> int:
        """How many random directions a generation needs."""

    @abstractmethod
    def begin(self) -> None:
        """Take over from another rule."""

    @abstractmethod
    def form(self, index: int, out: Floats) -> None:
        """Write this point of the generation, before it is folded into the bounds."""

    @abstractmethod
    def tell(self, costs: Floats) -> bool:
        """Learn from the generation. Return True if the rule has done what it can."""

    @property
    def repeats_answer(self) -> bool:
        """Whether point 0 is that of the last generation again."""
        return False

    def merits(self, lagrangian: Lagrangian, costs: Floats) -> Floats:
        """What `tell` gets in place of the costs, under constraints. A failure may be NaN."""
        return lagrangian.merits(costs, self.slopes)

    def slopes(self, results: Floats) -> Floats:
        """From a row of results for each point, a row of slopes for each direction."""
        slopes, pairs = np.zeros((self.draws, results.shape[1])), len(results) // 2 - 1
        slopes[:pairs] = (results[2:-1:2] - results[3::2]) / (2 * self.s.sigma)
        return slopes

    @property
    def fails_by_chance(self) -> bool:
        """Whether feasible points fail too, so that a failure says nothing about its point."""
        return self.auto.lost > 0.03

    def note_repeat(self, cost: float) -> None:
        """Take another cost of a point that has had a finite one."""
        a = self.auto
        a.trials = min(a.trials + 1, 50)
        a.lost += ((cost == math.inf) - a.lost) / (a.trials + 2)

    def note_base(self, cost: float) -> None:
        """Take a cost of the mean. If it has one already, their distance is noise."""
        a = self.auto
        if a.base < math.inf:
            self.note_repeat(cost)
        if abs(cost - a.base) < math.inf:
            a.repeats = min(a.repeats + 1, 8)
            a.noise += (abs(cost - a.base) - a.noise) / a.repeats
        if cost < math.inf:
            a.base = cost


def rms(values: Floats) -> float:
    """The root mean square, without overflow."""
    largest = float(np.abs(values).max(initial=0.0))
    if not 0 < largest < math.inf:
        return largest
    shares = values / largest
    return largest * math.sqrt(kernels.dot(shares, shares) / len(values))


def median(values: Floats) -> float:
    ranked = sorted(values.tolist())
    return float(ranked[(len(ranked) - 1) // 2] / 2 + ranked[len(ranked) // 2] / 2)


def clip(x: float, low: float, high: float) -> float:
    """NaN gives `low`."""
    return max(low, min(x, high))
