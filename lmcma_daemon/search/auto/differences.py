"""A gradient from differences, and the error of the values that sets their intervals.

A variable's width is the distance over which its own curvature adds 1/2 to the cost. Its interval
is the width times the root of a rise that the error of the values decides. So one rule serves
doubles and floats, and variables of any size. Central differences also measure the widths.
"""

import math
from dataclasses import dataclass

import numpy as np

from lmcma_daemon.aliases import Floats, Ints, Words
from lmcma_daemon.search.kernels.reference import blocks, part, signs, store, wide
from lmcma_daemon.search.precision import converted, copy_into
from lmcma_daemon.search.randomness import SignKey
from lmcma_daemon.search.recipes import Recipe, Target, write

from .numbers import TINY, rms
from .repeats import Baseline
from .rule import Shared

SPACING = 1e-3  # the length of the difference table, over that of a step: a cubic holds within it
TABLES, LONGER = 3, 100  # further tables while most values tie, each this much longer
FOURTH = 70  # the variance of fourth differences, over that of the values
EPSILON = 1e-16  # the least error of a value, over its size
REMEASURE = 1e-3  # the error is measured again once the gains have fallen to this share
FORWARD, CENTRAL = 8.0, 1e3  # the least rise, over the error: a width needs a clearer one
LOST, WAVER = 5, 4  # a bend under that many errors is lost; widths within this factor are averaged
GAPS = 4  # between neighbouring numbers, in the shortest interval
SWEEPS = 4  # over the variables whose differences failed, on either side in turn
NEAR = 1e-3  # the longest interval under constraints, over its variable's size or first step
WIDEST = 1e12  # a step of a variable that has no effect, over σ0


@dataclass(slots=True)
class DifferencesState(Baseline):
    """Part of the state of a rule that takes gradients."""

    stage: str = "noise"  # or "gradient"; the rule has others
    tries: int = 0  # of this stage
    central: bool = False  # whether this gradient takes central differences
    cursor: int = 0  # the next variable of the gradient
    iteration: int = 0  # the steps so far
    energy: float = 0.0  # the last step's gain, for each variable
    rounding: float = 0.0  # the standard deviation of a value's error
    rounding_at: float = 0.0  # the energy when that was measured


def _on_the_grid(mean: Floats, step: Floats, index: int, count: int) -> Floats:
    """A point of a line of float32s that are evenly spaced, so that rounding adds no noise.

    It adds none to a difference either, whose interval is exact.
    """
    x = wide(converted(mean, "<f4"))
    exponent = np.frexp(np.abs(x) + count * np.abs(step))[1]
    # Past a power of two the grid is coarser, so such a variable goes towards 0.
    step = np.where(exponent > np.frexp(x)[1], np.copysign(step, -x), step)
    return x + index * (wide(converted(x + step, "<f4")) - x)


def _near(steps: Floats, mean: Floats, given: Floats, sigma0: float, share: float) -> Floats:
    """Limit the steps: a constraint may curve where the Lagrangian does not."""
    most = share * NEAR * np.maximum(np.abs(mean), sigma0 * given)
    return np.clip(steps, -most, most)


def _on_table(
    out: Floats,
    mean: Floats,
    step: float,
    z: Words | SignKey,
    widths: Floats,
    given: Floats,
    index: int,
    count: int,
    sigma0: float | None,
) -> None:
    """A point of the difference table. `sigma0` is given under constraints, for `_near`."""
    words = z.words(len(out)) if isinstance(z, SignKey) else z
    for c in blocks(len(out)):
        steps = step * signs(words, c) * widths[c] * part(given, c)
        if sigma0 is not None:
            steps = _near(steps, mean[c], part(given, c), sigma0, index / count)
        if out.dtype == np.float32:
            store(out[c], _on_the_grid(mean[c], steps / index, index, count))
        else:
            out[c] = mean[c] + steps


def _move_one(out: Floats, mean: Floats, variable: int, interval: float) -> None:
    moved = copy_into(out, mean)[variable : variable + 1]
    store(moved, wide(moved) + interval)


