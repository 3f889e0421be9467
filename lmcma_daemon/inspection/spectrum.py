"""The eigenvalues and leading axes of C = AAᵀ, from the stored directions alone.

A acts as a multiple of the identity outside the span of the directions. So with Pᵀ = QR, the
paper's recurrence can run on the columns of R, which have at most m entries each.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from lmcma_daemon.aliases import Floats, Ints

Slots = Sequence[int] | Ints
Axis = list[tuple[int, float]]

BLOCK_NUMBERS = 1 << 18  # of P, read at a time: 2 MiB


@dataclass(frozen=True, slots=True)
class Spectrum:
    """The eigenvalues of the learned covariance, and its leading axes."""

    eigenvalues: list[float]  # in the span of the directions, descending
    bulk: float  # the eigenvalue of every other axis
    bulk_count: int
    condition: float
    # Per leading unit eigenvector, its largest entries as (variable, weight); the first is > 0.
    leading: list[Axis]


def spectrum(
    P: Floats,
    slots: Slots,
    c_1: float,
    *,
    leading: int = 3,
    variables: int = 5,
    touched: Callable[[], None] | None = None,
) -> Spectrum:
    """The directions are P[slots], oldest first. P is read twice, with `touched` after each block.

    Rows that are zero, or depend on the others to within rounding, add no eigenvalue.
    """
    n, count = P.shape[1], len(slots)
    bulk = (1 - c_1) ** count
    R: Floats = np.zeros((0, count))
    for _, block in _blocks(P, slots, touched):
        R = np.asarray(np.linalg.qr(np.concatenate([R, block.T]), mode="r"))
    if not R.any():
        return Spectrum([], bulk, n, 1.0, [])

    coordinates, basis = _span(R, 1e-13 if P.itemsize == 8 else 1e-7)
    axes, lengths, _ = np.linalg.svd(_factor(coordinates, c_1))
    eigenvalues = (lengths * lengths).tolist()
    bulk_count = n - len(eigenvalues)
    present = eigenvalues + [bulk] * (bulk_count > 0)
    condition = max(present) / min(present) if min(present) else math.inf
    mixtures = (basis @ axes[:, :leading]).T
    largest = _largest_entries(mixtures, _blocks(P, slots, touched), variables)
    return Spectrum(eigenvalues, bulk, bulk_count, condition, largest)


def _blocks(
    P: Floats, slots: Slots, touched: Callable[[], None] | None
) -> Iterator[tuple[int, Floats]]:
    if not len(slots):
        return
    rows, width = np.asarray(slots), max(len(slots), BLOCK_NUMBERS // len(slots))
    for column in range(0, P.shape[1], width):
        yield column, P[rows, column : column + width].astype(np.float64, copy=False)
        if touched:
            touched()


def _span(R: Floats, rounding: float) -> tuple[Floats, Floats]:
    """The directions in an orthonormal basis of their span, and that basis as mixtures of them."""
    # At unit length, so that a short direction does not pass for the rounding of a long one.
    norms = np.linalg.norm(R, axis=0)
    norms[norms == 0] = 1
    left, sizes, right = np.linalg.svd(R / norms, full_matrices=False)
    keep = sizes > rounding * sizes[0]
    return left[:, keep].T @ R, right[keep].T / sizes[keep] / norms[:, None]


def _factor(coordinates: Floats, c_1: float) -> Floats:
    """A ← aA + b·pvᵀ with v = A⁻¹p for each column p, in forms that allow v = 0."""
    a, q = math.sqrt(1 - c_1), c_1 / (1 - c_1)
    A, inverse = np.eye(len(coordinates)), np.eye(len(coordinates))
    for p in coordinates.T:
        v = inverse @ p
        root = math.sqrt(1 + q * (v @ v))
        A = a * (A + np.outer(q / (root + 1) * p, v))
        inverse = (inverse - np.outer(q / (root * (root + 1)) * v, v @ inverse)) / a
    return A


def _largest_entries(
    mixtures: Floats, blocks: Iterator[tuple[int, Floats]], variables: int
) -> list[Axis]:
    found: list[Axis] = [[] for _ in mixtures]
    if not found or not variables:
        return found
    for column, block in blocks:
        for axis, weights in zip(found, mixtures @ block, strict=True):
            top = np.argpartition(-np.abs(weights), min(variables, len(weights)) - 1)[:variables]
            axis += [(column + int(i), float(weights[i])) for i in top]
            axis.sort(key=lambda entry: (-abs(entry[1]), entry[0]))
            del axis[variables:]
    return [[(i, w if axis[0][1] > 0 else -w) for i, w in axis] for axis in found]
