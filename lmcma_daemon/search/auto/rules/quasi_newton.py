"""For a smooth objective after its first few n evaluations: L-BFGS on differences.

An iteration is a gradient, and one generation along the direction that it gives. Differences are
forward, but central in iterations 0, 4, 8, 16 and so on, to measure the widths, and for good once
a forward gradient has led nowhere.
"""

import math
from dataclasses import dataclass

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.search.kernels import kernels
from lmcma_daemon.search.kernels.reference import blocks, part, store
from lmcma_daemon.search.parameters import Parameters
from lmcma_daemon.search.portable import exp
from lmcma_daemon.search.recipes import Target, write
from lmcma_daemon.search.scaling import RANGE
from lmcma_daemon.search.walls import CLIFF

from ..differences import Differences, DifferencesState
from ..lbfgs import Pairs, longest
from ..numbers import HUGE, TINY, clip
from ..pool import Sizes
from ..rule import Handover, Need, Results, Rule, Shared
from ..terrain import Terrain

EARLY = 5  # evaluations for each variable that sampling has first; it doubles after each stall
DOUBLINGS = 30  # of that, by when no run gets there
FLATTEST = 1e-6  # the least bend that the first widths assume, over the slope: a plane has none
FIRST_CENTRAL = 4  # the first iteration after 0 that measures the widths again
YOUNG = 3  # iterations, in each of which the few pairs may change whether the widths are used
SPAN = 3.5  # the line search reaches from e^-SPAN to e^SPAN times its middle length
TRIES, ONWARD = 4, 1.5  # of a line whose best point is at an end; a longer one overlaps the last
FURTHEST = 1e30  # a first guess at a step, over σ0, which keeps the points finite
CLEAR = 4  # errors of a value, that a gain must pass
MISSED = 0.1  # of the gain: a parabola's vertex that is worse than its best point by this is none
WALLED = 0.99  # seven steps in a row into a wall: they would only creep along it
FREED = 4  # the share of blocked steps falls this much after a free one: faster than it rises
GAIN = 1e-12  # of the cost: a turn that gained less has ended the descent
PROVEN = 1e-3  # noise under this share of the gain cannot have made the widths
SAMPLE = 4096  # widths that give their median


def _on_line(out: Floats, mean: Floats, length: float, direction: Floats, given: Floats) -> None:
    for c in blocks(len(out)):
        store(out[c], mean[c] + length * direction[c] * part(given, c))


@dataclass(slots=True)
class QuasiNewtonState(DifferencesState):
    """Its further stages are "line", and "step", which evaluates a new mean alone."""

    cost: float = math.inf  # the mean's last finite one
    precise: bool = False  # whether all differences are central
    scaled: bool = False  # whether the widths precondition the steps
    centre: float = 1.0  # the middle length of the line search
    length: float = 0.0  # of the last step, until its pair is stored
    safe_length: float = 0.0  # the best that the line search evaluated
    safe_cost: float = math.inf  # its cost, until the step has been checked against it
    blocked: float = 0.0  # the smoothed share of steps that ran into a wall
    surprise: float = 0.0  # under constraints, a fading count of steps that were not foreseen


