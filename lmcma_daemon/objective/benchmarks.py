"""The test functions of Loshchilov's paper, and Rastrigin's.

Sums run over blocks in a fixed order and never through BLAS, so a value does not depend on the
thread count. They are in doubles, also for a float32 point. Only `different_powers` and
`rastrigin` use functions that differ between CPUs.
"""

import math
from collections.abc import Callable
from decimal import Context, Decimal

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.errors import InputError

from .rotation import rotation, rotation_bytes

# The sum of the terms of one block, given the block and the index of its first variable.
Part = Callable[[Floats, int], float]

# No longer than NumPy's own buffer: each version then adds up a block in the same order.
BLOCK = 8192
_sum = np.add.reduce


def _sphere(n: int) -> Part:
    return lambda x, start: _sum(x * x)


def _powers_of_ten(step: int, count: int, n: int) -> list[float]:
    """10^(6i/(n - 1)) for i = 0, step, 2·step…, in decimal because `pow` differs between CPUs."""
    exact = Context(prec=40)
    ratio = exact.power(10, exact.divide(6 * step, max(n - 1, step)))
    power, powers = Decimal(1), []
    for _ in range(count):
        powers.append(float(power))
        power = exact.multiply(power, ratio)
    return powers


def _ellipsoid(n: int) -> Part:
    within = np.array(_powers_of_ten(1, min(n, BLOCK), n))
    between = _powers_of_ten(BLOCK, -(-n // BLOCK), n)

    def part(x: Floats, start: int) -> float:
        terms = x * x
        terms *= within[: len(x)]
        return between[start // BLOCK] * float(_sum(terms))

    return part


def _first_apart(first: float, others: float) -> Part:
    def part(x: Floats, start: int) -> float:
        squares = x * x
        if start:
            return others * float(_sum(squares))
        return first * float(squares[0]) + others * float(_sum(squares[1:]))

    return part


def _different_powers(n: int) -> Part:
    slope = 4 / max(n - 1, 1)
    exponents = 2 + slope * np.arange(min(n, BLOCK))

    def part(x: Floats, start: int) -> float:
        terms = np.abs(x)
        terms **= exponents[: len(x)] + slope * start if start else exponents
        return float(_sum(terms))

    return part


def _rosenbrock(n: int) -> Part:
    def part(x: Floats, start: int) -> float:
        head = x[:-1]
        valley = head * head
        valley -= x[1:]
        valley *= valley
        slope = head - 1.0
        slope *= slope
        return 100.0 * float(_sum(valley)) + float(_sum(slope))

    return part


def _nesterov(n: int) -> Part:
    def part(x: Floats, start: int) -> float:
        terms = np.abs(x[:-1])
        terms *= -2.0
        terms += x[1:]
        terms += 1.0
        total = float(_sum(np.abs(terms, out=terms)))
        return total if start else total + abs(float(x[0]) - 1.0) / 4

    return part


def _rastrigin(n: int) -> Part:
    def part(x: Floats, start: int) -> float:
        # 10 - 10·cos(2πx) as 20·sin²(πx), which does not cancel near the optimum.
        waves = np.sin(math.pi * x)
        waves *= waves
        return float(_sum(x * x)) + 20.0 * float(_sum(waves))

    return part


_PARTS: dict[str, Callable[[int], Part]] = {
    "sphere": _sphere,
    "ellipsoid": _ellipsoid,
    "rosenbrock": _rosenbrock,
    "discus": lambda n: _first_apart(1e6, 1.0),
    "cigar": lambda n: _first_apart(1.0, 1e6),
    "different_powers": _different_powers,
    "nesterov": _nesterov,
    "rastrigin": _rastrigin,
}


def benchmark(name: str, dimension: int, rotated: bool = False) -> Callable[[Floats], float]:
    """The named function of `dimension` variables. It leaves x alone, and overflows to inf."""
    part = _PARTS[name](dimension)
    rotate = rotation(dimension) if rotated else None
    # A term that couples neighbours needs the first variable of the next block too.
    width = BLOCK + (name in ("rosenbrock", "nesterov"))

    @np.errstate(all="ignore")
    def function(x: Floats) -> float:
        if len(x) != dimension:
            raise InputError(f"This {name} takes {dimension} variables, and x has {len(x)}.")
        y = rotate(x) if rotate else x
        if dimension <= BLOCK:
            total = float(part(np.asarray(y, np.float64), 0))
        else:
            total = 0.0
            for start in range(0, dimension, BLOCK):
                total += float(part(np.asarray(y[start : start + width], np.float64), start))
        if total != total and not np.isnan(x.max()):  # inf - inf on the way
            return math.inf
        return total

    return function


def benchmark_bytes(name: str, dimension: int, rotated: bool = False) -> int:
    """The most memory that `benchmark` and a call of its result take, without x."""
    blocks = 8 * 8 * min(dimension, BLOCK) + 32 * (dimension // BLOCK) + 2**16
    return blocks + (rotation_bytes(dimension) if rotated else 0)
