"""Measures the objective around the mean, which stays where it is.

Each line is a direction with a mirrored pair at σ and one at σ/4. A pair's half difference is its
slope, and its average less the mean's value is its curvature.
"""

import math

import numpy as np

from lmcma_daemon.aliases import Floats

from .rule import K, Rule, clip, median, rms

INNER = 0.25
LINES = 4  # the fewest that are judged
LEAP = 30.0  # the most that σ changes at a time


class Survey(Rule):
    @property
    def draws(self) -> int:
        return (self.population + 1) // 4 + 1

    def begin(self) -> None:
        a = self.auto
        a.lines = a.rounds = a.repeats = 0
        a.too_short, a.too_long = 0.0, math.inf

    def form(self, index: int, out: Floats) -> None:
        if index == 1:
            out[:] = self.s.mean
            return
        line, place = divmod(index - 2, 4)
        radius = self.s.sigma * (1.0 if place < 2 else INNER)
        self.sampler.form(2 * (line + 1) + place % 2, radius, out)

    def tell(self, costs: Floats) -> bool:
        a, s = self.auto, self.s
        first, second = costs[:2].tolist()
        gaps = [abs(first - second)] + [abs(second - a.base)] * (a.repeats > 0)
        for gap in filter(math.isfinite, gaps):
            a.repeats += 1
            a.noise += (gap - a.noise) / a.repeats
        a.base = min(first, second) if math.inf in (first, second) else first
        new = costs[2 : 2 + (len(costs) - 2) // 4 * 4].reshape(-1, 4)[: len(s.lines) - a.lines]
        s.lines[a.lines : a.lines + len(new)] = new
        a.lines += len(new)
        if a.lines < LINES:
            return False
        lines, a.lines = s.lines[: a.lines], 0
        factor = self._measure(lines)
        return a.checking or self._resize(factor)

    def _measure(self, lines: Floats) -> float:
        """Set the signal and the roughness. Return the factor that σ seems to need."""
        a = self.auto
        whole = lines[np.isfinite(lines).all(axis=1)]
        if a.base == math.inf and not np.isfinite(lines).any():
            return math.nan
        if a.base == math.inf or not len(whole) or np.isinf(lines[:, :2]).mean() > 0.4:
            a.signal, a.roughness = math.inf, 1.0
            return 1.0 if a.base == math.inf else 0.25 if np.isfinite(lines).any() else 0.0
        half = whole / 2
        slope, inner_slope = half[:, 0] - half[:, 1], half[:, 2] - half[:, 3]
        bend, inner_bend = half[:, 0] + half[:, 1] - a.base, half[:, 2] + half[:, 3] - a.base
        a.signal = odd = rms(slope)
        even = median(np.abs(bend))
        both = rms(np.append(slope, inner_slope / INNER))
        a.roughness = rms(slope - inner_slope / INNER) / both / 2 if both else 1.0
        reach, inner_reach = max(odd, even), max(rms(inner_slope), median(np.abs(inner_bend)))
        floor = max(a.noise, 1e-15 * abs(a.base))
        if reach <= 1.5 * floor:
            return math.inf if not a.noise else 5.0
        step = math.sqrt(self.population) * odd / (2 * even) if even else math.inf
        if reach < 1.5 * inner_reach and reach > 3 * floor:  # the values have levelled off
            step = min(step, 0.5)
        return max(step, min(1.0, math.sqrt(3 * floor / reach)))

    def _resize(self, factor: float) -> bool:
        """Close in on the step. Return True once it is found."""
        a, s = self.auto, self.s
        a.rounds += 1
        if math.isnan(factor):  # nothing is feasible: look nearer and further in turn
            s.sigma *= math.ldexp(1.0, a.rounds * (1 if a.rounds % 2 else -1))
            return False
        if factor > 1:
            a.too_short = s.sigma
        else:
            a.too_long = s.sigma
        wanted = s.sigma * clip(factor, 1 / LEAP, LEAP)
        if not a.too_short <= wanted <= a.too_long:
            wanted = math.sqrt(a.too_short) * math.sqrt(a.too_long)
        found = 0.45 < wanted / s.sigma < 2.2
        s.sigma = wanted
        return found or a.rounds >= K("rounds", 12)