class QuasiNewton(Rule[QuasiNewtonState]):
    state_type = QuasiNewtonState
    phase, text = "quasi_newton", "smooth: quasi-Newton steps on differences"
    takes_gradients = True

    @classmethod
    def suits(cls, p: Parameters, bounded: bool, start: Handover) -> float:
        due = cls._due(p, bounded) * 2 ** min(start.turns.get(cls.phase, 0), DOUBLINGS)
        return 2 * (start.need == Need.SMOOTH and start.spent >= due)

    @staticmethod
    def _due(p: Parameters, bounded: bool) -> float:
        return EARLY * p.dimension

    @staticmethod
    def sizes(p: Parameters) -> Sizes:
        vectors = "gradient", "last_gradient", "widths", "direction"
        return {**dict.fromkeys(vectors, (p.dimension,)), "lengths": (p.m,)}

    def __init__(
        self, shared: Shared, start: Handover, own: QuasiNewtonState, arrays: dict[str, Floats]
    ) -> None:
        super().__init__(shared, start, own, arrays)
        self._differences = Differences(shared, own, arrays)
        self._gradient, self._last_gradient = arrays["gradient"], arrays["last_gradient"]
        self._widths, self._direction = arrays["widths"], arrays["direction"]
        self._given = self._differences.given
        self._pairs = Pairs(self.sampler, self._widths, arrays["lengths"])

    def begin(self) -> None:
        own, at, terrain = self.own, self.at, self.start.terrain
        own.base, own.noise, own.compared = terrain.base, terrain.noise, terrain.compared
        own.cost, own.blocked = self.start.cost, min(self.start.blocked, 0.5)
        own.energy = clip(terrain.signal / self.n, TINY, HUGE)
        width = at.sigma / math.sqrt(clip(2 * terrain.bend / self.n, FLATTEST * own.energy, HUGE))
        for c in blocks(self.n):
            learned = np.where(self._given[c] > 0, at.scales[c] / self._given[c], 0.0)
            self._widths[c] = learned * width
        self._differences.begin(central=True)

    def end(self, need: Need) -> None:
        """Leave the measured scales to the other rules."""
        own = self.own
        is_clear = own.noise < PROVEN * (self.start.cost_before - own.cost)
        sample = np.sort(self._widths[:: 1 + self.n // SAMPLE])
        sample = sample[sample > 0]
        if own.scaled and own.iteration > 1 and is_clear and len(sample):
            for c in blocks(self.n):
                relative = np.clip(self._widths[c] / sample[len(sample) // 2], 1 / RANGE, RANGE)
                self.at.scales[c] = self._given[c] * relative

    @property
    def terrain(self) -> Terrain:
        return self.start.terrain._replace(noise=self.own.noise, compared=self.own.compared)

    @property
    def repeats_answer(self) -> bool:
        return self.own.base < math.inf

    def blocked(self, before: float, ranked: Floats) -> float:
        return self.own.blocked

    @property
    def size(self) -> int:
        own = self.own
        return {"line": self.population, "step": 1}.get(own.stage) or self._differences.size

    def form(self, index: int, out: Target) -> None:
        if self.own.stage == "line":
            self._along(self._length(index), out)
        else:
            self._differences.form(index, out)

    def tell(self, results: Results) -> Need | None:
        here = results.costs.item(0)
        self.own.cost = here if here < math.inf else self.own.cost
        return self._need() if self._learn(results.costs) else None

    def _need(self) -> Need:
        """A descent ends only if both this turn and the sampling before it have gained nothing."""
        gained = self.start.cost_before - self.own.cost > GAIN * abs(self.own.cost)
        return Need.OPENING if gained or self.own.noise else Need.WIDER

    # Each of these returns True if the rule can get no further.

    def _learn(self, costs: Floats) -> bool:
        own, here = self.own, costs.item(0)
        if own.length != own.safe_length and here > own.safe_cost + MISSED * own.energy * self.n:
            # The line was no parabola: go to the best point that was evaluated on it.
            self._along(own.safe_length - own.length, self.at.mean)
            own.length = own.safe_length
            self._start_gradient()
            return False
        own.take(here, self.repeats)
        own.base, own.safe_cost = (own.safe_cost if own.base == math.inf else own.base), math.inf
        if own.base == math.inf:
            return True
        if own.stage == "step":
            self._start_gradient()
            return False
        if own.stage == "line":
            return self._tell_line([own.base, *costs[1:].tolist()])
        return self._differences.tell(costs) and self._use_gradient()

    def _start_gradient(self) -> None:
        own = self.own
        measures = own.iteration >= FIRST_CENTRAL and own.iteration.bit_count() == 1
        self._differences.begin(central=own.precise or measures)

    def _use_gradient(self) -> bool:
        own = self.own
        if own.length:
            kernels.blend(-1.0, self._last_gradient, 1.0, self._gradient)
            self._pairs.add(self._direction, own.length, self._last_gradient, self.at.generation)
        self._last_gradient[:], own.length = self._gradient, 0.0
        if own.central or own.iteration < YOUNG:
            own.scaled = self._pairs.needs_scaling(own.scaled)
        return self._start_line()

    def _length(self, index: int) -> float:
        return self.own.centre * exp(SPAN * (2 * (index - 1) / (self.population - 2) - 1))

    def _along(self, length: float, out: Target) -> None:
        write(out, _on_line, self.at.mean, length, self._direction, self.sampler.space.scales)

    def _start_line(self) -> bool:
        own = self.own
        self._pairs.aim(self._gradient, own.scaled, self._direction)
        reach = longest(self._direction)
        if not (0 < reach < math.inf and kernels.dot(self._direction, self._gradient) < 0):
            self._direction[:] = 0
            return self._recover()
        own.stage, own.tries = "line", 0
        own.centre = min(1.0, FURTHEST * self.sampler.space.sigma0 / reach)
        return False

    def _tell_line(self, values: list[float]) -> bool:
        own, best, last = self.own, values.index(min(values)), len(values) - 1
        if not own.tries:  # is the full step beyond a wall? One point may fail by chance
            fall = -kernels.dot(self._direction, self._gradient) + own.rounding
            rise = min(values[last // 2 : last // 2 + 3]) - own.base
            if rise > max(CLIFF * fall, self.start.terrain.first_signal):
                own.blocked += (1 - own.blocked) / 2
            elif rise < 0:
                own.blocked /= FREED
            if own.blocked > WALLED:
                return True
        own.tries += 1
        if own.tries < TRIES and best in (0, last) and max(values) - min(values) > own.rounding:
            own.centre *= exp(SPAN * (ONWARD if best else -2))
            return False
        gain = own.base - values[best]
        if not CLEAR * own.rounding < gain < math.inf:
            return self._recover()

        own.length = own.safe_length = length = self._length(best)
        if best < last:  # the vertex of the parabola through the best point and its neighbours
            left = (self._length(best - 1) if best > 1 else 0.0) - length
            right = self._length(best + 1) - length
            down = (values[best - 1] - values[best]) / left
            up = (values[best + 1] - values[best]) / right
            if 0 < up - down < math.inf:
                own.length += (up / (up - down) * left - down / (up - down) * right) / 2
        self._along(own.length, self.at.mean)
        self._next_iteration(gain, values[best])
        return False

    def _next_iteration(self, gain: float, safe_cost: float) -> None:
        """Go on from a step of `length` times the direction."""
        own = self.own
        self.at.sigma = own.length * longest(self._direction)
        own.base, own.safe_cost, own.energy = math.inf, safe_cost, max(gain / self.n, TINY)
        own.iteration += 1
        self._start_gradient()
        if own.length != own.safe_length and own.stage == "gradient" and self.n > self.population:
            own.stage = "step"  # a vertex that is missed would waste a whole gradient

    def _recover(self) -> bool:
        """After a line that gained nothing, try central differences, and then no memory."""
        if not self.own.central:
            self.own.precise = True
            self._start_gradient()
            return False
        if not self._pairs:
            return True
        self.sampler.directions.clear()
        return self._start_line()
