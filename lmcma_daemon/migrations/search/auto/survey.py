"""Measures the objective around the mean, which stays where it is: the opening, and each check.

The mean is evaluated twice, which shows noise. A line is a direction with one mirrored pair at σ
and one at σ/4. A pair's half difference is the slope, σ g·z, and its average less the mean's cost
is the bend, σ² tr H / 2. Together they give the step. On a smooth objective the outer slope is
four times the inner one, and steps, kinks and ripples keep it below that.
"""

import math

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.migrations.search.auto_state import ROUGH, SMOOTH, SURVEY_LINES
from lmcma_daemon.migrations.search.precision import copy_into
from lmcma_daemon.search.kernels import kernels

from .lagrangian import Lagrangian
from .rule import Rule, clip, median, rms

INNER = 0.25
FEWEST_LINES = 4
LEAP = 30.0  # the most that σ changes in one round
ROUNDS = 12
ROUNDING = 1e-15


class Survey(Rule):
    """Sets `signal`, `noise`, `own_noise` and `roughness`, and in the opening σ."""

    @property
    def draws(self) -> int:
        return (self.population + 5) // 4

    @property
    def repeats_answer(self) -> bool:
        return self.auto.base < math.inf

    def merits(self, lagrangian: Lagrangian, costs: Floats) -> Floats:
        return lagrangian.constraints.blend(costs)

    def begin(self) -> None:
        a = self.auto
        a.lines = a.rounds = a.repeats = 0
        a.base, a.noise, a.zoom = math.inf, 0.0, 1.0
        a.too_short, a.too_long = 0.0, math.inf

    def form(self, index: int, out: Floats) -> None:
        if index == 1:
            copy_into(out, self.s.mean)
            return
        line, place = divmod(index - 2, 4)
        radius = self.s.sigma * self.auto.zoom * (1.0 if place < 2 else INNER)
        self.sampler.form(2 * (line + 1) + place % 2, radius, out)  # direction 0 is the deep one

    def tell(self, costs: Floats) -> bool:
        a, lines = self.auto, self.s.lines
        is_first = a.base == math.inf
        a.agreed = a.agreed or bool(costs[0] == a.base < math.inf)
        for cost in costs[:2].tolist():
            self.note_base(cost)
        if costs[:2].max() < math.inf:  # where values tie, two may agree by chance
            gap = math.inf if a.ties else float(abs(costs[0] - costs[1]))
            a.own_noise = gap if is_first else max(a.own_noise, gap)
        if a.checking and a.base == math.inf:
            return True
        count = min((len(costs) - 2) // 4, len(lines) - a.lines)
        lines[a.lines : a.lines + count] = costs[2 : 2 + 4 * count].reshape(-1, 4)
        a.lines += count
        # Noise that a generation shares shows only in the next.
        if a.lines < FEWEST_LINES or (is_first and a.base < math.inf and not a.agreed):
            return False
        lines, radius = lines[: a.lines], self.s.sigma
        factor = self._measure(lines)
        decides = (a.checking or 0.5 < factor < 2) and not a.finds_noise
        if decides and 0.1 < abs(a.roughness) < 0.8 and a.lines < SURVEY_LINES:
            return False  # in doubt: gather more lines
        if a.shares_noise and a.roughness > ROUGH and a.lines < 2 * FEWEST_LINES and not a.checking:
            return False  # saturation takes more to tell
        a.lines = 0
        if a.phase == "cumulation" and a.zoom == 1 and a.roughness < SMOOTH:
            a.zoom = 1 / 8  # the rule for smooth objectives would probe this near
            return False
        if a.checking:
            return True
        return (a.saturated or self._resize(factor)) and not self._look_nearer(lines, radius)

    def _look_nearer(self, lines: Floats, radius: float) -> bool:
        """Shrink σ, twice at most, while a rough objective under shared noise is saturated.

        Its inner slopes are then as large as its outer ones, as those of a policy whose actions are
        all at their limits. Steps of that length would make its weights far too large.
        """
        a, was_saturated = self.auto, self.auto.saturated
        if not (was_saturated or (a.shares_noise and a.roughness > ROUGH)):
            return False
        outer, inner = np.abs(lines[:, ::2] - lines[:, 1::2])[np.isfinite(lines).all(axis=1)].T
        a.saturated = 2 * math.fsum(inner / 32) > math.fsum(outer / 32) and radius > a.hint / 10
        if a.saturated or was_saturated:  # averaging begins at an eighth of σ
            a.roughness, self.s.sigma = 1.0, radius * (INNER if a.saturated else 3.2)
        return a.saturated

    def _measure(self, lines: Floats) -> float:
        """Return the factor that σ seems to need, or NaN if nothing was feasible."""
        a, finite = self.auto, np.isfinite(lines)
        half = lines[finite.all(axis=1)] / 2
        if a.base == math.inf or not len(half) or finite[:, :2].sum() < len(lines) * 1.2:
            a.signal, a.roughness = math.inf, 1.0
            if a.base == math.inf:
                return 1.0 if finite.any() else math.nan
            return INNER if finite.any() else 0.0
        slope, inner_slope = half[:, 0] - half[:, 1], half[:, 2] - half[:, 3]
        bend, inner_bend = half[:, 0] + half[:, 1] - a.base, half[:, 2] + half[:, 3] - a.base
        odd, inner_odd, even = rms(slope), rms(inner_slope), median(np.abs(bend))
        a.signal, a.bend, a.roughness = odd, even, 1.0
        level = (inner_slope == 0) & ((slope != 0) | (inner_bend == 0))  # and not by symmetry
        if inner_odd and 4 * level.sum() < len(level):
            growth = kernels.dot(slope / inner_odd, inner_slope / inner_odd) / len(slope)
            a.roughness = clip(1 - INNER * growth, -9.0, 9.0)

        reach, floor = max(odd, even), max(a.noise, ROUNDING * abs(a.base))
        if reach <= 1.5 * floor:
            return 5.0 if a.noise else LEAP
        factor = self._best_step(odd, even, bend)
        if median(bend) < -2 * floor:  # a ridge or a saddle: any step of this length gains
            a.signal, factor = reach, max(factor, 1.0)
        levelled_off = reach < 1.5 * max(inner_odd, median(np.abs(inner_bend)))
        if (levelled_off and reach > 3 * floor) or (a.roughness < -0.5 and odd > 10 * floor):
            factor = min(factor, 0.4)  # too far out for a parabola to hold
        if (lagrangian := self.sampler.lagrangian) and reach > 1e3 * floor:
            end = 4 * ((self.population - 2) // 4)
            factor = lagrangian.constraints.limit(factor, slice(2, end, 4), slice(3, end + 1, 4))
        return clip(factor, min(1.0, math.sqrt(3 * floor / reach)), LEAP)

    def _best_step(self, odd: float, even: float, bend: Floats) -> float:
        """The minimum along a generation's step, over σ.

        Bends that differ show that a few stiff directions prevail, and the step lies in those.
        """
        if not even:
            return LEAP
        spread, noise = rms(np.diff(bend)) / even, self.auto.noise / even
        stiffness = 1 + self.population * clip(spread * spread / 4 - noise * noise / 2, 0.0, 1e9)
        if self.auto.roughness > ROUGH:  # they differ for that reason
            stiffness = 1.0
        return max(math.sqrt(self.population) / stiffness, 1.0) * (odd / even) / 2

    def _resize(self, factor: float) -> bool:
        """Close in on the step. Return True once it is found, or there is none to find."""
        a, s = self.auto, self.s
        a.hint = a.hint if a.rounds else s.sigma
        a.rounds += 1
        if math.isnan(factor):  # look further and nearer in turn
            s.sigma = math.ldexp(a.hint, min(a.rounds, 40) * (1 if a.rounds % 2 else -1))
            return False
        if factor > 1:
            a.too_short = s.sigma
        else:
            a.too_long = s.sigma
        # A plane asks for ever longer steps, and one that is folded back into the box looks rough.
        longest = max(s.sigma, self.sampler.space.longest_step(s.scales))
        wanted = min(s.sigma * clip(factor, 1 / LEAP, LEAP), longest)
        if not a.too_short < wanted < a.too_long and wanted != s.sigma:
            wanted = math.sqrt(a.too_short) * math.sqrt(a.too_long)
        found = 0.5 < wanted / s.sigma < 2
        s.sigma = wanted
        if not found and a.rounds >= ROUNDS and not (a.too_short and a.too_long < math.inf):
            # It looks the same from any distance: a kink, or else a plane.
            s.sigma = a.hint
            a.roughness = 0.0 if a.too_short else 1.0
        return found or a.rounds >= ROUNDS
