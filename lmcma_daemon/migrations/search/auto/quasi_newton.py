"""For a smooth objective after its first few n evaluations: L-BFGS on differences.

An iteration is a gradient, and one generation along the direction that it gives. Differences are
forward, but central in iterations 0, 4, 8, 16 and so on, to measure the widths, and for good once
a forward gradient has led nowhere.
"""

import math

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.migrations.search.scaling import RANGE
from lmcma_daemon.migrations.search.walls import CLIFF
from lmcma_daemon.search.kernels import kernels
from lmcma_daemon.search.kernels.reference import blocks, part, store
from lmcma_daemon.search.portable import exp

from .differences import Differences
from .lbfgs import Pairs, longest
from .rule import Rule
from .sampler import Sampler

SPAN = 3.5  # the line search reaches from e^-SPAN to e^SPAN times its middle length
TRIES = 4  # of a line search whose best point is at an end
WALLED = 0.99  # seven steps in a row into a wall: they would only creep along it
FURTHEST = 1e30  # a first guess at a step, over σ0


def _on_line(out: Floats, mean: Floats, length: float, direction: Floats, given: Floats) -> None:
    for c in blocks(len(out)):
        store(out[c], mean[c] + length * direction[c] * part(given, c))


class QuasiNewton(Rule):
    """The direction and the last gradient borrow `State.anchor` and `State.sigma_path`."""

    def __init__(self, sampler: Sampler) -> None:
        super().__init__(sampler)
        self._differences = differences = Differences(sampler)
        self._gradient, self._widths = differences.gradient, differences.widths
        self._given = differences.given
        self._direction, self._last_gradient = self.s.anchor, self.s.sigma_path
        self._pairs = Pairs(sampler, self._widths)

    @property
    def draws(self) -> int:
        return self._differences.draws

    def begin(self) -> None:
        a, s = self.auto, self.s
        self.sampler.forget()
        a.energy = min(max(a.signal / self.n, 1e-300), 1e300)
        # The survey has measured the mean curvature, unless the objective is a plane.
        width = s.sigma / math.sqrt(min(max(2 * a.bend / self.n, 1e-6 * a.energy), 1e300))
        for c in blocks(self.n):
            learned = np.where(self._given[c] > 0, s.scales[c] / self._given[c], 0.0)
            self._widths[c] = learned * width
        a.iteration, a.precise, a.scaled = 0, False, False
        a.length, a.safe_cost, s.blocked = 0.0, math.inf, min(s.blocked, 0.5)
        self._start_gradient(central=True)

    def end(self) -> None:
        """Leave the measured scales to the other rules, and give the borrowed vectors back."""
        a = self.auto
        proven = a.scaled and a.iteration > 1 and a.noise < 1e-3 * (a.turn_cost - a.mean_cost)
        sample = np.sort(self._widths[:: 1 + self.n // 4096])
        sample = sample[sample > 0]
        for c in blocks(self.n) if proven and len(sample) else ():
            relative = np.clip(self._widths[c] / sample[len(sample) // 2], 1 / RANGE, RANGE)
            self.s.scales[c] = self._given[c] * relative
        self.sampler.forget()

    def form(self, index: int, out: Floats) -> None:
        if self.auto.stage == "line":
            self._along(self._length(index), out)
        else:
            self._differences.form(index, out)

    def tell(self, costs: Floats) -> bool:
        a, here = self.auto, float(costs[0])
        missed = a.length != a.safe_length and here > a.safe_cost + 0.1 * a.energy * self.n
        if missed:  # the line was no parabola: go to the best point that was evaluated on it
            self._along(a.safe_length - a.length, self.s.mean)
            a.length = a.safe_length
            return False
        a.agreed = a.agreed or here == a.base < math.inf
        self.note_base(here)
        a.base, a.safe_cost = (a.safe_cost if a.base == math.inf else a.base), math.inf
        if a.base == math.inf:
            return True
        if a.stage == "line":
            return self._tell_line(costs)
        return self._differences.tell(costs) and self._use_gradient()

    def _start_gradient(self, central: bool) -> None:
        self.auto.central = central
        self._differences.begin()

    def _use_gradient(self) -> bool:
        a = self.auto
        if a.length:
            kernels.blend(-1.0, self._last_gradient, 1.0, self._gradient)
            self._pairs.add(self._direction, a.length, self._last_gradient)
        self._last_gradient[:], a.length = self._gradient, 0.0
        if a.central or a.iteration < 3:
            a.scaled = self._pairs.needs_scaling(a.scaled)
        return self._start_line()

    # The line search. Each of these returns True if the rule can get no further.

    def _length(self, index: int) -> float:
        return self.auto.centre * exp(SPAN * (2 * (index - 1) / (self.population - 2) - 1))

    def _along(self, length: float, out: Floats) -> None:
        _on_line(out, self.s.mean, length, self._direction, self.sampler.space.scales)

    def _start_line(self) -> bool:
        a = self.auto
        self._pairs.aim(self._gradient, a.scaled, self._direction)
        reach = longest(self._direction)
        if not (0 < reach < math.inf and kernels.dot(self._direction, self._gradient) < 0):
            self._direction[:] = 0
            return self._recover()
        a.stage, a.tries = "line", 0
        a.centre = min(1.0, FURTHEST * self.sampler.space.sigma0 / reach)
        return False

    def _tell_line(self, costs: Floats) -> bool:
        a, s, values = self.auto, self.s, [self.auto.base, *costs[1:].tolist()]
        best, last = values.index(min(values)), len(values) - 1
        if not a.tries:  # is the full step beyond a wall? One point may fail by chance
            fall = -kernels.dot(self._direction, self._gradient) + a.rounding
            rise = min(values[last // 2 : last // 2 + 3]) - a.base
            if rise > max(CLIFF * fall, a.first_signal):
                s.blocked += (1 - s.blocked) / 2
            elif rise < 0:
                s.blocked /= 4
            if s.blocked > WALLED:
                return True
        a.tries += 1
        if a.tries < TRIES and best in (0, last) and max(values) - min(values) > a.rounding:
            a.centre *= exp(SPAN * (1.5 if best else -2))
            return False
        gain = a.base - values[best]
        if not 4 * a.rounding < gain < math.inf:
            return self._recover()

        a.length = a.safe_length = length = self._length(best)
        if best < last:  # the vertex of the parabola through the best point and its neighbours
            left = (self._length(best - 1) if best > 1 else 0.0) - length
            right = self._length(best + 1) - length
            down = (values[best - 1] - values[best]) / left
            up = (values[best + 1] - values[best]) / right
            if 0 < up - down < math.inf:
                a.length += (up / (up - down) * left - down / (up - down) * right) / 2
        self._along(a.length, s.mean)
        self._next_iteration(gain, values[best])
        return False

    def _next_iteration(self, gain: float, safe_cost: float) -> None:
        """Go on from a step of `length` times the direction."""
        a = self.auto
        self.s.sigma = a.length * longest(self._direction)
        a.base, a.safe_cost, a.energy = math.inf, safe_cost, max(gain / self.n, 1e-300)
        a.iteration += 1
        self._start_gradient(central=a.iteration >= 4 and a.iteration.bit_count() == 1)

    def _recover(self) -> bool:
        """After a line that gained nothing, try central differences, and then no memory."""
        a = self.auto
        if not a.central:
            a.precise = True
            self._start_gradient(central=True)
            return False
        if not self.s.directions:
            return True
        self.sampler.directions.clear()
        return self._start_line()
