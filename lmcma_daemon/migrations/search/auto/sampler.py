"""LM-CMA's random directions, as the rules of `auto` use them."""

import math
from dataclasses import replace

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.migrations.search.directions import Directions
from lmcma_daemon.migrations.search.draws import Draw, Draws
from lmcma_daemon.migrations.search.parameters import Parameters
from lmcma_daemon.migrations.search.rows import Rows
from lmcma_daemon.migrations.search.scaling import Scaling
from lmcma_daemon.migrations.search.search import LAG
from lmcma_daemon.migrations.search.space import Space
from lmcma_daemon.migrations.search.state import State
from lmcma_daemon.search.buffers import aligned
from lmcma_daemon.search.kernels import kernels

from .lagrangian import Lagrangian

GROWTH = 0.06  # of the learned scales; faster ones wander, which costs most under noise


class Sampler:
    """Forms points along a generation's directions Az, and moves the mean by a sum of them."""

    def __init__(
        self, p: Parameters, space: Space, rows: Rows, state: State, directions: Directions
    ) -> None:
        assert state.auto
        self.p, self.space, self.rows, self.state, self.auto = p, space, rows, state, state.auto
        self.box = replace(space, sigma0=max(space.sigma0, state.auto.widest_step))  # it folds
        self.directions, self.threads = directions, 1
        self._scales = aligned(p.dimension) if space.bounded else state.scales
        self._scaling = Scaling(state, space.scales, GROWTH)
        self.lagrangian = Lagrangian(p, state) if p.constraints else None
        self.use(0, 1)

    def use(self, stream: int, count: int, depth: float = 1.0) -> None:
        """Draw `count` directions in each generation from now on. Each rule has its own stream."""
        self._draws = Draws(replace(self.p, m_sigma=depth * self.p.m_sigma), stream, count)
        self._drawn: Draw | None = None

    def next_generation(self) -> None:
        self._drawn = None

    def draw(self) -> Draw:
        if self._drawn is None:
            s = self.state
            if self.space.bounded and self.auto.noisy:
                self.box.confine(s.mean, s.scales, s.sigma, self._scales)
            elif self.space.bounded:
                lag = LAG * max(1.0, math.sqrt(self.p.dimension / self.p.population)) * s.sigma
                self.box.stretch(s.mean, s.scales, lag, self._scales)
            self._drawn = self._draws.take(s.generation, self.rows.V, self.directions, self.threads)
        return self._drawn

    def form(self, candidate: int, radius: float, out: Floats) -> None:
        """Candidate 2k is the mean plus radius times direction k, and 2k + 1 is its mirror."""
        s, (words, depths, coefs) = self.state, self._drawn or self.draw()
        P, slots = self.rows.P, self.directions.slots
        drawn = words, depths, coefs, P, slots, s.mean, self._scales, radius
        kernels.sample(*drawn, candidate, out.reshape(-1, self.p.dimension), self.threads)

    def move(self, weights: Floats, length: float, trust: float = 1.0) -> float:
        """Step by this length along the weighted directions, and learn from the step.

        `trust` scales what the directions learn. Return what brings the weighted signs to variance
        1, or 0 if there was no step. Constraints change the step, and on an exact objective the
        weights with it: cumulation then sees a way back as long, and a blocked step as short.
        """
        p, s, drawn = self.p, self.state, self.draw()
        size = given = self._size(weights)
        if self.lagrangian and length:
            unit, weights = (size or 1.0) / length, weights.copy() if self.auto.noisy else weights
            weights[:] = unit * self.lagrangian.correct(weights / unit * bool(size))
            size = self._size(weights)
            length, given = size / unit, given if self.auto.noisy else max(size, 0.7 * given)
        if not size:
            return 0.0
        gain = trust * math.sqrt(p.c_c * (2 - p.c_c)) / size
        square = kernels.recombine(
            *drawn, self.rows.P, self.directions.slots, s.mean, self._scales, length / size,
            weights, s.path, 1 - p.c_c, gain, self.threads,
        )  # fmt: skip
        s.step = math.sqrt(square) / size
        if p.adds_direction(s.generation):
            self.directions.update(s.path, s.generation, self.threads)
        self._scaling.update(drawn[0], weights, size, s.generation)
        return given

    def _size(self, weights: Floats) -> float:
        n, norm = self.p.dimension, math.sqrt(kernels.dot(weights, weights))
        if not norm or 8 * len(weights) <= n:  # few enough to be nearly orthogonal
            return norm
        size = math.sqrt(kernels.cumulate(self.draw()[0], weights, np.zeros(n), 0.0, 1.0, 1) / n)
        return 0.0 if size < 1e-9 * norm else size

    def fit_margins(self) -> None:
        """Widen the parabolas at the bounds if σ0 was far too small: they would act as kinks."""
        s, old = self.state, self.box
        if old.bounded and s.sigma > 4 * old.sigma0:
            self.auto.widest_step, self.box = s.sigma, replace(old, sigma0=s.sigma)
            for x in (s.mean, s.anchor):
                old.fold(x)
                self.box.unfold(x)

    def forget(self) -> None:
        """Drop the directions and the paths. The scales stay."""
        s = self.state
        s.path[:] = s.sigma_path[:] = s.scale_path[:] = s.swing[:] = 0
        s.step = 0.0
        self.directions.clear()
