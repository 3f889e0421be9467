"""The (μ/μ_w, λ)-LM-CMA: Algorithm 7 of Loshchilov's paper, as ask and tell.

The population is never stored. A mirrored pair is a row of sign bits and a few coefficients, from
which either candidate can be formed again.
"""

import math
import struct
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from xxhash import xxh32_intdigest

from lmcma_daemon.aliases import Floats, Ints, Words
from lmcma_daemon.search.buffers import aligned
from lmcma_daemon.search.kernels import kernels
from lmcma_daemon.search.portable import exp

from . import step_size
from .directions import Directions
from .draws import Draws
from .endings import ending
from .feasibility import standing
from .parameters import Parameters, recombination
from .precision import copy_into
from .rows import Rows
from .scaling import Scaling
from .space import Space
from .state import FAILED, KNOWN, PENDING, State
from .walls import blocked_share

LAG = 3  # how far a variable may trail a bound, in a sphere's usual distances from its optimum
_DIGESTED = struct.Struct("<5d")
# What the kernels form a generation from: words, depths, coefs, P, slots, mean, scales and σ.
Drawn = tuple[Words, Ints, Floats, Floats, Ints, Floats, Floats | None, float]


class Search:
    """Algorithm version 1: forms each generation's points, takes their values, and moves on.

    Points and values are in the user's coordinates and sign. Arguments are not checked.
    """

    def __init__(self, parameters: Parameters, space: Space, rows: Rows, state: State) -> None:
        self.parameters = p = parameters
        self.space = space
        self.rows = rows
        self.state = s = state
        self.threads = 1
        self._sign = space.sign
        self._costs: Any = s.costs.data  # a memoryview takes one item faster than its array
        self._marks, self._mean = s.marks.data, s.mean.data
        # One scale for all variables goes with σ, which saves a pass.
        self._own_scales = scales = s.scales if p.learn_scales else space.scales
        self._scales: Floats | None = scales if len(scales) == p.dimension else None
        if space.bounded:
            self._scales = aligned(p.dimension)  # derived anew in each generation
        self._scale = float(scales[0]) if self._scales is None else 1.0
        self._scaling = Scaling(s, space.scales) if p.learn_scales else None
        self.directions = Directions(p, s, self.rows)
        self._size_population()

    def _initialize(self) -> None:
        """Reset the mean, the paths and σ, at a restart: line 2."""
        s = self.state
        self.space.start(self.parameters.seed, s.restarts, s.mean)
        s.path[:] = s.sigma_path[:] = s.scale_path[:] = s.swing[:] = 0
        s.has_previous = False
        if s.scales.size:
            s.scales[:] = self.space.scales
        s.sigma, s.success, s.step = self.space.sigma0, 0.0, 0.0
        s.directions, s.restarted_at, s.flat_for, s.ended = 0, s.generation, 0, ""

    def _size_population(self) -> None:
        p, s = self.parameters, self.state
        self.population = size = p.population_after(s.restarts)
        self.generation_size = size  # its evaluations: here just the λ candidates
        pairs = (size + 1) // 2
        self._weights, self._mu_w = recombination(size)
        self._path_gain = math.sqrt(p.c_c * (2 - p.c_c)) * math.sqrt(self._mu_w)
        self._draws = Draws(p, s.restarts, pairs)
        self._net = np.zeros(pairs)
        self._radii = step_size.radii(pairs, self._mu_w)[:, None] if p.noisy else None
        self._now, self._before = s.costs[:size], s.previous_costs[:size]
        self._sorted: Any = self._before.data
        self._all_pending = bytes(size)
        self._drawn: Drawn | None = None

    # Ask: lines 4 to 11

    def _draw(self) -> Drawn:
        s, known, n = self.state, self.directions, self.parameters.dimension
        t = s.generation - s.restarted_at
        words, depths, coefs = self._draws.take(t, self.rows.V, known, self.threads)
        if self._radii is not None and step_size.probing(s):
            coefs *= self._radii
        if self.space.bounded and self._scales is not None:
            lag = LAG * max(1.0, math.sqrt(n) / self._mu_w) * s.sigma
            self.space.stretch(s.mean, self._own_scales, lag, self._scales)
        sigma = s.sigma * self._scale
        self._drawn = words, depths, coefs, self.rows.P, known.slots, s.mean, self._scales, sigma
        return self._drawn

    def _form(self, first: int, out: Floats) -> Floats:
        kernels.sample(*(self._drawn or self._draw()), first, out, self.threads)
        if self.space.bounded:
            for x in out:
                self.space.fold(x)
        return out

    def fill(self, index: int, out: Floats) -> None:
        self._form(index, out[None])

    def point(self, index: int) -> Floats:
        x = np.empty(self.parameters.dimension, self.parameters.dtype)
        self._form(index, x[None])
        return x

    # The values of the generation in progress

    def record(self, index: int, value: float | None) -> None:
        """None is a failure, which ties for last place."""
        if value is None:
            self._costs[index], self._marks[index] = math.inf, FAILED
        else:
            self._costs[index], self._marks[index] = self._sign * value, KNOWN

    def record_constraints(self, index: int, constraints: Sequence[float]) -> None:
        """They count only with a finite value, which `record` brings afterwards."""
        self.state.constraints[index] = constraints

    @property
    def marks(self) -> bytes:
        return self._marks[: self.population].tobytes()

    @property
    def pending(self) -> list[int]:
        marks = self.marks
        if marks == self._all_pending:
            return list(range(self.population))
        return [i for i, mark in enumerate(marks) if not mark] if PENDING in marks else []

    def retry_failures(self) -> None:
        marks = self.state.marks
        marks[marks == FAILED] = PENDING

    def seed_of(self, generation: int) -> int:
        return (self.parameters.seed * 2654435761 + generation * 40507) % 2**31

    # Tell: lines 13 to 23

    def tell(self) -> None:
        """Go on to the next generation. Every value must have been recorded."""
        p, s, size = self.parameters, self.state, self.population
        drawn = self._drawn or self._draw()
        t = s.generation - s.restarted_at

        rank_gain, winner, best, s.median_cost, worst = kernels.rank(
            self._now, self._before, self._weights, self._net
        )
        s.blocked = blocked_share(s.blocked, self._sorted)
        if best < s.best_cost:
            s.best_cost = best
            self.fill(winner, s.best_x)
        if s.median_cost < s.lowest_median or not s.has_previous:
            s.lowest_median, s.lowest_at = s.median_cost, t
        # At a centre of symmetry or a corner of the box all pairs tie, and the mean would stay.
        if not self._net.item(winner // 2) and not self._net.any():
            self._net[winner // 2] = self._weights[0]

        # The mean and the evolution path
        gain = self._gain(drawn[0])
        norm = kernels.recombine(*drawn, self._net, s.path, 1 - p.c_c, gain, self.threads)
        s.step = math.sqrt(norm)

        if p.adds_direction(t):
            self.directions.update(s.path, s.generation, self.threads)

        if p.noisy:
            change = self._cumulation(drawn[0])
            change += step_size.correction(s, self._now, best, step_size.probing(s))
        else:
            change = step_size.success_rule(p, s, rank_gain, size)
        self._scale_sigma(max(-50.0, min(change / p.d_sigma, 50.0)))
        if self._scaling:
            self._scaling.update(drawn[0], self._net, self._length(), t)

        self._count_generation()
        s.has_previous = True
        s.flat_for = s.flat_for + 1 if best == worst else 0
        self._drawn = None

        s.ended = ending(p, s, self.space.sigma0)
        if s.ended:
            s.lowest_median = math.inf  # so that a fork from here is given its own time
        if s.ended and s.restarts < p.max_restarts:
            s.restarts += 1
            self._initialize()
            self.directions.refresh()
            self._size_population()

    def _count_generation(self) -> None:
        """Add the told generation to the counts, and make the next one's points pending."""
        s = self.state
        s.generation += 1
        s.evaluations += self.population
        s.failures += self.marks.count(FAILED)
        self._marks[: self.population] = self._all_pending

    # The parts of a tell that version 2 replaces

    def _gain(self, words: Words) -> float:
        return self._path_gain

    def _length(self) -> float:
        """What brings the weighted sum of the selected signs to variance 1."""
        return math.sqrt(kernels.dot(self._net, self._net))

    def _cumulation(self, words: Words) -> float:
        c = step_size.learning_rate(self.parameters.dimension, self._mu_w)
        return step_size.cumulation(self.state, words, self._net, self._length(), c, self.threads)

    def _scale_sigma(self, exponent: float) -> None:
        self.state.sigma = min(self.state.sigma * exp(exponent), sys.float_info.max)

    # Results, the generation in progress included

    def form_mean(self, out: Floats) -> Floats:
        """The mean in the user's coordinates."""
        copy_into(out, self.state.mean)
        self.space.fold(out)
        return out

    @property
    def mean(self) -> Floats:
        """As doubles, in any precision."""
        return self.form_mean(np.empty(self.parameters.dimension))

    @property
    def mean_view(self) -> Floats:
        """`mean` for a reader that neither keeps nor changes it, and so may need no copy."""
        return self.mean if self.space.bounded or self.state.auto else self.state.mean

    @property
    def mean_point(self) -> Floats:
        """The mean as an objective gets it."""
        return self.form_mean(np.empty(self.parameters.dimension, self.parameters.dtype))

    def _best_with(self, margins: Floats | float) -> tuple[int | None, float, float]:
        """The index of a new best point in this generation, if any, and the best's figures."""
        s, tolerance = self.state, self.parameters.constraint_tolerance
        costs = np.where(s.marks == KNOWN, s.costs, math.inf)
        violations = (s.constraints + margins).max(axis=1, initial=0.0)
        excess = np.where(violations > tolerance, violations, 0.0)
        index = int(np.lexsort((costs, np.where(costs < math.inf, excess, math.inf)))[0])
        new, old = (float(costs[index]), float(violations[index])), (s.best_cost, s.best_violation)
        is_better = standing(*new, tolerance) < standing(*old, tolerance)
        return (index, *new) if is_better else (None, *old)

    def _leader(self) -> tuple[int | None, float, float]:
        """Under noisy constraints only a tell finds a new best point, as readers lack the noise."""
        s = self.state
        if s.auto and s.auto.constraints_vary:
            return None, s.best_cost, s.best_violation
        return self._best_with(0.0)

    def leader(self) -> tuple[int | None, float]:
        """The index of a new best point in this generation, if any, and the best cost."""
        return self._leader()[:2]

    @property
    def best_violation(self) -> float:
        return self._leader()[2]

    @property
    def best_x(self) -> Floats:
        """The starting point, until there is a finite value."""
        index, _ = self.leader()
        return self.state.best_x.copy() if index is None else self.point(index)

    def digest(self) -> int:
        """32 bits of the state after a tell, by which a replay shows that it has the same bits."""
        s, mean = self.state, self._mean
        return xxh32_intdigest(_DIGESTED.pack(s.sigma, s.step, s.best_cost, mean[0], mean[-1]))
