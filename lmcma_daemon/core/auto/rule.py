"""What the rules of `auto` share: their interface, and LM-CMA's random directions."""

import math
import os

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.core.buffers import aligned
from lmcma_daemon.core.directions import Directions
from lmcma_daemon.core.draws import Draw, Draws
from lmcma_daemon.core.kernels import kernels
from lmcma_daemon.core.parameters import Parameters
from lmcma_daemon.core.rows import Rows
from lmcma_daemon.core.scaling import Scaling
from lmcma_daemon.core.search import LAG
from lmcma_daemon.core.space import Space
from lmcma_daemon.core.state import State


def K(name: str, default: float) -> float:
    return float(os.environ.get("K_" + name, default))


class Sampler:
    """Forms points along a generation's directions Az, and moves the mean by a sum of them."""

    def __init__(
        self, p: Parameters, space: Space, rows: Rows, state: State, directions: Directions
    ) -> None:
        self.p, self.space, self.rows, self.state = p, space, rows, state
        self.directions, self.threads = directions, 1
        self._scales = aligned(p.dimension) if space.bounded else state.scales
        self._scaling = Scaling(state, space.scales)
        self.use(0, 1)

    def use(self, stream: int, count: int) -> None:
        """Draw `count` directions in each generation from now on. Each rule has its own stream."""
        self._draws = Draws(self.p, stream, count)
        self._drawn: Draw | None = None

    def next_generation(self) -> None:
        self._drawn = None

    def draw(self) -> Draw:
        if self._drawn is None:
            s = self.state
            if self.space.bounded:
                lag = LAG * max(1.0, math.sqrt(self.p.dimension / self.p.population)) * s.sigma
                self.space.stretch(s.mean, s.scales, lag, self._scales)
            self._drawn = self._draws.take(s.generation, self.rows.V, self.directions, self.threads)
        return self._drawn

    def form(self, candidate: int, radius: float, out: Floats) -> None:
        """Candidate 2k is the mean plus radius times direction k, and 2k + 1 is its mirror."""
        kernels.sample(
            *self.draw(), self.rows.P, self.directions.slots, self.state.mean, self._scales,
            radius, candidate, out[None], self.threads,
        )  # fmt: skip

    def move(self, weights: Floats, length: float) -> float:
        """Step by this length along the weighted directions, and learn from the step.

        Return what brings the weighted signs to variance 1, or 0 if there was no step.
        """
        p, s, drawn = self.p, self.state, self.draw()
        norm = size = math.sqrt(kernels.dot(weights, weights))
        if not norm:
            return 0.0
        if 8 * len(weights) > p.dimension:  # too many to be nearly orthogonal
            square = kernels.cumulate(drawn[0], weights, np.zeros(p.dimension), 0.0, 1.0, 1)
            size = math.sqrt(square / p.dimension)
            if size < 1e-9 * norm:
                return 0.0
        gain = math.sqrt(p.c_c * (2 - p.c_c)) / size
        square = kernels.recombine(
            *drawn, self.rows.P, self.directions.slots, s.mean, self._scales, length / size,
            weights, s.path, 1 - p.c_c, gain, self.threads,
        )  # fmt: skip
        s.step = math.sqrt(square) / size
        if p.adds_direction(s.generation) and K("metric", 1):
            self.directions.update(s.path, s.generation, self.threads)
        if K("scales", 1):
            self._scaling.update(drawn[0], weights, size, s.generation)
        return size

    def forget(self) -> None:
        """Drop the directions and the paths. The scales stay."""
        s = self.state
        s.path[:] = s.sigma_path[:] = s.scale_path[:] = s.swing[:] = 0
        s.step = 0.0
        self.directions.clear()


class Rule:
    """One way to spend a generation. Point 0 is always the answer, and a rule forms the others.

    All that it remembers is in the State.
    """

    def __init__(self, sampler: Sampler) -> None:
        assert sampler.state.auto
        self.sampler, self.s, self.auto = sampler, sampler.state, sampler.state.auto
        self.n, self.population = sampler.p.dimension, sampler.p.population

    @property
    def draws(self) -> int:
        """How many directions a generation needs."""
        raise NotImplementedError

    def begin(self) -> None:
        """Take over from another rule."""

    def form(self, index: int, out: Floats) -> None:
        """Write this point of the generation, before it is folded into the bounds."""
        raise NotImplementedError

    def tell(self, costs: Floats) -> bool:
        """Learn from the generation. Return True if the rule has done what it can."""
        raise NotImplementedError


def rms(values: Floats) -> float:
    """The root mean square, without overflow."""
    largest = float(np.abs(values).max(initial=0.0))
    if not 0 < largest < math.inf:
        return largest
    shares = np.ascontiguousarray(values / largest)
    return largest * math.sqrt(kernels.dot(shares, shares) / len(values))


def median(values: Floats) -> float:
    ranked = sorted(values.tolist())
    return float(ranked[(len(ranked) - 1) // 2] / 2 + ranked[len(ranked) // 2] / 2)


def clip(x: float, low: float, high: float) -> float:
    return max(low, min(x, high))
