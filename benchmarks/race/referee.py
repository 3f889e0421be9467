"""Holds a search to its budget, and notes how it stands on the way."""

import math
from collections.abc import Callable

from benchmarks.paper.meter import Stop, Vector
from benchmarks.race.problems import Problem

READINGS = 100  # evenly spaced over the budget


class Referee:
    """The objective that an entrant calls. The entrant keeps `mean` pointing at its mean."""

    def __init__(self, problem: Problem) -> None:
        self.mean: Callable[[], Vector] = lambda: problem.x0
        self.evaluations = 0
        self._problem, self._best = problem, math.inf
        self._readings: list[float] = []

    def __call__(self, x: Vector) -> float:
        value = (self._problem.noisy or self._problem.true)(x)
        self.evaluations, self._best = self.evaluations + 1, min(self._best, value)
        if self.evaluations * READINGS // self._problem.budget > len(self._readings):
            self._readings.append(self._standing())
            if len(self._readings) == READINGS:
                raise Stop
        return value

    def _standing(self) -> float:
        """The best value so far. Under noise that is luck, so the true value at the mean counts."""
        return self._problem.true(self.mean()) if self._problem.noisy else self._best

    def trace(self) -> list[float]:
        """All the readings. A search that has ended early stays where it is."""
        return self._readings + [self._standing()] * (READINGS - len(self._readings))
