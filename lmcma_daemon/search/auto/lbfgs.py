"""L-BFGS's memory: each step and the change of the gradient along it, as two rows.

The rows have length 1, so that their products neither overflow nor vanish. They take the place of
the directions in P, unless they are so short that more of them cost no memory to speak of.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.search.kernels import kernels
from lmcma_daemon.search.kernels.reference import blocks
from lmcma_daemon.search.parameters import Parameters, default_size

from .pool import Sizes
from .sampler import Sampler

MOST_PAIRS, SPARE = 64, 2**16  # more pairs gain little; numbers that any run has room for
WILD = 5.0  # a variance of the widths' binary exponents that is bad scaling, whatever else holds
UNEVEN = 10.0  # the same of slopes, which vary by about 3 from chance alone
RECENT = 4  # pairs, of which the flattest scales the first guess: BFGS soon mends one too long
LEAST_COSINE = 1e-14  # of a step and its change of the gradient: less is rounding
MARGIN = 2.0  # by which the diagonal must lower the stiffest curvature to be taken up


class Pair(NamedTuple):
    step: Floats
    change: Floats
    cosine: float
    ratio: float  # of their true lengths


class Pairs:
    """The newest pairs. The first guess at the inverse Hessian is plain, or the widths².

    They act on the `free` variables alone. Call `refresh` after a change of those.
    """

    @staticmethod
    def sizes(p: Parameters) -> Sizes:
        rows = 2 * min(MOST_PAIRS, SPARE // (2 * p.dimension))
        rows *= rows > p.m >= default_size(p.dimension)  # a lower m says that memory is short
        return {"rows": (rows, p.dimension), "lengths": (rows or p.m // 2 * 2,)}

    def __init__(self, sampler: Sampler, arrays: dict[str, Floats]) -> None:
        self._sampler, self._widths, self._free = sampler, arrays["widths"], arrays["free"]
        self._rows, self._lengths = arrays["rows"], arrays["lengths"]
        self._usable: list[Pair] | None = None

    def __len__(self) -> int:
        return int(np.count_nonzero(self._lengths)) // 2

    def clear(self) -> None:
        self._sampler.directions.clear()
        self._lengths[:], self._usable = 0, None

    def refresh(self) -> None:
        self._usable = None

    def _all(self) -> list[Pair]:
        """Those that show a curvature among the free variables."""
        if self._usable is None:
            rows, lengths, self._usable = list(self._rows), self._lengths.tolist(), []
            rows = rows or [self._sampler.rows.P[slot] for slot in self._sampler.directions.slots]
            for k in range(0, 2 * len(self), 2):
                if (cosine := _weighted(rows[k], rows[k + 1], self._free)) > LEAST_COSINE:
                    ratio = lengths[k] / lengths[k + 1]
                    self._usable.append(Pair(rows[k], rows[k + 1], cosine, ratio))
        return self._usable

    def add(self, direction: Floats, change: Floats, generation: int) -> None:
        """Store a pair, unless it shows no curvature. Both vectors are overwritten."""
        known, threads, count = self._sampler.directions, self._sampler.threads, 2 * len(self)
        sizes, self._usable = (normalize(direction), normalize(change)), None
        if not (min(sizes) > 0 and kernels.dot(direction, change) > LEAST_COSINE):
            return
        if is_full := count == len(self._lengths):
            self._lengths[:-2], self._rows[:-2] = self._lengths[2:], self._rows[2:]
            count -= 2
        self._lengths[count : count + 2] = sizes
        if len(self._rows):
            self._rows[count : count + 2] = direction, change
            return
        for row in (direction, change):
            if is_full:
                known.remove(0)
            known.append(row, generation, threads)
        known.compute_v(0, threads)  # unused here, but V always follows from P

    def aim(self, gradient: Floats, scaled: bool, out: Floats) -> None:
        """The two-loop recursion."""
        pairs, shares, holds = self._all(), [], not self._free.all()
        np.negative(gradient, out=out)
        out *= self._free
        for pair in reversed(pairs):
            shares.append(kernels.dot(pair.step, out) / pair.cosine)
            kernels.blend(1.0, out, -shares[-1], pair.change)
            if holds:
                out *= self._free
        for c in blocks(len(out)) if scaled else ():
            out[c] *= self._widths[c] * self._widths[c]
        if pairs:
            recent = pairs[-RECENT:]
            out *= max(one.cosine * one.ratio / self._square(one.change, scaled) for one in recent)
        elif not scaled:
            out /= self._mean_curvature()
        for pair in pairs:
            weight = shares.pop() * pair.ratio - kernels.dot(pair.change, out) / pair.cosine
            kernels.blend(1.0, out, weight, pair.step)
            if holds:
                out *= self._free

    def needs_scaling(self, scaled: bool) -> bool:
        """Whether the widths explain the curvature.

        Where a few stiff directions make up the diagonal, it would only spread the eigenvalues
        that were equal, which are free for L-BFGS. Then it does not lower the largest either.
        """
        mean_curvature, variance = self._mean_curvature(), _variance(self._free_widths())
        pairs = self._all()
        tops = np.array([1 / (pair.cosine * pair.ratio) for pair in pairs])
        squares = np.array([self._square(pair.change, True) for pair in pairs])
        plain, preconditioned = tops.max(initial=0.0), (tops * squares).max(initial=0.0)
        margin = 1.0 if scaled else MARGIN
        return bool(variance > WILD or plain > margin * mean_curvature * preconditioned)

    def _square(self, change: Floats, scaled: bool) -> float:
        total = 0.0
        for c in blocks(len(change)):
            y = change[c] * self._free[c] * (self._widths[c] if scaled else 1.0)
            total += kernels.dot(y, y)
        return total

    def _free_widths(self) -> Iterator[Floats]:
        return (self._widths[c][self._free[c] > 0] for c in blocks(len(self._widths)))

    def _mean_curvature(self) -> float:
        trace = math.fsum(kernels.dot(1 / w, 1 / w) for w in self._free_widths())
        return trace / max(int(np.count_nonzero(self._free)), 1)


def is_uneven(slopes: Floats) -> bool:
    """Whether their sizes differ so much that the variables may be badly scaled."""
    return _variance(np.abs(slopes[c][slopes[c] != 0]) for c in blocks(len(slopes))) > UNEVEN


def _variance(parts: Iterable[Floats]) -> float:
    """Of the numbers' binary exponents."""
    count = total = squares = 0
    for numbers in parts:
        exponents = np.frexp(numbers)[1].astype(np.int64)
        count, total = count + len(exponents), total + int(exponents.sum())
        squares += int(exponents @ exponents)
    return (count * squares - total * total) / max(count * count, 1)


def _weighted(x: Floats, y: Floats, weights: Floats) -> float:
    return math.fsum(kernels.dot(x[c], y[c] * weights[c]) for c in blocks(len(x)))


def longest(vector: Floats) -> float:
    """The largest size of any number, or NaN if one is NaN."""
    return float(np.maximum(vector.max(), -vector.min()))


def normalize(vector: Floats) -> float:
    """Bring the vector to length 1, and return the length that it had, or 0 if it has none."""
    largest = longest(vector)
    if not 0 < largest < math.inf:
        return 0.0
    vector /= largest
    size = math.sqrt(kernels.dot(vector, vector))
    vector /= size
    return largest * size
