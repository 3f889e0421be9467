"""For a noisy objective: probe far, step short, and answer with the average of the means.

σ is the radius of the mirrored probes. It grows until their averages scatter more than the
noise explains, and it shrinks as the evaluations add up. The step is Newton's, from the bend that
the averages show, cut down while the path is short or the cost at the mean does not fall.

Noise that a generation shares, as with one seed for all its points, cancels in each pair. Far
probes gain nothing against it, so σ then starts small and follows the objective's shape.
"""

import math
from dataclasses import dataclass

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.search import step_size
from lmcma_daemon.search.kernels import kernels
from lmcma_daemon.search.parameters import Parameters, recombination
from lmcma_daemon.search.portable import exp, log
from lmcma_daemon.search.precision import copy_into
from lmcma_daemon.search.recipes import Target, write

from ..numbers import clip, median, push, rms
from ..pool import Sizes
from ..rule import Estimate, Handover, Need, Results, SamplingRule
from ..sampler import TRUST
from ..terrain import TRACE

# The radius. In times the noise: σ grows below the first scatter, and shrinks above the second.
# Under shared noise it follows the step while slopes are LINEAR times the scatter, or else it
# shrinks while the bend is BENT times a generation's spread.
CALM, SCATTER = 1.6, 2.2
LINEAR, BENT = 3.0, 1.5
# Far probes settle beside the optimum of a lopsided objective, at a loss in proportion to the bend.
# After T evaluations the noise leaves a loss of about n² noise² / (T bend). To balance the two, the
# bend is at most this many times n noise / √T.
BIAS = 8.0
BLIND, BENDLESS = 1.5, 0.5  # probes see only noise within this factor of it, and under this bend
RATE, SPEED = 0.1, 0.05  # the least at which the statistics are averaged, and a slower one of ln σ
FURTHEST = 1e6  # σ, over its first: past that there is no slope to find
# The opening's σ over the first, under shared noise: far probes are chaos.
FIRST, FIRST_ROUGH = 4, 8
TOO_FEW, RETREAT = 3, 0.95  # chance does not leave this many times fewer finite pairs: a wall does
# The step
LONGEST = 0.25  # over σ: with longer ones a network's weights walk to any size
ROUGH_STEP = 0.5  # on a rough objective under shared noise, whose bend gives no Newton's step
SHORTEST = 1e-9  # of any factor, so that it can recover
OUTLIER = 4.0  # a slope counts for at most this many typical ones
NORMAL = 1.4  # the size of normal slopes over their median, which ranks are brought to
PATH_RATE = 0.7  # the most at which the path forgets: it must span a few steps
VOTE = 0.02  # of the step's logarithm, for each generation that the mean wins or loses
# The cost at the mean is compared between windows of this many generations, or this part of all.
WINDOW, WINDOW_VARIANCE = 15, 1.6  # the second is π/2, from mean distances to their difference's
CUT, RESTORE = 0.6, 1.2  # the step after a rise, and after a clear fall: it recovers more slowly
WILDEST, LOUDEST, EMPTY = 10, 3.0, 1e-3  # spreads: limits on a bend, on the noise, and of a divisor
PAIR_SCATTER = 0.42  # the median scatter of a pair's average, over the distance of two values
# The answer
MEMORY = 10  # it averages the last tenth of the means
FEWEST, KEPT = 16, 64  # of its costs: those that give an error, and the most that are averaged
FAINT, FAINT_AFTER = 0.002, 40  # noise under this share of the spread needs no averaging, once sure
STALL, STALL_EACH = 1000, 10  # generations without a record, and more for each variable


@dataclass(slots=True)
class AveragingState:
    # Smoothed, in units of a generation's spread:
    slope: float = 0.0  # a pair's half difference
    scatter: float = 0.0  # of the pairs' averages
    bend: float = 0.0  # their excess over the mean's cost
    noise_level: float = 0.0  # the scatter that the noise at the answer would give
    # The step and the radius:
    path_factor: float = 1.0  # the share of Newton's step that the path allows
    trend_factor: float = 1.0  # and that the costs at the mean allow
    ceiling: float = math.inf  # on σ
    level: float = 0.0  # the average of those costs in this window
    window: int = 0  # how many it has
    last_level: float = math.inf
    # The answer:
    cost: float = math.inf
    error: float = math.inf
    lowest: float = math.inf  # of their sum
    lowest_at: int = 0