class Differences:
    """The stages "noise" and "gradient" of a rule, whose state and arrays it works on.

    A gradient is one batch, or as few as there is room for. It is infinite where it is not yet
    known. Like the `widths` and any `jacobian`, it is in units of the given scales.

    The rule declares the arrays `gradient` and `widths`. Before `begin` it gives the widths and
    `energy` positive first guesses, and before each `tell` it has its state `take` point 0's cost.
    """

    def __init__(self, shared: Shared, own: DifferencesState, arrays: dict[str, Floats]) -> None:
        self._at, self._sampler, _, self._constraints = shared
        self._own, self._p, self._space = own, shared.sampler.p, shared.sampler.space
        self._gradient, self._widths = arrays["gradient"], arrays["widths"]
        self._jacobian = arrays.get("jacobian", np.empty(0))
        self.given = np.broadcast_to(self._space.scales, self._p.dimension)
        self._chosen: tuple[int, Ints, Floats] | None = None  # with the generation it is for

    def begin(self, central: bool) -> None:
        own = self._own
        own.central = central or 2 * self._p.dimension < self._p.population  # cheaper than a line
        is_stale = own.energy < REMEASURE * own.rounding_at
        own.stage, own.cursor, own.tries = "noise" if own.central or is_stale else "gradient", 0, 0
        self._jacobian[:] = 0
        for c in blocks(len(self.given)):
            self._gradient[c] = np.where(self.given[c] > 0, math.inf, 0.0)

    @property
    def size(self) -> int:
        if self._own.stage == "noise":
            return self._p.population
        return 1 + len(self._choose()[0]) * (1 + self._own.central)

    def form(self, index: int, out: Target) -> None:
        own, mean, count = self._own, self._at.mean, self._p.population
        if own.stage == "noise":
            z = self._sampler.key if isinstance(out, Recipe) else self._sampler.draw()[0][0]
            step = SPACING * LONGER**own.tries * math.sqrt(own.energy) * index / count
            sigma0 = self._space.sigma0 if self._constraints else None
            write(
                out,
                _on_table,
                mean,
                step,
                z,
                self._widths,
                self._space.scales,
                index,
                count,
                sigma0,
            )
            return
        variables, intervals = self._choose()
        place, mirror = divmod(index - 1, 1 + own.central)
        interval = intervals.item(place)
        write(out, _move_one, mean, variables.item(place), -interval if mirror else interval)

    def tell(self, costs: Floats) -> bool:
        """Return True once the gradient is whole."""
        if self._own.stage == "noise":
            self._tell_noise(costs)
            return False
        return self._tell_gradient(costs)

    def _tell_noise(self, costs: Floats) -> None:
        """Moré and Wild's difference table: the fourth differences of a smooth line are noise."""
        own, steps = self._own, np.diff(costs)
        if 2 * np.count_nonzero(steps) < len(steps) and own.tries < TABLES:
            own.tries += 1  # the points were too close for the objective to tell apart
            return
        table = np.diff(costs, 4)
        noise = rms(table[np.isfinite(table)]) / math.sqrt(FOURTH)
        own.rounding = max(noise, own.noise, EPSILON * abs(own.base), TINY)
        own.stage, own.rounding_at, own.tries = "gradient", own.energy, 0

    def _choose(self) -> tuple[Ints, Floats]:
        """This generation's variables, and their intervals as a point can hold them."""
        own, mean, dtype = self._own, self._at.mean, self._p.dtype
        if not self._chosen or self._chosen[0] != self._at.generation:
            variables = self._unknown(own.cursor, (self._p.max_batch - 1) // (1 + own.central))
            rise = FORWARD * own.rounding
            if own.central:
                rise = max(CENTRAL * own.rounding, math.sqrt(own.rounding) * math.sqrt(own.energy))
            x = converted(mean[variables], dtype)
            with np.errstate(over="ignore"):  # the largest number has no neighbour above it
                h = math.sqrt(rise) * self._widths[variables] * self.given[variables]
                if self._constraints:
                    h = _near(h, mean[variables], self.given[variables], self._space.sigma0, 1.0)
                h = np.maximum(h, GAPS * np.spacing(np.abs(x)))
                probes = converted(x - h if own.tries % 2 else x + h, dtype)
            self._chosen = self._at.generation, variables, wide(probes) - x
        return self._chosen[1:]

    def _unknown(self, first: int, count: int) -> Ints:
        found, rest = np.empty(0, np.int64), self._gradient[first:]
        for c in blocks(len(rest)):
            found = np.append(found, first + c.start + np.flatnonzero(rest[c] == math.inf))
            if len(found) >= count:
                break
        return found[:count]

    def _tell_gradient(self, costs: Floats) -> bool:
        own, (variables, intervals) = self._own, self._choose()
        h, rises = intervals / self.given[variables], costs[1:] - own.base
        slopes = self._quotients(rises, h)
        if own.central:
            self._set_widths(variables, np.abs(h), np.abs(rises[::2] + rises[1::2]))
        if known := self._constraints:
            columns = self._quotients((known.table[1:, 1:] - known.last).T, h)
            self._jacobian[:, variables] = np.where(np.isfinite(columns), columns, 0.0)
        unknown = math.inf if own.tries + 1 < SWEEPS else 0.0
        self._gradient[variables] = np.where(np.isfinite(slopes), slopes, unknown)
        own.cursor = int(variables[-1]) + 1 if len(h) else len(self.given)
        if len(self._unknown(own.cursor, 1)):
            return False
        own.cursor, own.tries = 0, own.tries + 1
        return not len(self._unknown(0, 1))

    def _quotients(self, rises: Floats, h: Floats) -> Floats:
        """The slopes that the probes' rises give, along the last axis."""
        if not self._own.central:
            return rises / h
        up, down = rises[..., ::2], rises[..., 1::2]
        slopes = (up - down) / (2 * h)
        if self._own.tries > 1:  # one side may be behind a wall
            return np.where(np.isfinite(slopes), slopes, np.where(np.isfinite(up), up, -down) / h)
        return slopes

    def _set_widths(self, variables: Ints, h: Floats, bends: Floats) -> None:
        """A bend that is lost in the error gives the least that the width can be."""
        own, old = self._own, self._widths[variables]
        new = h / np.sqrt(np.maximum(bends, LOST * own.rounding))
        new = np.minimum(new, WIDEST * self._space.sigma0 / math.sqrt(own.energy))
        if own.iteration:  # curvature may waver from point to point
            is_near = (new < WAVER * old) & (old < WAVER * new)
            new = np.where(is_near, np.sqrt(old) * np.sqrt(new), new)
        self._widths[variables] = np.where(new > 0, new, old)
