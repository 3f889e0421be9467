"""For a noisy objective: probe far, step short, and answer with the average of the means.

σ is the radius of the mirrored probes. It grows until their slopes stand clear of the noise, or
their averages scatter more than the noise explains. The step is Newton's, from the bend that the
averages show, cut down while the path is short or the cost at the mean does not fall.

Noise that a generation shares, as with one seed for all its points, cancels in each pair. Far
probes gain nothing against it, so σ then starts small and follows the objective's shape.
"""

import math

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.migrations.search import step_size
from lmcma_daemon.migrations.search.auto_state import ROUGH, TRACE
from lmcma_daemon.migrations.search.parameters import recombination
from lmcma_daemon.migrations.search.precision import copy_into
from lmcma_daemon.search.kernels import kernels
from lmcma_daemon.search.portable import exp, log

from .rule import Rule, clip, median, rms

# In times the noise: σ grows below the first scatter, and shrinks above the second or this slope.
CALM, SCATTER, CLEAR = 1.6, 2.2, 5.0
LONGEST = 0.25  # step, over σ: with longer ones a network's weights walk to any size
ROUGH_STEP = 0.5  # on a rough objective under shared noise, whose bend gives no Newton's step
TRUST = 0.6  # of what a step teaches the directions, since part of it is noise
HASTE = 2.0  # σ changes this much faster at first
MEMORY = 10  # the answer averages the last tenth of the means
LEVELLED = 0.6  # the bend at half the radius, over the full one: a parabola has 0.25
OUTLIER = 4.0  # a slope counts for at most this many typical ones
FAINT = 0.002  # noise under this share of a generation's spread needs no averaging
FURTHEST = 1e6  # σ, over its first: past that there is no slope to find
FEWEST = 16  # values of the answer that give an error
# Under shared noise σ follows the step while slopes are this many scatters, or else it shrinks
# while the bend is this many of a generation's spreads.
LINEAR, BENT = 3.0, 1.5
# The median scatter of a pair's average, over the mean distance of two single values.
_PAIR_SCATTER = 0.42


