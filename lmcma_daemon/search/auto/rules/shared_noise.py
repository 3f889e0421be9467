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
from ..rule import Handover, Need, Results
from ..sampler import TRUST
from ..sizes import size_of
from ..terrain import TRACE

POINTS = 18  # the most in a generation, unless a population is given: more of them see more seeds
# σ over the size of x0, at first and at most. It needs a cap, since on a chaotic objective half the
# probes beat the mean at any radius.
FIRST, WIDEST = 1 / 16, 1 / 4
NO_SIZE = 0.2  # the size, over a σ0 that x0 did not give: this suits a policy that starts at 0
ON_ROUGH = 4  # the first σ may be this many of the opening's steps, which roughness makes too short
WINS, RATE = 0.1, 0.5  # the share of the probes that should beat the mean, and the rate of ln σ
MOST_WINS = 0.3  # a larger share counts as this: σ grows slowly, so a policy learns its start well
# After so many generations in which no probe has differed from the mean, σ may grow to this many
# times the size of x0, in search of a step. It comes back by the third factor in each generation.
LEVEL_FOR, BLIND, BACK = 4, 4, 0.9
STEP = 0.14  # over σ and the root of the probes: half the best on a sphere, at that share of wins
# The step's factor follows whether the mean beats the average, which has less of the steps' noise.
VOTE, SHORTEST, LONGEST = 0.05, 0.15, 1.5
FADING = 0.3  # the rate at which the noise is averaged: thirty repeats must show that it is gone


@dataclass(slots=True)
class SharedNoiseState(NoisyState):
    level_for: int = 0
    ceiling: float = math.inf  # on σ, from the box
    step_factor: float = 1.0
    noise_level: float = 1.0  # over the spread of a generation


class SharedNoise(NoisyRule[SharedNoiseState]):
    state_type = SharedNoiseState
    phase, text = "shared_noise", "noise that a generation shares: near probes and an averaged mean"

    @classmethod
    def suits(cls, p: Parameters, bounded: bool, start: Handover) -> float:
        return (2 if start.terrain.shares_noise else 0.5) * (start.need == Need.NOISY)

    @cached_property
    def size(self) -> int:
        """The points that constraints have added to the population stay."""
        spare = default_population(self.n, "auto", 0) - POINTS
        return self.population if self.p.given_population else self.population - max(spare, 0)

    @property
    def draws(self) -> int:
        return self.size - 2

    def _size_without_weights(self, x0: Floats) -> float:
        guess, given = self.sampler.space.sigma0, self._given_sigma0
        is_from_x0 = guess <= max(x0.max(), -x0.min()) and size_of(x0, self.at.scales)
        return 2 * given or (0.0 if is_from_x0 else NO_SIZE * guess)

    def begin(self) -> None:
        super().begin()
        own, at = self.own, self.at
        own.ceiling = self.sampler.space.longest_step(at.scales) or math.inf
        found = at.sigma * (ON_ROUGH if self.terrain.is_rough else 1)
        at.sigma = min(self._given_sigma0 or FIRST * own.size, found, own.ceiling)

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
        weights, is_level = np.zeros(self.draws), bool((probes[counted] == here).all())
        weights[np.flatnonzero(counted)] = _weights(probes[counted])
        if not (weights.any() or is_level):  # a centre of symmetry, such as a corner of the bounds
            weights[counted.argmax()] = 1.0
        length = min(own.step_factor * STEP * math.sqrt(len(probes)), 1.0)
        results.move(weights, at.sigma * length, TRUST)
        own.level_for = own.level_for + 1 if is_level else 0
        widest = max(WIDEST * self._restrain(results), self._given_sigma0)
        if own.level_for >= LEVEL_FOR and not own.has_weights:
            wins, widest = 1.0, max(widest, BLIND * own.size)
        else:
            shares = np.where(probes == here, WINS, probes < here)[counted]  # a tie says nothing
            wins = 1.0 if results.is_returning else math.fsum(shares) / len(shares)
            widest = max(widest, BACK * at.sigma)
        if here < math.inf:
            at.sigma *= exp(RATE * (min(wins, MOST_WINS) - WINS))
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
