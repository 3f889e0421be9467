"""L-BFGS's memory: each step and the change of the gradient along it, as two rows of P.

The rows have length 1, so that their products neither overflow nor vanish.
"""

import math
from typing import NamedTuple

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.migrations.search.precision import converted
from lmcma_daemon.search.kernels import kernels
from lmcma_daemon.search.kernels.reference import blocks

from .sampler import Sampler

WILD = 5.0  # a variance of the widths' binary exponents that is bad scaling, whatever else holds
MARGIN = 2.0  # by which the diagonal must lower the stiffest curvature to be taken up


class Pair(NamedTuple):
    step: Floats
    change: Floats
    cosine: float
    ratio: float  # of their true lengths


class Pairs:
    """The newest m/2 pairs. The first guess at the inverse Hessian is plain, or the widths²."""

    def __init__(self, sampler: Sampler, widths: Floats) -> None:
        self._sampler, self._state, self._widths = sampler, sampler.state, widths

    def _all(self) -> list[Pair]:
        s, P = self._state, self._sampler.rows.P
        return [
            Pair(
                P[s.slots[k]], P[s.slots[k + 1]], s.gram[k, k + 1], s.lengths[k] / s.lengths[k + 1]
            )
            for k in range(0, s.directions, 2)
        ]

    def add(self, direction: Floats, length: float, change: Floats) -> None:
        """Store a pair, unless it shows no curvature. Both vectors are overwritten."""
        s, known, threads = self._state, self._sampler.directions, self._sampler.threads
        sizes = normalize(direction), normalize(change)
        direction, change = (converted(x, self._sampler.p.dtype) for x in (direction, change))
        if not (min(sizes) > 0 and kernels.dot(direction, change) > 1e-14):
            return
        if s.directions + 2 > len(s.lengths):
            known.remove(0)
            known.remove(0)
            s.lengths[:-2] = s.lengths[2:]
        s.lengths[s.directions : s.directions + 2] = length * sizes[0], sizes[1]
        known.append(direction, s.generation, threads)
        known.append(change, s.generation, threads)
        known.compute_v(0, threads)  # unused here, but V always follows from P

    def aim(self, gradient: Floats, scaled: bool, out: Floats) -> None:
        """The two-loop recursion."""
        pairs, shares = self._all(), []
        np.negative(gradient, out=out)
        for pair in reversed(pairs):
            shares.append(kernels.dot(pair.step, out) / pair.cosine)
            kernels.blend(1.0, out, -shares[-1], pair.change)
        for c in blocks(len(out)) if scaled else ():
            out[c] *= self._widths[c] * self._widths[c]
        if pairs:
            newest = pairs[-1]
            out *= newest.cosine * newest.ratio / (self._square(newest.change) if scaled else 1.0)
        elif not scaled:
            out /= self._diagonal()[0]
        for pair in pairs:
            weight = shares.pop() * pair.ratio - kernels.dot(pair.change, out) / pair.cosine
            kernels.blend(1.0, out, weight, pair.step)

    def needs_scaling(self, scaled: bool) -> bool:
        """Whether the widths explain the curvature.

        Where a few stiff directions make up the diagonal, it would only spread the eigenvalues
        that were equal, which are free for L-BFGS. Then it does not lower the largest either.
        """
        mean_curvature, variance = self._diagonal()
        pairs = self._all()
        tops = np.array([1 / (pair.cosine * pair.ratio) for pair in pairs])
        squares = np.array([self._square(pair.change) for pair in pairs])
        plain, preconditioned = tops.max(initial=0.0), (tops * squares).max(initial=0.0)
        margin = 1.0 if scaled else MARGIN
        return bool(variance > WILD or plain > margin * mean_curvature * preconditioned)

    def _square(self, change: Floats) -> float:
        total = 0.0
        for c in blocks(len(change)):
            y = change[c] * self._widths[c]
            total += kernels.dot(y, y)
        return total

    def _diagonal(self) -> tuple[float, float]:
        """The mean curvature of the free variables, and the variance of their widths' exponents."""
        trace, count, total, squares = 0.0, 0, 0, 0
        for c in blocks(len(self._widths)):
            w = self._widths[c][self._widths[c] > 0]
            exponents = np.frexp(w)[1].astype(np.int64)
            trace, count = trace + kernels.dot(1 / w, 1 / w), count + len(w)
            total, squares = total + int(exponents.sum()), squares + int(exponents @ exponents)
        count = max(count, 1)
        return trace / count, (count * squares - total * total) / (count * count)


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