class Averaging(Rule):
    """`State.anchor` is the answer. It moves every other generation, so its values show the noise.

    Point 1 is the mean.
    """

    mirrored = True

    @property
    def draws(self) -> int:
        return (self.population - 1) // 2

    @property
    def has_stalled(self) -> bool:
        waited = self.auto.turn - self.s.lowest_at
        return waited > self.s.lowest_at + 1000 + 10 * self.n

    @property
    def _has_inner_pair(self) -> bool:
        """Whether the last pair has half the radius, to show if the objective levels off."""
        return self.population >= 10 and self.auto.turn % 2 == 0 and not self.auto.shares_noise

    @property
    def _is_ranked(self) -> bool:
        return self.auto.shares_noise and self.auto.roughness > ROUGH and not self.fails_by_chance

    @property
    def repeats_answer(self) -> bool:
        return self.auto.turn % 2 == 1

    def slopes(self, results: Floats) -> Floats:
        slopes = super().slopes(results)
        slopes[self.population // 2 - 2] *= 1 + self._has_inner_pair
        return slopes

    def begin(self) -> None:
        a, s = self.auto, self.s
        s.anchor[:], s.sigma_path[:], s.recent[:] = s.mean, 0.0, math.inf
        a.slope = a.scatter = a.excess = a.inner_excess = a.floor = a.level = 0.0
        a.by_path = a.by_trend = 1.0
        a.before = a.mean_error = s.lowest_median = math.inf
        a.window = s.lowest_at = 0
        a.ceiling = FURTHEST * max(s.sigma, self.sampler.space.sigma0)
        if a.shares_noise:  # probes that are too near show it, but too far ones look like chaos
            s.sigma = min(s.sigma, a.hint) / 8 if a.roughness > ROUGH else s.sigma / 4

    def form(self, index: int, out: Floats) -> None:
        if index == 1:
            copy_into(out, self.s.mean)
        else:
            inner = self._has_inner_pair and index // 2 == self.population // 2 - 1
            self.sampler.form(index - 2, self.s.sigma / (1 + inner), out)

    def tell(self, costs: Floats) -> bool:
        a, s, t = self.auto, self.s, self.auto.turn + 1
        answer, here = costs[:2].tolist()
        gap = math.inf
        if t % 2 == 0 and s.recent[-1] < math.inf:
            gap = abs(answer - float(s.recent[-1]))
            self.note_repeat(answer)
        self._estimate(answer)
        halves = costs[2 : len(costs) // 2 * 2].reshape(-1, 2) / 2
        odd, even = halves[:, 0] - halves[:, 1], halves[:, 0] + halves[:, 1]
        outer = np.isfinite(even[: len(even) - self._has_inner_pair])
        if outer.sum() < len(outer) * (1 - a.lost) * (1 - a.lost) / 3:  # too few for chance: a wall
            if here == math.inf and not outer.any():
                s.mean[:] = s.anchor
            s.sigma *= 0.95
        if outer.sum() < 2:
            return False

        slopes = np.abs(odd[: len(outer)][outer])
        signal = median(slopes) or rms(slopes)
        inner = float(even[-1]) if self._has_inner_pair else math.inf
        unit = self._smooth(signal, even[: len(outer)][outer], inner, here, gap)
        if a.shares_noise:  # a mean that loses to its own average moves too fast
            a.by_trend = clip(a.by_trend * exp(0.02 * ((here < answer) - (here > answer))), 1e-9, 1)
        elif here < math.inf:
            self._watch(here, a.floor * unit / _PAIR_SCATTER)
        step = self._step(self._weights(costs[2 : 2 + 2 * len(odd)], odd, signal), len(odd))
        if unit:
            rise = self._shared_rise(step) if a.shares_noise else self._rise(step)
        else:  # probes that all agree have gone past the slopes, unless the mean is level with them
            rise = -1.0 if even[0] != here else float(a.shares_noise)
        s.sigma = min(s.sigma * exp(0.05 * rise * (1 + HASTE * exp(-min(t / 30, 30)))), a.ceiling)
        if t % 2 == 0:
            share = min(1.0, 2 * MEMORY / t)
            kernels.blend(1 - share, s.anchor, share, s.mean)
        faint = TRACE if a.shares_noise else FAINT
        return t > 40 and a.floor < faint and not a.ties  # values that tie can hide rare noise

    def _rise(self, step: float) -> float:
        """How σ should change, from -1 to 1."""
        a = self.auto
        bend = abs(a.excess)
        if bend > 0.5 and a.inner_excess / a.excess > LEVELLED + 0.4 / bend:  # beyond chance
            return -1.0
        if step >= LONGEST and a.slope > max(CLEAR * a.floor, SCATTER * a.scatter):
            return 0.5  # the noise would allow nearer probes, but the step would not
        wanted = min(SCATTER / (a.scatter + 1e-3), CLEAR / (a.slope + 1e-3)) * (a.floor + 1e-3)
        if wanted > 1.5 and bend < 0.5:
            return 1.0  # the probes see nothing but noise
        if wanted > 1:  # there is a band in which σ rests, or it would follow each lucky estimate
            wanted = max(1.0, min(wanted, CALM * (a.floor + 1e-3) / (a.scatter + 1e-3)))
        return clip(log(wanted), -1.0, 1.0)

    def _shared_rise(self, step: float) -> float:
        """The same under shared noise. σ rests on a rough objective, which no radius would mend."""
        a = self.auto
        if a.slope > LINEAR * a.scatter:
            return 1.0 if step >= LONGEST else -0.5
        if a.excess > BENT:
            return -0.5
        sees_only_noise = abs(a.excess) < 0.5 and 1.5 * a.floor > a.scatter
        return 0.5 if sees_only_noise else 0.0

    def _estimate(self, cost: float) -> None:
        """Average the answer's recent costs. They were not selected, so they hold no luck."""
        a, s = self.auto, self.s
        s.recent[:-1], s.recent[-1] = s.recent[1:], cost
        last = s.recent[-max(2 * FEWEST, a.turn // 4) :]
        last = last[np.isfinite(last)]
        a.mean_cost = math.inf
        if len(last):  # in halves, as the largest double is a common penalty
            a.mean_cost = min(2 * math.fsum(last / (2 * len(last))), float(last.max()))
        a.mean_error = math.inf
        if len(last) >= FEWEST:
            # Values that all agree, as rare failures of a trial do, keep the error of the noise.
            spread = rms(last - a.mean_cost) or a.noise
            a.mean_error = spread / math.sqrt(len(last) - 1)
        if a.mean_cost + a.mean_error < s.lowest_median:
            s.lowest_median, s.lowest_at = a.mean_cost + a.mean_error, a.turn

    def _smooth(self, signal: float, even: Floats, inner: float, here: float, gap: float) -> float:
        """Take in a generation's statistics, in a unit that no outlier moves. Return the unit."""
        a, t = self.auto, self.auto.turn + 1
        scatter = median(np.abs(np.diff(even))) / math.sqrt(2)
        unit, rate = signal + scatter, max(0.1, 1 / t)
        if not 0 < unit < math.inf:
            return 0.0
        a.slope += rate * (signal / unit - a.slope)
        a.scatter += rate * (scatter / unit - a.scatter)
        if here < math.inf:
            most = 10 + abs(a.excess)
            a.excess += rate * clip((median(even) - here) / unit - a.excess, -most, most)
            if inner < math.inf:
                change = clip((inner - here) / unit - a.inner_excess, -most, most)
                a.inner_excess += max(0.07, 2 / (t + 9)) * change
        if gap < math.inf:
            a.floor += max(0.05, 2 / (t + 2)) * (min(_PAIR_SCATTER * gap / unit, 3.0) - a.floor)
        elif t == 1:
            a.floor = min(_PAIR_SCATTER * a.noise / unit, 3.0)
        return unit

    def _weights(self, probes: Floats, odd: Floats, signal: float) -> Floats:
        """How far downhill each direction leads, in typical slopes."""
        weights = np.zeros(self.draws)
        if self._is_ranked:
            # A pair's better side says more than its slope, so only the better half counts.
            kernels.rank(probes, np.zeros(len(probes)), recombination(len(probes))[0], weights)
            weights *= 1.4 / (rms(weights) or 1.0)  # the size of normal slopes, over their median
        elif signal:
            pushed = 0.0 if self.fails_by_chance else signal  # or else a failure counts as a slope
            odd = np.nan_to_num(odd, posinf=pushed, neginf=-pushed)
            weights[: len(odd)] = np.clip(-odd / signal, -OUTLIER, OUTLIER)
        return weights

    def _step(self, weights: Floats, pairs: int) -> float:
        """Move the mean. Return the length that the step would have had uncut, over σ."""
        a, s, sampler = self.auto, self.s, self.sampler
        slope = math.sqrt(kernels.dot(weights, weights)) * (a.slope or 1.0)
        newton = slope / max(2 * a.excess, 1e-9)
        length = a.by_path * a.by_trend * (ROUGH_STEP if self._is_ranked else min(newton, LONGEST))
        size = sampler.move(weights, s.sigma * length, TRUST)
        c = 0.7 / (1 + math.sqrt(self.n / pairs))
        change = step_size.cumulation(s, sampler.draw()[0], weights, size, c, sampler.threads)
        a.by_path = clip(a.by_path * exp(change * (1 + c)), 1e-9, 1.0)
        return newton

    def _watch(self, here: float, noise: float) -> None:
        """Cut the steps down when the cost at the mean has risen from one window to the next."""
        a = self.auto
        a.window += 1
        a.level += here / a.window - a.level / a.window
        if a.window < max(15, a.turn // 15):
            return
        fall, error = a.before - a.level, noise * math.sqrt(1.6 / a.window)
        if fall < -error:
            a.by_trend *= 0.6
        elif fall > 2 * error:
            a.by_trend = min(1.0, a.by_trend * 1.2)
        misled = fall < -3 * error and abs(a.excess) > 1  # by probes that are too far
        a.ceiling = (
            0.7 * self.s.sigma if misled else a.ceiling * (1.2 if fall > 2 * error else 1.02)
        )
        a.before, a.level, a.window = a.level, 0.0, 0
