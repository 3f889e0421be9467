"""A gradient from differences, spread over generations, and the error of the values that sets them.

A variable's width is the distance over which its own curvature adds 1/2 to the cost. Its interval
is the width times the root of a rise that the error of the values decides. So one rule serves
doubles and floats, and variables of any size. Central differences also measure the widths.
"""

import math

import numpy as np

from lmcma_daemon.aliases import Floats, Ints, Words
from lmcma_daemon.migrations.search.precision import converted, copy_into
from lmcma_daemon.search.kernels.reference import blocks, part, signs, store, wide

from .rule import Rule, rms
from .sampler import Sampler

SPACING = 1e-3  # the length of the difference table, over that of a step
FORWARD, CENTRAL = 8.0, 1e3  # the least rise, over the error
SWEEPS = 4  # over the variables whose differences failed, on either side in turn
NEAR = 1e-3  # the longest interval under constraints, over its variable's size or first step
WIDEST = 1e12  # a step of a variable that has no effect, over σ0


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
    words: Words,
    widths: Floats,
    given: Floats,
    index: int,
    count: int,
    sigma0: float | None,
) -> None:
    """A point of the difference table. `sigma0` is given under constraints, for `_near`."""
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


class Differences(Rule):
    """The stages "noise" and "gradient". The gradient is infinite where it is not yet known.

    Both vectors borrow the memory of paths, and are in units of the given scales.
    """

    def __init__(self, sampler: Sampler) -> None:
        super().__init__(sampler)
        self.gradient, self.widths = self.s.path, self.s.swing
        self.given = np.broadcast_to(sampler.space.scales, self.n)
        self._chosen: tuple[int, Ints, Floats] | None = None  # with the generation it is for

    @property
    def draws(self) -> int:
        return 1

    def begin(self) -> None:
        a = self.auto
        a.central = a.central or a.precise or 2 * self.n < self.population
        a.stage = "noise" if a.central or a.energy < 1e-3 * a.rounding_at else "gradient"
        a.cursor = a.tries = 0
        self.s.jacobian[:] = 0
        for c in blocks(self.n):
            self.gradient[c] = np.where(self.given[c] > 0, math.inf, 0.0)

    def form(self, index: int, out: Floats) -> None:
        a, mean, space = self.auto, self.s.mean, self.sampler.space
        if a.stage == "noise":
            words = self.sampler.draw()[0][0]
            step = SPACING * 100**a.tries * math.sqrt(a.energy) * index / self.population
            sigma0 = space.sigma0 if self.sampler.lagrangian else None
            where = index, self.population
            _on_table(out, mean, step, words, self.widths, space.scales, *where, sigma0)
            return
        variables, intervals = self._choose()
        place, mirror = divmod(index - 1, 1 + a.central)
        if place < len(variables):
            interval = intervals.item(place)
            _move_one(out, mean, variables.item(place), -interval if mirror else interval)
        else:
            copy_into(out, mean)

    def tell(self, costs: Floats) -> bool:
        if self.auto.stage == "noise":
            self._tell_noise(costs)
            return False
        return self._tell_gradient(costs)

    def _tell_noise(self, costs: Floats) -> None:
        """Moré and Wild's difference table: the fourth differences of a smooth line are noise."""
        a, steps = self.auto, np.diff(costs)
        if 2 * np.count_nonzero(steps) < len(steps) and a.tries < 3:
            a.tries += 1  # the points were too close for the objective to tell apart
            return
        table = np.diff(steps, 3)
        noise = rms(table[np.isfinite(table)]) / math.sqrt(70)
        a.rounding = max(noise, a.noise, 1e-16 * abs(a.base), 1e-300)
        a.stage, a.rounding_at, a.tries = "gradient", a.energy, 0

    def _choose(self) -> tuple[Ints, Floats]:
        """This generation's variables, and their intervals as a point can hold them."""
        a, generation = self.auto, self.s.generation
        if not self._chosen or self._chosen[0] != generation:
            variables = self._unknown(a.cursor, (self.population - 1) // (1 + a.central))
            rise = FORWARD * a.rounding
            if a.central:
                rise = max(CENTRAL * a.rounding, math.sqrt(a.rounding) * math.sqrt(a.energy))
            x = converted(self.s.mean[variables], self.sampler.p.dtype)
            h = math.sqrt(rise) * self.widths[variables] * self.given[variables]
            with np.errstate(over="ignore"):  # the largest number has no neighbour above it
                if self.sampler.lagrangian:
                    sigma0 = self.sampler.space.sigma0
                    h = _near(h, self.s.mean[variables], self.given[variables], sigma0, 1.0)
                h = np.maximum(h, 4 * np.spacing(np.abs(x)))
            probes = converted(x - h if a.tries % 2 else x + h, self.sampler.p.dtype)
            self._chosen = generation, variables, wide(probes) - x
        return self._chosen[1:]

    def _unknown(self, first: int, count: int) -> Ints:
        found = np.empty(0, np.int64)
        for at in range(first, self.n, 1024):
            found = np.append(found, at + np.flatnonzero(self.gradient[at : at + 1024] == math.inf))
            if len(found) >= count:
                break
        return found[:count]

    def _tell_gradient(self, costs: Floats) -> bool:
        a, (variables, intervals) = self.auto, self._choose()
        h, rises = intervals / self.given[variables], costs[1:] - a.base
        slopes = self._quotients(rises, h)
        if a.central:
            up, down = rises[: 2 * len(h)].reshape(-1, 2).T
            self._set_widths(variables, np.abs(h), np.abs(up + down))
        if lagrangian := self.sampler.lagrangian:
            given = lagrangian.constraints
            columns = self._quotients((given.table[1:, 1:] - given.last).T, h)
            self.s.jacobian[:, variables] = np.where(np.isfinite(columns), columns, 0.0)
        unknown = math.inf if a.tries + 1 < SWEEPS else 0.0
        self.gradient[variables] = np.where(np.isfinite(slopes), slopes, unknown)
        a.cursor = int(variables[-1]) + 1 if len(h) else self.n
        if len(self._unknown(a.cursor, 1)):
            return False
        a.cursor, a.tries = 0, a.tries + 1
        return not len(self._unknown(0, 1))

    def _quotients(self, rises: Floats, h: Floats) -> Floats:
        """The slopes that the probes' rises give, along the last axis."""
        if not self.auto.central:
            return rises[..., : len(h)] / h
        up, down = rises[..., : 2 * len(h) : 2], rises[..., 1 : 2 * len(h) : 2]
        slopes = (up - down) / (2 * h)
        if self.auto.tries > 1:  # one side may be behind a wall
            return np.where(np.isfinite(slopes), slopes, np.where(np.isfinite(up), up, -down) / h)
        return slopes

    def _set_widths(self, variables: Ints, h: Floats, bends: Floats) -> None:
        """A bend that is lost in the error gives the least that the width can be."""
        a, old = self.auto, self.widths[variables]
        new = h / np.sqrt(np.maximum(bends, 5 * a.rounding))
        new = np.minimum(new, WIDEST * self.sampler.space.sigma0 / math.sqrt(a.energy))
        if a.iteration:  # curvature may waver from point to point
            new = np.where((new < 4 * old) & (old < 4 * new), np.sqrt(old) * np.sqrt(new), new)
        self.widths[variables] = np.where(new > 0, new, old)
