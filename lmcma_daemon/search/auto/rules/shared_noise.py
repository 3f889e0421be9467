"""For noise that a generation shares, as with one seed or minibatch for all its points.

That noise cancels within a generation, so far probes gain nothing against it. They mislead: from
afar a saturated policy, or a layer before a normalisation, looks the same in every direction. So
σ, the radius of the probes, is a share of the size of x0, and the step is a share of σ. Neither is
cut on a plateau, where a policy must keep moving. The average of the means takes the noise out.

On a slope f(x − d) adds nothing to f(x + d), so this rule does not sample in mirrored pairs.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.search.parameters import Parameters, default_population
from lmcma_daemon.search.portable import exp, log

from ..noisy_rule import NoisyRule, NoisyState
from ..numbers import clip, median
from ..pool import Sizes
from ..rule import Handover, Need, Results
from ..sampler import TRUST
from ..sizes import restrain, size_of
from ..terrain import TRACE

POINTS = 18  # the most in a generation, unless a population is given: more of them see more seeds
# σ over the size of x0: at first, and at most. In chaos half the probes win at any radius.
FIRST, WIDEST = 1 / 16, 1 / 4
WIDEST_NOW = 1 / 32  # or over the mean's size, if that is more: a larger share would feed growth
BLIND, BACK = 16, 0.8  # times that while no probe differs from the mean, and the way back down
NO_SIZE = 0.2  # the size, over a σ0 that x0 did not give: this suits a policy that starts at 0
IN_CHAOS = 4  # times the opening's step that σ may begin with, where that says little
WINS, RATE = 0.1, 0.5  # the share of the probes that should beat the mean, and the rate of ln σ
STEP = 0.14  # over σ and the root of the probes: half the best on a sphere, at that share of wins
# The step's factor follows whether the mean beats the average, which has less of the steps' noise.
VOTE, SHORTEST, LONGEST = 0.05, 0.5, 1.5
FREE = 1.5  # times the size of x0, beyond which the weights grow only as the objective pulls them
FADING = 0.3  # the rate at which the noise is averaged: thirty repeats must show that it is gone


@dataclass(slots=True)
class SharedNoiseState(NoisyState):
    size: float = 0.0  # of x0, or what stands for that
    ceiling: float = math.inf  # on σ, from the box
    step_factor: float = 1.0
    noise_level: float = 1.0  # over the spread of a generation


class SharedNoise(NoisyRule[SharedNoiseState]):
    state_type = SharedNoiseState
    phase, text = "shared_noise", "noise that a generation shares: near probes and an averaged mean"

    @classmethod
    def suits(cls, p: Parameters, bounded: bool, start: Handover) -> float:
        return (2 if start.terrain.shares_noise else 0.5) * (start.need == Need.NOISY)

    @staticmethod
    def sizes(p: Parameters) -> Sizes:
        return NoisyRule.sizes(p) | {"last_mean": (p.dimension,)}

    @cached_property
    def size(self) -> int:
        """The points that constraints have added to the population stay."""
        is_given = self.population != default_population(self.n, "auto", self.p.constraints)
        spare = default_population(self.n, "auto", 0) - POINTS
        return self.population if is_given else self.population - max(spare, 0)

    @property
    def draws(self) -> int:
        return self.size - 2

    @property
    def _given_sigma0(self) -> float:
        return 0.0 if self.p.guessed_sigma0 else self.sampler.space.sigma0

    def begin(self) -> None:
        super().begin()
        own, at, space, x0 = self.own, self.at, self.sampler.space, self.arrays["last_mean"]
        space.start(self.p.seed, 0, x0)
        given = self._given_sigma0
        sizes = [size_of(x0, at.scales), size_of(at.mean, at.scales) / FREE, 2 * given]
        if not given and space.sigma0 > max(x0.max(), -x0.min()):
            sizes.append(NO_SIZE * space.sigma0)
        own.size = max(*sizes, self.terrain.straight_to)
        own.ceiling = space.longest_step(at.scales) or math.inf
        found = at.sigma * (IN_CHAOS if self.terrain.is_rough else 1)
        at.sigma = min(given or FIRST * own.size, found, own.ceiling)

    def slopes(self, results: Floats) -> Floats:
        return self._one_sided_slopes(results, self.at.sigma)

    def tell(self, results: Results) -> Need | None:
        own, at, gap = self.own, self.at, self._take_answer(results)
        (answer, here), probes = results.costs[:2].tolist(), results.costs[2:]
        finite = probes < math.inf
        self._back_off(finite, here, 1)
        counted = finite if self.repeats.fails_by_chance else np.ones(len(probes), bool)
        if not finite.any() or counted.sum() < 2:
            return None
        if max(answer, here) < math.inf and not results.is_returning:
            vote = (here < answer) - (here > answer)
            own.step_factor = clip(own.step_factor * exp(VOTE * vote), SHORTEST, LONGEST)
        is_level = bool((probes[counted] == here).all())
        weights, last = np.zeros(self.draws), self.arrays["last_mean"]
        weights[np.flatnonzero(counted)], last[:] = _weights(probes[counted]), at.mean
        if not (weights.any() or is_level):  # a centre of symmetry, such as a corner of the bounds
            weights[counted.argmax()] = 1.0
        length = min(own.step_factor * STEP * math.sqrt(len(probes)), 1.0)
        results.move(weights, at.sigma * length, TRUST)
        if results.is_returning:  # the way to the constraints may be longer than x0 is large
            own.size = max(own.size, size_of(at.mean, at.scales))
        size = restrain(at.mean, last, at.scales, FREE * own.size)
        widest = max(WIDEST * own.size, self._given_sigma0, WIDEST_NOW * size)
        widest = widest * BLIND if is_level else max(widest, BACK * at.sigma)
        if here < math.inf:  # a tie is half a win, so σ grows until the values differ
            wins = np.sign(here - probes[counted]).sum() / counted.sum() / 2 + 0.5
            at.sigma *= exp(RATE * ((0.5 if results.is_returning else float(wins)) - WINS))
        at.sigma = min(at.sigma, widest, own.ceiling)
        self._average_means()
        return Need.OPENING if self._has_faded(gap, probes[finite]) else None

    def _has_faded(self, gap: float, probes: Floats) -> bool:
        """Whether the answer's costs now repeat, so that exact rules can take over."""
        own, spread = self.own, median(np.abs(probes - median(probes)))
        if gap < math.inf and spread:
            own.noise_level += FADING * (min(gap / spread, 1.0) - own.noise_level)
        return own.noise_level < TRACE and not self.repeats.ties


def _weights(costs: Floats) -> Floats:
    """By the logarithm of the rank, so that the best few lead. They sum to 0, and ties share."""
    ranked = np.sort(costs)
    ranks = np.searchsorted(ranked, costs) + np.searchsorted(ranked, costs, "right")
    scores = np.array([log(ranks.item(0) / rank) for rank in ranks.tolist()])
    return np.asarray(scores - math.fsum(scores) / len(scores))
