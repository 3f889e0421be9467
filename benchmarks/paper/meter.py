"""Counts evaluations, stops and restarts from outside, so that all methods get the same rules."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]
Function = Callable[[Vector], float]


class Stop(Exception):
    """Raised through a method, from its objective, to end the present start."""


class Meter:
    """A start ends after `patience` evaluations that gained under 1e-12, or on inf or NaN."""

    def __init__(
        self,
        function: Function,
        budget: int,
        target: float,
        patience: int,
        gradient: Callable[[Vector], Vector] | None = None,
    ) -> None:
        self.function, self.gradient = function, gradient
        self.budget, self.target, self.patience = budget, target, patience
        self.evaluations, self.best, self.starts = 0, math.inf, 0
        self.trace: list[tuple[int, float]] = []  # the best value, every 3% more evaluations
        self.ends: list[tuple[int, float]] = []  # the count at each start's end, and its best value
        self._next_trace = 0.0
        self._to_beat, self._give_up = math.inf, patience
        self._best_of_start, self._may_give_up = math.inf, True

    def never_give_up(self) -> None:
        """For a method that restarts by itself: only the budget or the target will end it."""
        self._may_give_up = False

    def __call__(self, x: Vector) -> float:
        value = float(self.function(x))
        self.evaluations = count = self.evaluations + 1
        if value < self._to_beat:
            self._to_beat, self._give_up = value - 1e-12, count + self.patience
        if value < self._best_of_start:
            self._best_of_start, self.best = value, min(self.best, value)
        if count >= self._next_trace:
            self.trace.append((count, self.best))
            self._next_trace = 1.03 * count
        if count >= self.budget or value <= self.target:
            raise Stop
        if self._may_give_up and (count >= self._give_up or not value < math.inf):
            raise Stop
        return value

    def run(
        self, method: "Method", starts: Iterator[tuple[Vector, float, int]], restart: bool
    ) -> None:
        for x0, sigma0, seed in starts:
            self.starts += 1
            self._to_beat, self._give_up = math.inf, self.evaluations + self.patience
            self._best_of_start = math.inf
            with suppress(Stop), np.errstate(all="ignore"):
                method(self, x0, sigma0, seed)
            self.ends.append((self.evaluations, self._best_of_start))
            if not restart or self.evaluations >= self.budget or self.best <= self.target:
                break
        self.trace.append((self.evaluations, self.best))


Method = Callable[[Meter, Vector, float, int], None]


def starts(n: int, reach: float, sigma0: float, seed: int) -> Iterator[tuple[Vector, float, int]]:
    """Points uniform in ±reach, each with σ0 and a seed for the method."""
    rng = np.random.default_rng(seed)
    while True:
        yield rng.uniform(-reach, reach, n), sigma0, int(rng.integers(1, 2**31))
