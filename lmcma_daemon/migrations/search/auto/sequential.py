"""Quasi-Newton steps under constraints: sequential quadratic programming.

The differences give the Jacobian of the constraints with the gradient of the Lagrangian. A QP in
L-BFGS's metric gives the direction, and the line search judges it by an exact penalty. Where the
constraints curve, a second generation searches the arc that follows them. It is a local method, so
after two steps of a length that its model did not foresee, it hands back.
"""

import math
from typing import NamedTuple

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.search.kernels import kernels
from lmcma_daemon.search.kernels.reference import blocks, part, store
from lmcma_daemon.search.portable import exp

from .lagrangian import Lagrangian
from .lbfgs import longest
from .projection import HARD, factor, norm, project, restore, times
from .quasi_newton import TRIES, QuasiNewton
from .sampler import Sampler

SPAN = 6.0  # of the lengths' logarithms, of which a quarter is over the middle length
FORESEEN = 0.1, 20.0  # lengths of a step, over the QP's
FURTHEST = 1e3  # a step that ignores new constraints, over σ0 or the last step


class Solution(NamedTuple):
    multipliers: Floats
    gradient: Floats  # of their Lagrangian
    penalties: Floats  # for which the direction leads downhill


def _on_arc(
    out: Floats, mean: Floats, length: float, direction: Floats, bend: Floats, given: Floats
) -> None:
    for c in blocks(len(out)):
        step = length * (direction[c] + length * bend[c])
        store(out[c], mean[c] + step * part(given, c))


