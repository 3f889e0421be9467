"""Constrained problems. Each gives a value and constraints, which are met at 0 or below."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import solveh_banded
from sklearn.datasets import load_breast_cancer

from benchmarks.paper.meter import Vector

N = 500


class Problem(NamedTuple):
    function: Callable[[Vector], tuple[float, Vector]]
    x0: Vector
    sigma0: float | None = None
    optimum: float | None = None  # None: the best that any entrant finds
    lower: float = -math.inf
    upper: float = math.inf
    equalities: int = 0  # the last so many constraints must be 0


# `auto` was developed on these.


def volume() -> Problem:
    return Problem(lambda x: ((x - 1) @ (x - 1), [x.mean() - 0.3]), np.zeros(N), 0.5, 0.49 * N)


def five_planes() -> Problem:
    rng = np.random.default_rng(0)
    normals = rng.normal(size=(5, N))
    optimum = 1e4 * np.linalg.solve(normals @ normals.T, np.ones(5)).sum()
    return Problem(lambda x: (x @ x, normals @ x + 100), rng.uniform(-5, 5, N), 3.0, optimum)


def cantilever() -> Problem:
    """The lightest beam with a given deflection. The variables are its heights' logarithms."""
    loads = np.diff(np.arange(N + 1.0) ** 3) / N**3

    def function(x: Vector) -> tuple[float, Vector]:
        return np.exp(x).mean(), [loads @ np.exp(-3 * x) - 1]

    return Problem(function, np.full(N, 0.5), 0.2, (loads**0.25).sum() ** (4 / 3) / N)


def ball() -> Problem:
    w = np.logspace(0, 1, N)
    optimum = -np.linalg.norm(w) * N**0.5
    return Problem(lambda x: (w @ x, [x @ x / N - 1]), np.zeros(N), 0.3, optimum)


def fifty(n: int = N) -> Problem:
    """A quadratic under 50 curved constraints of very different sizes, of which 20 are active."""
    rng = np.random.default_rng(1)
    sizes, at, w = np.exp(2 * rng.normal(size=50)), rng.normal(size=n), np.logspace(0, 1, n)
    normals, bends = rng.normal(size=(50, n)), rng.uniform(size=(50, n)) / 20**0.5
    slack = np.r_[np.zeros(20), rng.uniform(0.1, 2, 30)] * n**0.5
    pull = -rng.uniform(0.3, 1.3, 20) @ normals[:20]
    optimum = (pull * pull / w).sum() / 2  # so that the value is 0 without the constraints

    def function(x: Vector) -> tuple[float, Vector]:
        d = x - at
        return optimum + pull @ d + w @ (d * d) / 2, sizes * (normals @ d + bends @ (d * d) - slack)

    return Problem(function, np.zeros(n), 1.0, optimum)


def heat_sink(side: int = 32) -> Problem:
    """The mean temperature of a plate that is cooled at one spot, with at most 30% of material."""

    def function(x: Vector) -> tuple[float, Vector]:
        k, band = (1e-2 + x**3).reshape(side, side), np.zeros((side + 1, side, side))
        across, down = 2 / (1 / k[:, :-1] + 1 / k[:, 1:]), 2 / (1 / k[:-1] + 1 / k[1:])
        band[0, :, :-1] += across
        band[0, :, 1:] += across
        band[0, :-1] += down
        band[0, 1:] += down
        band[0, 0, 14:18] += 2 * k[0, 14:18]
        band[1, :, :-1], band[side, :-1] = -across, -down
        heat = np.full(len(x), 1 / len(x))
        return solveh_banded(band.reshape(side + 1, -1), heat, lower=True).mean(), [x.mean() - 0.3]

    return Problem(function, np.full(side * side, 0.29), 0.1, lower=0, upper=1)


# These came later. `truss` and `charges` led to one more rule: a descent has the first try.


def truss(bays: int = 8) -> Problem:
    """The bars of a braced cantilever: the least volume, within limits on stress and sag."""
    nodes = np.array([(i, j) for i in range(bays + 1) for j in (0, 1)], float)
    braces = (0, 2), (1, 3), (2, 3), (0, 3), (1, 2)
    bars = [(2 * i + a, 2 * i + b) for i in range(bays) for a, b in braces]
    lengths = np.array([np.linalg.norm(nodes[b] - nodes[a]) for a, b in bars])
    strains = np.zeros((len(bars), len(nodes), 2))
    for row, length, (a, b) in zip(strains, lengths, bars, strict=True):
        row[b] = (nodes[b] - nodes[a]) / length**2
        row[a] = -row[b]
    strains, load = strains[:, 2:].reshape(len(bars), -1), np.tile([0, -1.0, 0, 0], bays)

    def function(x: Vector) -> tuple[float, Vector]:
        moves = np.linalg.solve(strains.T * (x * lengths) @ strains, load)
        stress = strains @ moves
        return lengths @ x, np.r_[stress - 1, -stress - 1, -moves[-3] - 60]

    return Problem(function, np.full(len(bars), 10.0), lower=0.1, upper=100)


def portfolio(n: int = 100) -> Problem:
    """The highest return within a limit on the variance: fully invested, and nothing sold short."""
    rng = np.random.default_rng(2)
    factors, own = rng.normal(0.05, 0.08, (5, n)), rng.uniform(0.1, 0.4, n)
    returns = 0.02 + 0.2 * own * rng.uniform(size=n) + 0.1 * factors.sum(axis=0)

    def function(x: Vector) -> tuple[float, Vector]:
        variance = ((factors @ x) ** 2).sum() + ((own * x) ** 2).sum()
        return -returns @ x, [variance - 0.01, x.sum() - 1]

    return Problem(function, np.full(n, 1 / n), lower=0, upper=1, equalities=1)


def crane(steps: int = 60) -> Problem:
    """The gentlest forces that move a hanging load by 1 to rest, with a limit on its swing."""

    def function(x: Vector) -> tuple[float, Vector]:
        place = speed = angle = turn = 0.0
        angles, dt = [], 4 / steps
        for force in x.tolist():
            speed += dt * force
            turn -= dt * (9.81 * math.sin(angle) + force * math.cos(angle))
            place, angle = place + dt * speed, angle + dt * turn
            angles.append(angle)
        return dt * x @ x, np.r_[np.square(angles) - 0.035**2, place - 1, speed, angle, turn]

    return Problem(function, np.zeros(steps), equalities=4)


def charges(count: int = 12) -> Problem:
    """Thomson's problem: the least energy of charges on a sphere."""
    first, second = np.triu_indices(count, 1)

    def function(x: Vector) -> tuple[float, Vector]:
        points = x.reshape(count, 3)
        energy = (1 / np.linalg.norm(points[first] - points[second], axis=1)).sum()
        return energy, (points * points).sum(axis=1) - 1

    return Problem(function, np.random.default_rng(3).normal(size=3 * count), equalities=count)


def classifier() -> Problem:
    """The least loss on benign tumours, with limits on the malignant ones and the weights."""
    data, benign = load_breast_cancer(return_X_y=True)
    data = np.c_[(data - data.mean(axis=0)) / data.std(axis=0), np.ones(len(data))]

    def function(x: Vector) -> tuple[float, Vector]:
        losses = np.logaddexp(0, (1 - 2 * benign) * (data @ x))
        return losses[benign == 1].mean(), [losses[benign == 0].mean() - 0.03, x @ x - 16]

    return Problem(function, np.zeros(data.shape[1]))
