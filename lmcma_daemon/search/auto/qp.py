"""SQP's quadratic program, by Goldfarb and Idnani's dual method, with the same bits on every CPU.

It starts from the step that ignores the constraints, and takes in the most violated one until none
is left. The Hessian is known only by what its inverse does to a vector, as L-BFGS's is.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.search.kernels import kernels

from .projection import norms, times

DEPENDENT = 1e-11  # the squared sine between a row and the active ones, under which it adds nothing
ROUNDING = 1e-13  # of the terms of a row's excess
REDUNDANT = (
    1e-6  # of their levels: dependent rows that agree so well differ by their slopes' errors
)
SOFTNESS = 0.0, 1e-6, 1e-3, 1.0  # tried in turn while the constraints conflict
CHANGES = 5  # of the active set, for each row: more are a cycle


class Program(NamedTuple):
    """Each level + row · step is to be at most 0, and if possible at most −margin."""

    rows: Floats
    levels: Floats
    margins: Floats
    lower: Floats  # bounds on the step; both are empty if there are none
    upper: Floats
    inverse: Callable[[Floats], Floats]  # of the Hessian
    units: Floats  # about the roots of its diagonal


class Solution(NamedTuple):
    step: Floats
    multipliers: Floats  # of the rows
    force: Floats  # with which rows and bounds oppose the gradient
    softness: float  # each row gave way by this much, times its multiplier in its own unit


def solve(program: Program, gradient: Floats) -> Solution | None:
    """Rows that conflict are met by least squares. The bounds always hold."""
    found = (_Dual(program, gradient, softness).run() for softness in SOFTNESS)
    return next(filter(None, found), None)


class _Dual:
    """The bounds are further rows, after the program's: first the upper and then the lower."""

    def __init__(self, program: Program, gradient: Floats, softness: float) -> None:
        self._program, self._softness = program, softness
        self._step, n = -program.inverse(gradient), len(gradient)
        boxed = len(program.lower)
        self._margins = np.concatenate([program.margins, np.zeros(2 * boxed)])
        self._levels = np.concatenate([program.levels, -program.upper, program.lower])
        self._levels += self._margins
        self._lengths = np.concatenate(
            [norms(program.rows * program.units), *[program.units[:boxed]] * 2]
        )
        self._is_open = self._lengths > 0
        # Of the active rows, each scaled to length 1 in the metric:
        self._active: list[int] = []
        self._normals, self._moves = np.empty((0, n)), np.empty((0, n))
        self._sizes, self._pushes = np.empty(0), np.empty(0)
        self._inverse_gram = np.empty((0, 0))

    def run(self) -> Solution | None:
        rows, sizes = self._program.rows, np.abs(self._program.rows)
        for _ in range(CHANGES * len(self._levels)):
            x = self._step[: len(self._program.lower)]
            rises = np.concatenate([times(rows, self._step), x, -x])
            terms = np.concatenate([times(sizes, np.abs(self._step)), np.abs(x), np.abs(x)])
            excess = self._levels + rises - ROUNDING * terms
            distances = np.where(self._is_open, excess / self._lengths, 0.0)
            if not distances.max() > 0:
                return self._solution()
            if not self._take_in(int(distances.argmax())):
                break
        return None

    def _solution(self) -> Solution | None:
        multipliers = np.zeros(len(self._levels))
        multipliers[self._active] = self._pushes / self._sizes
        if not self._softness:  # the many updates have left rounding in the active rows
            excess = self._levels[self._active] / self._sizes + times(self._normals, self._step)
            self._step -= times(self._moves.T, times(self._inverse_gram, excess))
        force, general = (
            times(self._normals.T, self._pushes),
            multipliers[: len(self._program.rows)],
        )
        is_finite = np.isfinite(self._step).all() and np.isfinite(general).all()
        return Solution(self._step, general, force, self._softness) if is_finite else None

    def _row(self, index: int) -> Floats:
        rows = self._program.rows
        if index < len(rows):
            return np.array(rows[index])
        side, variable = divmod(index - len(rows), len(self._step))
        row = np.zeros(len(self._step))
        row[variable] = -1.0 if side else 1.0
        return row

    def _take_in(self, index: int) -> bool:
        """Push on this row until it holds, and drop those that no longer push. False if in vain."""
        normal, push = self._row(index), 0.0
        move = self._program.inverse(normal)
        size = math.sqrt(max(kernels.dot(normal, move), 0.0))
        self._is_open[index] = False
        if not 0 < size < math.inf:
            return True
        normal, move, level = normal / size, move / size, self._levels.item(index) / size
        soft = self._softness * (index < len(self._program.rows))
        while True:
            shares, rest = self._split(move)
            rate = kernels.dot(normal, rest) + soft
            excess = level + kernels.dot(normal, self._step) - soft * push
            if rate < DEPENDENT and not push and excess < self._leeway(index, size, shares):
                return True
            limits = np.append(
                np.where(shares > DEPENDENT, self._pushes / shares, math.inf), math.inf
            )
            limits[-1] = max(excess, 0.0) / rate if rate >= DEPENDENT else math.inf
            first = len(limits) - 1 - int(limits[::-1].argmin())
            if not (length := limits.item(first)) < math.inf:
                return False
            self._step -= length * rest
            self._pushes, push = np.maximum(self._pushes - length * shares, 0.0), push + length
            if first == len(shares):
                break
            self._drop(first)
        edge = np.append(-shares, 1.0)
        self._inverse_gram = np.pad(self._inverse_gram, (0, 1)) + edge[:, None] * (edge / rate)
        self._normals, self._moves = (
            np.vstack([self._normals, normal]),
            np.vstack([self._moves, move]),
        )
        self._sizes, self._pushes = np.append(self._sizes, size), np.append(self._pushes, push)
        self._active.append(index)
        return True

    def _split(self, move: Floats) -> tuple[Floats, Floats]:
        """Into shares of the active rows' moves, and a rest that leaves those rows as they are."""
        shares, rest, columns = np.zeros(len(self._active)), move, self._moves.T.copy()
        soft = self._softness * (np.array(self._active) < len(self._program.rows))
        for _ in range(2):  # the second pass mends the rounding of the inverse
            shares += times(self._inverse_gram, times(self._normals, rest) - soft * shares)
            rest = move - times(columns, shares)
        return shares, rest

    def _leeway(self, index: int, size: float, shares: Floats) -> float:
        """The excess of a row that the active ones imply, up to which it is no conflict."""
        rows = [*self._active, index]
        allowed = 2 * self._margins[rows] + REDUNDANT * np.abs(self._levels[rows])
        weights = np.append(np.abs(shares) / self._sizes, 1 / size)
        return kernels.dot(allowed, weights)

    def _drop(self, place: int) -> None:
        column, keep = self._inverse_gram[place], np.arange(len(self._active)) != place
        reduced = self._inverse_gram - column[:, None] * (column / column[place])
        self._inverse_gram = reduced[keep][:, keep]
        self._normals, self._moves = self._normals[keep], self._moves[keep]
        self._sizes, self._pushes = self._sizes[keep], self._pushes[keep]
        self._is_open[self._active.pop(place)] = True
