"""For smooth objectives: L-BFGS on differences, in units of the given scales."""

import math

import numpy as np

from lmcma_daemon.aliases import Floats, Ints
from lmcma_daemon.core.kernels import kernels
from lmcma_daemon.core.kernels.reference import blocks, part
from lmcma_daemon.core.portable import exp

from .rule import K, Rule, Sampler, median, rms

SPAN = 3.5


class QuasiNewton(Rule):
    def __init__(self, sampler: Sampler) -> None:
        super().__init__(sampler)
        s = self.s
        self.gradient, self.old_gradient = s.path, s.sigma_path
        self.widths, self.direction = s.swing, s.anchor
        self.given = sampler.space.scales
        self._todo: tuple[int, Ints] | None = None

    @property
    def draws(self) -> int:
        return 1

    def begin(self) -> None:
        a, s = self.auto, self.s
        self.sampler.forget()
        a.energy = max(a.signal, 1e-300) / self.n
        for c in blocks(self.n):
            given = part(self.given, c)
            self.widths[c] = np.where(given > 0, s.scales[c] / given, 0.0) * (
                s.sigma / math.sqrt(a.energy)
            )
        a.iteration, a.precise, a.scaled, a.length = 0, False, False, 0.0
        a.base = a.safe_cost = math.inf
        self._start_gradient(True)

    def _start_gradient(self, central: bool) -> None:
        a = self.auto
        a.central = central or a.precise or 2 * self.n < self.population
        stale = a.central or a.energy < 1e-3 * a.rounding_at
        a.stage = "noise" if stale else "gradient"
        a.cursor = a.sweep = a.tries = 0
        a.spacing = K("spacing", 1e-3) * math.sqrt(a.energy)
        for c in blocks(self.n):
            self.gradient[c] = np.where(self.widths[c] > 0, math.inf, 0.0)

    def _variables(self) -> Ints:
        a = self.auto
        if not self._todo or self._todo[0] != self.s.generation:
            count = (self.population - 1) // (1 + a.central)
            found, at = np.empty(0, np.int64), a.cursor
            while len(found) < count and at < self.n:
                found = np.append(
                    found, at + np.flatnonzero(self.gradient[at : at + 4 * count] == math.inf)
                )
                at += 4 * count
            self._todo = self.s.generation, found[:count]
        return self._todo[1]

    def _intervals(self, variables: Ints) -> Floats:
        a = self.auto
        rise = (
            max(1e3 * a.rounding, math.sqrt(a.rounding) * math.sqrt(a.energy))
            if a.central
            else K("q", 8) * a.rounding
        )
        given = self.given if len(self.given) == 1 else self.given[variables]
        x = self.s.mean[variables]
        h = np.maximum(math.sqrt(rise) * self.widths[variables] * given, 4 * np.spacing(np.abs(x)))
        intervals: Floats = (x + (-h if a.sweep % 2 else h)) - x
        return intervals

    def _length(self, index: int) -> float:
        return self.auto.centre * exp(SPAN * (2 * (index - 1) / (self.population - 2) - 1))

    def _along(self, length: float, out: Floats) -> None:
        for c in blocks(self.n):
            out[c] = self.s.mean[c] + length * self.direction[c] * part(self.given, c)

    def form(self, index: int, out: Floats) -> None:
        a = self.auto
        if a.stage == "line":
            self._along(self._length(index), out)
        elif a.stage == "noise":
            out[:] = 0
            kernels.cumulate(self.sampler.draw()[0], np.ones(1), out, 0.0, 1.0, 1)
            step = a.spacing * index / self.population
            for c in blocks(self.n):
                out[c] = self.s.mean[c] + step * out[c] * self.widths[c] * part(self.given, c)
        else:
            out[:] = self.s.mean
            place, side = divmod(index - 1, 1 + a.central)
            chosen = self._variables()[place : place + 1]
            out[chosen] += self._intervals(chosen) * (1 - 2 * side)

    def tell(self, costs: Floats) -> bool:
        a, here = self.auto, float(costs[0])
        if a.length != a.safe_length and a.safe_cost < math.inf:
            worse = here > a.safe_cost + 0.1 * a.energy * self.n
            a.safe_cost = math.inf
            if worse:
                self._along(a.safe_length - a.length, self.s.mean)
                a.length = a.safe_length
                return False
        if here < math.inf:
            if abs(here - a.base) < math.inf:
                a.rounding = max(a.rounding, abs(here - a.base) / 3)
            a.base = here
        if a.base == math.inf:
            a.tries += 1
            return a.tries > 3
        if a.stage == "noise":
            self._tell_noise(costs)
            return False
        if a.stage == "gradient":
            return self._tell_gradient(costs)
        return self._tell_line(costs)

    def _tell_noise(self, costs: Floats) -> None:
        a = self.auto
        a.tries += 1
        steps = np.diff(costs)
        if 2 * np.count_nonzero(steps) < len(steps) and a.tries < 4:
            a.spacing *= 100
            return
        table = np.diff(steps, 3)
        noise = rms(table[np.isfinite(table)]) / math.sqrt(70)
        a.rounding = max(noise, 1e-16 * abs(a.base), 1e-300)
        a.stage, a.rounding_at, a.tries = "gradient", a.energy, 0

    def _tell_gradient(self, costs: Floats) -> bool:
        a, variables = self.auto, self._variables()
        count = len(variables)
        h = self._intervals(variables) / (
            self.given if len(self.given) == 1 else self.given[variables]
        )
        if a.central:
            up, down = costs[1 : 1 + 2 * count : 2] - a.base, costs[2 : 2 + 2 * count : 2] - a.base
            slopes = (up - down) / (2 * h)
            if a.sweep:
                slopes = np.where(
                    np.isfinite(slopes), slopes, np.where(np.isfinite(up), up, -down) / h
                )
            bend = np.maximum(np.abs(up + down), 5 * a.rounding)
            widths = np.abs(h) / np.sqrt(bend)
            still = (up == 0) & (down == 0)
            limit = 1e12 * self.sampler.space.sigma0 / math.sqrt(a.energy)
            self.widths[variables] = np.where(
                np.isfinite(bend), np.minimum(widths, limit), self.widths[variables]
            )
        else:
            slopes = (costs[1 : 1 + count] - a.base) / h
        self.gradient[variables] = np.where(
            np.isfinite(slopes), slopes, math.inf if a.sweep < 3 else 0.0
        )
        a.cursor = int(variables[-1]) + 1 if count else self.n
        if any(
            (self.gradient[at : at + 4096] == math.inf).any()
            for at in range(a.cursor, self.n, 4096)
        ):
            return False
        if self.gradient.max() == math.inf:
            a.cursor, a.sweep = 0, a.sweep + 1
            return False
        self._add_pair()
        a.challenging = a.central and self._spread() > K("spread", 4)
        a.rival_cost = math.inf
        return self._start_line()

    def _spread(self) -> float:
        up = down = count = 0.0
        for c in blocks(self.n):
            w = self.widths[c][self.widths[c] > 0]
            up, down, count = (
                up + kernels.dot(w, w),
                down + kernels.dot(1 / w, 1 / w),
                count + len(w),
            )
        return up * down / (count * count) if count else 1.0

    def _add_pair(self) -> None:
        a, s, known, threads = self.auto, self.s, self.sampler.directions, self.sampler.threads
        step, change = self.direction, self.old_gradient
        if a.length:
            kernels.blend(-1.0, change, 1.0, self.gradient)
            lengths = math.sqrt(kernels.dot(step, step)), math.sqrt(kernels.dot(change, change))
            if kernels.dot(step, change) > 1e-14 * lengths[0] * lengths[1] > 0:
                if s.directions + 2 > len(s.lengths):
                    known.remove(0)
                    known.remove(0)
                    s.lengths[:-2] = s.lengths[2:]
                s.lengths[s.directions : s.directions + 2] = a.length * lengths[0], lengths[1]
                for row, length in zip((step, change), lengths, strict=True):
                    row /= length
                    known.append(row, s.generation, threads)
                known.compute_v(0, threads)
        a.length = 0.0
        change[:] = self.gradient

    def _aim(self, scaled: bool) -> None:
        s, P, q = self.s, self.sampler.rows.P, self.direction
        np.negative(self.gradient, out=q)
        pairs = [
            (
                P[s.slots[k]],
                P[s.slots[k + 1]],
                float(s.gram[k, k + 1]),
                float(s.lengths[k] / s.lengths[k + 1]),
            )
            for k in range(0, s.directions, 2)
        ]
        shares = []
        for step, change, both, _ in reversed(pairs):
            shares.append(kernels.dot(step, q) / both)
            kernels.blend(1.0, q, -shares[-1], change)
        size = 0.0
        for c in blocks(self.n):
            w = self.widths[c]
            if scaled:
                q[c] *= w * w
            if pairs:
                y = pairs[-1][1][c] * (w if scaled else 1.0)
                size += kernels.dot(y, y)
            elif not scaled:
                size += kernels.dot(y := np.where(w > 0, 1 / w, 0.0), y) / self.n
        if size:
            q *= (pairs[-1][2] * pairs[-1][3] if pairs else 1.0) / size
        for step, change, both, ratio in pairs:
            kernels.blend(1.0, q, shares.pop() * ratio - kernels.dot(change, q) / both, step)

    def _start_line(self) -> bool:
        a = self.auto
        self._aim(a.scaled != a.challenging)
        a.stage, a.centre, a.tries = "line", 1.0, 0
        longest = max(float(self.direction.max()), -float(self.direction.min()))
        if not (0 < longest < math.inf and kernels.dot(self.direction, self.gradient) < 0):
            self.direction[:] = 0
            return self._end_line(0.0, a.base, 0.0)
        a.centre = min(1.0, 1e20 * self.sampler.space.sigma0 / longest)
        return False

    def _tell_line(self, costs: Floats) -> bool:
        a, last = self.auto, self.population - 1
        values = [a.base, *costs[1:].tolist()]
        best = values.index(min(values))
        a.tries += 1
        if a.tries < 4 and best in (0, last) and max(values) - min(values) > a.rounding:
            a.centre *= exp(SPAN * (1.5 if best else -2))
            return False
        safe = length = self._length(best) if best else 0.0
        if 0 < best < last:
            left, right = self._length(best - 1) * (best > 1) - safe, self._length(best + 1) - safe
            down, up = (
                (values[best - 1] - values[best]) / left,
                (values[best + 1] - values[best]) / right,
            )
            if 0 < up - down < math.inf:
                length += (up * left - down * right) / (2 * (up - down))
        return self._end_line(length, values[best], safe)

    def _end_line(self, length: float, cost: float, safe: float) -> bool:
        a, s = self.auto, self.s
        if a.challenging:
            a.challenging, a.rival_length, a.rival_cost = False, safe, cost
            return self._start_line()
        if a.base - a.rival_cost > K("margin", 2) * (a.base - cost):
            a.scaled, a.rival_cost = not a.scaled, math.inf
            return self._start_line()
        gain = a.base - cost
        if gain <= 4 * a.rounding:
            a.rival_cost = math.inf
            if not a.central:
                a.precise = True
                self._start_gradient(True)
                return False
            if s.directions:
                self.sampler.directions.clear()
                a.challenging = self._spread() > K("spread", 4)
                return self._start_line()
            return True
        self._along(length, s.mean)
        s.sigma = length * math.sqrt(kernels.dot(self.direction, self.direction) / self.n)
        a.length, a.safe_length, a.safe_cost, a.base = length, safe, cost, math.inf
        a.energy, a.iteration = gain / self.n, a.iteration + 1
        self._start_gradient(a.iteration > 2 and a.iteration & (a.iteration - 1) == 0)
        return gain < 1e-40 * abs(a.turn_cost)
