"""Exact gradients of the six smooth functions, for L-BFGS."""

from collections.abc import Callable

import numpy as np

from benchmarks.paper.meter import Vector
from lmcma_daemon.objective.rotation import rotation


def _rosenbrock(x: Vector) -> Vector:
    valley = x[:-1] ** 2 - x[1:]
    slope = np.append(400 * valley * x[:-1] + 2 * (x[:-1] - 1), 0.0)
    slope[1:] -= 200 * valley
    return slope


def gradient(name: str, n: int, rotated: bool) -> Callable[[Vector], Vector]:
    if rotated:
        plain = gradient(name, n, False)
        transposed = np.array([*map(rotation(n), np.eye(n))])
        return lambda x: transposed @ plain(x @ transposed)
    if name == "rosenbrock":
        return _rosenbrock
    place = np.linspace(0, 1, n)
    if name == "different_powers":
        return lambda x: (2 + 4 * place) * np.abs(x) ** (1 + 4 * place) * np.sign(x)
    decades = {"sphere": 0, "ellipsoid": place, "discus": place == 0, "cigar": place > 0}[name]
    weights = 2 * 1e6**decades
    return lambda x: weights * x