class Sequential(QuasiNewton):
    """The arc's bend borrows `State.scale_path`, and the penalties the settled multipliers."""

    def __init__(self, sampler: Sampler, lagrangian: Lagrangian) -> None:
        super().__init__(sampler)
        self._lagrangian, self._constraints = lagrangian, lagrangian.constraints
        self._bend, self._penalties = self.s.scale_path, lagrangian.settled

    def begin(self) -> None:
        super().begin()
        self.s.multipliers[:], self.auto.surprise = self._lagrangian.settled, 0.0

    def end(self) -> None:
        super().end()
        self._lagrangian.forget()

    @property
    def repeats_answer(self) -> bool:
        return self.auto.base < math.inf

    def merits(self, lagrangian: Lagrangian, costs: Floats) -> Floats:
        """The penalized costs on a line, and else Lagrangians. The mean keeps its own cost."""
        g, here = self._constraints.table[:, 1:], self._constraints.last
        if self.auto.stage == "line":
            return costs + times(np.maximum(g, 0.0) - np.maximum(here, 0.0), self._penalties)
        return costs + times(g - here, self.s.multipliers)

    def _use_gradient(self) -> bool:
        if self.auto.central:
            self._limit_widths()
        return super()._use_gradient()

    def _limit_widths(self) -> None:
        """A variable of a linear problem has no width. Let it bend within about its own size."""
        s = self.s
        for c in blocks(self.n):
            columns = s.jacobian[:, c].T
            pull = np.abs(self._gradient[c] - times(columns, s.multipliers))
            pull += times(np.abs(columns), s.multipliers)
            size = np.fmax(np.abs(s.mean[c]) / self._given[c], self.sampler.space.sigma0)
            size[self._given[c] == 0] = 1.0
            pull += 0.01 * longest(pull * size) / size
            self._widths[c] = np.fmin(self._widths[c], np.sqrt(3 * size / pull))

    def _solve(self, levels: Floats, out: Floats) -> Solution:
        """Write the QP's step for constraints that have these values at the mean."""
        a, s, J = self.auto, self.s, self.s.jacobian
        gram = np.empty((len(J), len(J)))
        for row, products in zip(J, gram, strict=True):
            self._pairs.aim(row, a.scaled, out)
            products[:] = -times(J, out)
        self._pairs.aim(self._gradient, a.scaled, out)
        trust = min(1.0, FURTHEST * max(self.sampler.space.sigma0, s.sigma) / (longest(out) or 1))
        on = gram.diagonal() * trust > 0
        sizes = np.sqrt(gram.diagonal()[on] * trust)
        normals = factor(gram[on][:, on] * trust / sizes / sizes[:, None])

        # Levels are counted in the length of the step that is to be expected.
        unit = math.sqrt(max(0.0, -trust * kernels.dot(out, self._gradient)))
        unit = (unit + norm(np.maximum(levels[on] / sizes, 0.0))) or 1.0
        levels = levels[on] / sizes / unit + 1e-8
        back = restore(normals, levels, 0.0, 1e3)[0]
        levels = (
            np.minimum(levels, -times(normals, back)) + trust * times(J, out)[on] / sizes / unit
        )
        held, change = s.multipliers[on] * sizes / unit, -s.multipliers
        change[on] = project(0 * back, normals, levels, HARD / 100, held)[1] * unit / sizes

        multipliers = np.maximum(s.multipliers + change, 0.0)
        gradient, penalties = self._gradient + times(J.T, change), 2 * multipliers
        penalties[on] += (0.1 * norm(multipliers[on] * sizes) + unit) / sizes
        self._pairs.aim(gradient, a.scaled, out)
        out *= trust
        return Solution(multipliers, gradient, penalties)

    # The line search

    def _length(self, index: int) -> float:
        return self.auto.centre * exp(SPAN * (index - self.population * 3 // 4) / self.population)

    def _along(self, length: float, out: Floats) -> None:
        given = self.sampler.space.scales
        _on_arc(out, self.s.mean, length, self._direction, self._bend, given)

    def _start_line(self) -> bool:
        a, found = self.auto, self._solve(self._constraints.last, self._direction)
        self._bend[:] = 0
        if not (0 < longest(self._direction) < math.inf and np.isfinite(found.penalties).all()):
            self._direction[:] = 0
            return self._recover()
        self.s.multipliers[:], self._penalties[:] = found.multipliers, found.penalties
        self._gradient[:] = self._last_gradient[:] = found.gradient
        a.stage, a.tries, a.centre = "line", 0, 1.0
        return False

    def _tell_line(self, costs: Floats) -> bool:
        a, s, values = self.auto, self.s, [self.auto.base, *costs[1:].tolist()]
        best = values.index(min(values))
        gain, a.tries = a.base - values[best], a.tries + 1
        may_bend = a.tries < TRIES and (best or a.tries == 1) and not self._bend.any()
        if may_bend and self._bend_line(best, gain):
            return False
        at_an_end = best in (0, len(values) - 1) and max(values) - min(values) > a.rounding
        if at_an_end and a.tries <= TRIES:
            a.centre, self._bend[:] = a.centre * exp(SPAN * (0.9 if best else -0.9)), 0.0
            return False
        if not 4 * a.rounding < gain < math.inf:
            return self._recover()
        length = self._length(best)
        self._along(length, s.mean)
        kernels.blend(length, self._direction, length * length, self._bend)
        a.length = a.safe_length = 1.0
        self._next_iteration(gain, math.inf)
        a.surprise = 0.7 * a.surprise + (not FORESEEN[0] < length < FORESEEN[1])
        return a.is_surprised

    def _bend_line(self, best: int, gain: float) -> bool:
        """Bend the line by what the constraints did a little past its best point, if that matters.

        The bend is a tenth too strong, so that points on the arc are feasible.
        """
        quarter, here = self.population // 4, self._constraints.last
        index = min(max(best, quarter) + quarter, max(best, self.population * 3 // 4))
        length, there = self._length(index), self._constraints.table[index, 1:]
        miss = there - here - length * times(self.s.jacobian, self._direction)
        loss = kernels.dot(np.abs(miss) * (there > -np.abs(miss)), self._penalties)
        if not loss > 1e-3 * gain + 10 * self.auto.rounding:
            return False
        self._solve(here + (miss + 0.1 * np.abs(miss)) / (length * length), self._bend)
        self._bend -= self._direction
        if not longest(self._bend) * length < 2 * longest(self._direction):
            self._bend[:] = 0
        return bool(self._bend.any())