class Averaging(SamplingRule[AveragingState]):
    """The `average` moves every other generation, so its costs show noise. Point 1 is the mean."""

    state_type = AveragingState
    phase, text = "averaging", "noisy: far probes, short steps and an averaged mean"
    mirrored, mean_index = True, 1

    @classmethod
    def suits(cls, p: Parameters, bounded: bool, start: Handover) -> float:
        return start.need == Need.NOISY

    @staticmethod
    def sizes(p: Parameters) -> Sizes:
        return {"average": (p.dimension,), "sigma_path": (p.dimension,), "costs": (KEPT,)}

    @property
    def draws(self) -> int:
        return (self.population - 1) // 2

    @property
    def repeats_answer(self) -> bool:
        return self.age % 2 == 1

    @property
    def estimate(self) -> Estimate:
        own = self.own
        has_stalled = self.age > 2 * own.lowest_at + STALL + STALL_EACH * self.n
        return Estimate(self.arrays["average"], own.cost, own.error, has_stalled)

    @property
    def _is_ranked(self) -> bool:
        terrain = self.terrain
        return terrain.shares_noise and terrain.is_rough and not self.repeats.fails_by_chance

    def begin(self) -> None:
        at, terrain = self.at, self.terrain
        self.arrays["average"][:], self.arrays["costs"][:] = at.mean, math.inf
        self.own.ceiling = FURTHEST * max(at.sigma, self.sampler.space.sigma0)
        if terrain.shares_noise and terrain.is_rough:
            at.sigma = min(at.sigma, terrain.guess) / FIRST_ROUGH
        elif terrain.shares_noise:
            at.sigma /= FIRST

    def end(self, need: Need) -> None:
        self.at.mean[:] = self.arrays["average"]

    def form(self, index: int, out: Target) -> None:
        if index == 1:
            write(out, copy_into, self.at.mean)
        else:
            self.sampler.form(index - 2, self.at.sigma, out)

    def tell(self, results: Results) -> Need | None:
        own, at, costs, t = self.own, self.at, results.costs, self.age + 1
        (answer, here), last, gap = costs[:2].tolist(), self.arrays["costs"].item(-1), math.inf
        own.last_level = math.inf if results.is_returning else own.last_level
        own.lowest = math.inf if results.is_excused else own.lowest
        if self.repeats_answer and last < math.inf:
            gap = abs(answer - last)
            self.repeats.note(answer)
        self._average_costs(answer)
        halves = costs[2 : len(costs) // 2 * 2].reshape(-1, 2) / 2
        odd, even = halves[:, 0] - halves[:, 1], halves[:, 0] + halves[:, 1]
        finite, kept = np.isfinite(even), 1 - self.repeats.lost
        if finite.sum() < len(finite) * kept * kept / TOO_FEW:
            if here == math.inf and not finite.any():
                at.mean[:] = self.arrays["average"]
            at.sigma *= RETREAT
        if finite.sum() < 2:
            return None

        slopes, shared = np.abs(odd[finite]), self.terrain.shares_noise
        signal = median(slopes) or rms(slopes)
        unit = self._smooth(signal, even[finite], here, gap)
        if shared:  # the step shrinks while the mean scores worse than the average of the means
            vote = (here < answer) - (here > answer)
            own.trend_factor = clip(own.trend_factor * exp(VOTE * vote), SHORTEST, 1)
        elif here < math.inf:
            self._watch(here, own.noise_level * unit / PAIR_SCATTER)
        weights = self._weights(costs[2 : 2 + 2 * len(odd)], odd, signal)
        step = self._step(weights, len(odd), results)
        if unit:
            rise = self._shared_rise(step) if shared else self._rise()
        else:  # probes that all agree have gone past the slopes, unless the mean is level with them
            rise = -1.0 if even[0] != here else float(shared)
        at.sigma = min(at.sigma * exp(SPEED * rise), own.ceiling)
        if t % 2 == 0:
            share = min(1.0, 2 * MEMORY / t)
            kernels.blend(1 - share, self.arrays["average"], share, at.mean)
        has_faded = t > FAINT_AFTER and own.noise_level < (TRACE if shared else FAINT)
        return Need.OPENING if has_faded and not self.repeats.ties else None  # ties hide rare noise

    def _rise(self) -> float:
        """How σ should change, from -1 to 1."""
        own, bend = self.own, abs(self.own.bend)
        noise, scatter = own.noise_level + EMPTY, own.scatter + EMPTY
        wanted = SCATTER * noise / scatter
        if wanted > BLIND and bend < BENDLESS:
            return 1.0
        if wanted > 1:  # there is a band in which σ rests, or it would follow each lucky estimate
            wanted = max(1.0, CALM * noise / scatter)
        if not (self.constraints and self.constraints.noise.any()):  # their slopes would be lost
            allowed = BIAS * self.n / math.sqrt((self.age + 1) * self.population)
            wanted = min(wanted, allowed * noise / (bend + EMPTY))
        return clip(log(wanted), -1.0, 1.0)

    def _shared_rise(self, step: float) -> float:
        """The same under shared noise. σ rests on a rough objective, which no radius would mend."""
        own = self.own
        if own.slope > LINEAR * own.scatter:
            return 1.0 if step >= LONGEST else -0.5
        if own.bend > BENT:
            return -0.5
        return 0.5 * (abs(own.bend) < BENDLESS and BLIND * own.noise_level > own.scatter)

    def _average_costs(self, cost: float) -> None:
        """Average the answer's recent costs. They were not selected, so they hold no luck."""
        own = self.own
        push(self.arrays["costs"], cost)
        last = self.arrays["costs"][-max(2 * FEWEST, self.age // 4) :]
        last, own.cost, own.error = last[np.isfinite(last)], math.inf, math.inf
        if len(last):  # in halves, as the largest double is a common penalty
            own.cost = min(2 * math.fsum(last / (2 * len(last))), float(last.max()))
        if len(last) >= FEWEST:
            # Values that all agree, as rare failures of a trial do, keep the error of the noise.
            own.error = (rms(last - own.cost) or self.terrain.noise) / math.sqrt(len(last) - 1)
        if own.cost + own.error < own.lowest:
            own.lowest, own.lowest_at = own.cost + own.error, self.age

    def _smooth(self, signal: float, even: Floats, here: float, gap: float) -> float:
        """Take in a generation's statistics, in a unit that no outlier moves. Return the unit."""
        own, t = self.own, self.age + 1
        scatter = median(np.abs(np.diff(even))) / math.sqrt(2)
        unit, rate = signal + scatter, max(RATE, 1 / t)
        if not 0 < unit < math.inf:
            return 0.0
        own.slope += rate * (signal / unit - own.slope)
        own.scatter += rate * (scatter / unit - own.scatter)
        if here < math.inf:
            most = WILDEST + abs(own.bend)
            own.bend += rate * clip((median(even) - here) / unit - own.bend, -most, most)
        if gap < math.inf:
            level = min(PAIR_SCATTER * gap / unit, LOUDEST)
            own.noise_level += max(RATE, 2 / (t + 2)) * (level - own.noise_level)
        elif t == 1:
            own.noise_level = min(PAIR_SCATTER * self.terrain.noise / unit, LOUDEST)
        return unit

    def _weights(self, probes: Floats, odd: Floats, signal: float) -> Floats:
        """How far downhill each direction leads, in typical slopes."""
        weights = np.zeros(self.draws)
        if self._is_ranked:
            # A pair's better side says more than its slope, so only the better half counts.
            kernels.rank(probes, np.zeros(len(probes)), recombination(len(probes))[0], weights)
            weights *= NORMAL / (rms(weights) or 1.0)
        elif signal:
            pushed = 0.0 if self.repeats.fails_by_chance else signal  # or a failure is a slope
            odd = np.nan_to_num(odd, posinf=pushed, neginf=-pushed)
            weights[: len(odd)] = np.clip(-odd / signal, -OUTLIER, OUTLIER)
        return weights

    def _step(self, weights: Floats, pairs: int, results: Results) -> float:
        """Move the mean. Return the length that the step would have had uncut, over σ."""
        own, path, words = self.own, self.arrays["sigma_path"], self.sampler.draw()[0]
        slope = math.sqrt(kernels.dot(weights, weights)) * (own.slope or 1.0)
        newton = slope / max(2 * own.bend, SHORTEST)
        length = ROUGH_STEP if self._is_ranked else min(newton, LONGEST)
        length *= own.path_factor * own.trend_factor
        size = results.move(weights, self.at.sigma * length, TRUST).size
        c = PATH_RATE / (1 + math.sqrt(self.n / pairs))
        change = step_size.cumulation(path, words, weights, size, c, self.sampler.threads)
        own.path_factor = clip(own.path_factor * exp(change * (1 + c)), SHORTEST, 1.0)
        return newton

    def _watch(self, here: float, noise: float) -> None:
        """Cut the steps down when the cost at the mean has risen from one window to the next."""
        own = self.own
        own.window += 1
        own.level += here / own.window - own.level / own.window
        if own.window < max(WINDOW, self.age // WINDOW):
            return
        fall, error = own.last_level - own.level, noise * math.sqrt(WINDOW_VARIANCE / own.window)
        if fall < -error:
            own.trend_factor *= CUT
        elif fall > 2 * error:
            own.trend_factor = min(1.0, own.trend_factor * RESTORE)
        own.last_level, own.level, own.window = own.level, 0.0, 0
