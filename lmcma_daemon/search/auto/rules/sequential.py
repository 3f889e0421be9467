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
from lmcma_daemon.search.parameters import Parameters
from lmcma_daemon.search.portable import exp
from lmcma_daemon.search.recipes import Target, write

from ..constraints import Constraints
from ..lbfgs import longest
from ..pool import Sizes
from ..projection import HARD, factor, norm, project, restore, times
from ..restarts import PRECISION
from ..rule import Need
from .quasi_newton import CLEAR, EARLY, TRIES, QuasiNewton

SETTLE = 10  # generations in which sampling first brings the mean to the constraints
BOUNDED = 4  # times as long with bounds: a QP is blind to them, so sampling must settle those
SPAN = 6.0  # of the lengths' logarithms, of which a quarter is over the middle length
ONWARD = 0.9  # of that, for a further line, which so overlaps the last
FORESEEN = 0.1, 20.0  # lengths of a step, over the QP's
FADING, SURPRISED = 0.7, 1.5  # of the count of others: two in a row end the turn
FURTHEST = 1e3  # a step that ignores new constraints, over σ0 or the last step
INSIDE = 1e-8  # steps by which a constraint is kept, so that rounding leaves it met
STIFFER = 100  # than a sampling rule's projection, since these slopes are exact
LEAST_PULL, REACH = 0.01, 3  # a variable bends within this many of its sizes, however little pulled
PENALTY = 0.1  # of all multipliers, on top of twice its own: no constraint is free to violate
MATTERS, MATTERS_CLEAR = 1e-3, 10  # a bend must save this share of the gain, and this many errors
TOO_STRONG = 0.1  # the bend is this much more than is needed, so that the arc is feasible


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
    obeys_constraints = True

    @staticmethod
    def _due(p: Parameters, bounded: bool) -> float:
        due = max(EARLY * p.dimension * (BOUNDED if bounded else 1), SETTLE * p.population)
        return due if p.keeps_jacobian else math.inf

    @staticmethod
    def sizes(p: Parameters) -> Sizes:
        n, k = p.dimension * p.keeps_jacobian, p.constraints
        return QuasiNewton.sizes(p) | {"bend": (n,), "jacobian": (k, n), "penalties": (k,)}

    @property
    def _known(self) -> Constraints:
        assert self.constraints
        return self.constraints

    @property
    def _bend(self) -> Floats:
        return self.arrays["bend"]

    def _learn(self, costs: Floats) -> bool:
        """From penalized costs on a line, and else Lagrangians. The mean keeps its own cost."""
        g, here = self._known.table[:, 1:], self._known.last
        if self.own.stage == "line":
            rises = times(np.maximum(g, 0.0) - np.maximum(here, 0.0), self.arrays["penalties"])
        else:
            rises = times(g - here, self._known.multipliers)
        return super()._learn(np.fmin(costs + rises, math.inf))

    def _need(self) -> Need:
        own = self.own
        if own.surprise > SURPRISED:
            return Need.SMOOTH
        moved = abs(self.start.cost_before - own.cost) > PRECISION * abs(own.cost)  # it may rise
        return Need.OPENING if moved or own.noise else Need.WIDER

    def _use_gradient(self) -> bool:
        if self.own.central:
            self._limit_widths()
        return super()._use_gradient()

    def _limit_widths(self) -> None:
        """A variable of a linear problem has no width. Let it bend within about its own size."""
        multipliers = self._known.multipliers
        for c in blocks(self.n):
            columns = self.arrays["jacobian"][:, c].T
            pull = np.abs(self._gradient[c] - times(columns, multipliers))
            pull += times(np.abs(columns), multipliers)
            size = np.fmax(np.abs(self.at.mean[c]) / self._given[c], self.sampler.space.sigma0)
            size[self._given[c] == 0] = 1.0
            pull += LEAST_PULL * longest(pull * size) / size
            self._widths[c] = np.fmin(self._widths[c], np.sqrt(REACH * size / pull))

    def _solve(self, levels: Floats, out: Floats) -> Solution:
        """Write the QP's step for constraints that have these values at the mean."""
        own, last, J = self.own, self._known.multipliers, self.arrays["jacobian"]
        gram = np.empty((len(J), len(J)))
        for row, products in zip(J, gram, strict=True):
            self._pairs.aim(row, own.scaled, out)
            products[:] = -times(J, out)
        self._pairs.aim(self._gradient, own.scaled, out)
        furthest = FURTHEST * max(self.sampler.space.sigma0, self.at.sigma)
        trust = min(1.0, furthest / (longest(out) or 1))
        on = gram.diagonal() * trust > 0
        sizes = np.sqrt(gram.diagonal()[on] * trust)
        normals = factor(gram[on][:, on] * trust / sizes / sizes[:, None])

        # Levels are counted in the length of the step that is to be expected.
        unit = math.sqrt(max(0.0, -trust * kernels.dot(out, self._gradient)))
        unit = (unit + norm(np.maximum(levels[on] / sizes, 0.0))) or 1.0
        levels = levels[on] / sizes / unit + INSIDE
        back = restore(normals, levels, 0.0, FURTHEST)[0]
        levels = (
            np.minimum(levels, -times(normals, back)) + trust * times(J, out)[on] / sizes / unit
        )
        held, change = last[on] * sizes / unit, -last
        change[on] = project(0 * back, normals, levels, HARD / STIFFER, held)[1] * unit / sizes

        multipliers = np.maximum(last + change, 0.0)
        gradient, penalties = self._gradient + times(J.T, change), 2 * multipliers
        penalties[on] += (PENALTY * norm(multipliers[on] * sizes) + unit) / sizes
        self._pairs.aim(gradient, own.scaled, out)
        out *= trust
        return Solution(multipliers, gradient, penalties)

    # The line search

    def _length(self, index: int) -> float:
        return self.own.centre * exp(SPAN * (index - self.population * 3 // 4) / self.population)

    def _along(self, length: float, out: Target) -> None:
        given = self.sampler.space.scales
        write(out, _on_arc, self.at.mean, length, self._direction, self._bend, given)

    def _start_line(self) -> bool:
        own, found = self.own, self._solve(self._known.last, self._direction)
        self._bend[:] = 0
        if not (0 < longest(self._direction) < math.inf and np.isfinite(found.penalties).all()):
            self._direction[:] = 0
            return self._recover()
        self._known.multipliers[:], self.arrays["penalties"][:] = found.multipliers, found.penalties
        self._gradient[:] = self._last_gradient[:] = found.gradient
        own.stage, own.tries, own.centre = "line", 0, 1.0
        return False

    def _tell_line(self, values: list[float]) -> bool:
        own, best = self.own, values.index(min(values))
        gain, own.tries = own.base - values[best], own.tries + 1
        may_bend = own.tries < TRIES and (best or own.tries == 1) and not self._bend.any()
        if may_bend and self._bend_line(best, gain):
            return False
        at_an_end = best in (0, len(values) - 1) and max(values) - min(values) > own.rounding
        if at_an_end and own.tries <= TRIES:
            own.centre, self._bend[:] = own.centre * exp(SPAN * (ONWARD if best else -ONWARD)), 0.0
            return False
        if not CLEAR * own.rounding < gain < math.inf:
            return self._recover()
        length = self._length(best)
        self._along(length, self.at.mean)
        kernels.blend(length, self._direction, length * length, self._bend)
        own.length = own.safe_length = 1.0
        self._next_iteration(gain, math.inf)
        own.surprise = FADING * own.surprise + (not FORESEEN[0] < length < FORESEEN[1])
        return own.surprise > SURPRISED

    def _bend_line(self, best: int, gain: float) -> bool:
        """Bend the line by what the constraints did a little past its best point, if it matters."""
        quarter, here = self.population // 4, self._known.last
        index = min(max(best, quarter) + quarter, max(best, self.population * 3 // 4))
        length, there = self._length(index), self._known.table[index, 1:]
        miss = there - here - length * times(self.arrays["jacobian"], self._direction)
        loss = kernels.dot(np.abs(miss) * (there > -np.abs(miss)), self.arrays["penalties"])
        if not loss > MATTERS * gain + MATTERS_CLEAR * self.own.rounding:
            return False
        self._solve(here + (miss + TOO_STRONG * np.abs(miss)) / (length * length), self._bend)
        self._bend[:] -= self._direction
        if not longest(self._bend) * length < 2 * longest(self._direction):
            self._bend[:] = 0
        return bool(self._bend.any())
