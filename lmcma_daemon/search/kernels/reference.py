"""The kernels in NumPy: their definition, the oracle for the C ones, and the fallback.

Every sum has one fixed order, and every product is rounded before it is added. A generation is
three arrays with one row per mirrored pair: `words` (the signs z, then the draw for m*), `depths`
(m*), and `coefs` (the weight of each row of P in Az, oldest first; the weight of z comes last).
`slots` lists the rows of P, oldest first. `threads` matters to the C kernels alone.

All arithmetic is in doubles. P, V, the evolution path and the points may be stored as float32:
they are read through `wide`, and written through `store`.
"""

import math
from collections.abc import Iterator

import numpy as np

from lmcma_daemon.aliases import Floats, Ints, Words

LANES = 32
SEGMENT = 4096
_SHIFTS = np.arange(64, dtype=np.uint64)[:, None]
LARGEST_SINGLE = float(np.finfo(np.float32).max)
_SIGN, _ONE = np.uint64(1 << 63), np.float64(1).view(np.uint64)


def blocks(n: int) -> Iterator[slice]:
    """Whole segments, few enough that temporaries stay in cache and out of the memory plan."""
    return (slice(at, min(at + 4 * SEGMENT, n)) for at in range(0, n, 4 * SEGMENT))


def wide(x: Floats) -> Floats:
    return x.astype(np.float64, copy=False)


def store(out: Floats, x: Floats) -> None:
    """out = x, rounded to the nearest number of its type. No float32 becomes infinite."""
    out[...] = x if out.itemsize == 8 else np.clip(x, -LARGEST_SINGLE, LARGEST_SINGLE)


def signs(words: Words, columns: slice) -> Floats:
    """Eight words give 512 signs: column 8j + l is -1 if word l has its j-th highest bit set."""
    groups = words[columns.start // 64 : -(-columns.stop // 512) * 8].reshape(-1, 1, 8)
    z: Floats = ((groups << _SHIFTS) & _SIGN | _ONE).view(np.float64).ravel()
    return z[: columns.stop - columns.start]


def _add(total: float, terms: Floats) -> float:
    """Add each segment to the total: its columns go to 32 lanes in turn, which fold by halves."""
    for at in range(0, len(terms), SEGMENT):
        segment = terms[at : at + SEGMENT]
        table = np.zeros((1 + -(-len(segment) // LANES), LANES))
        table.ravel()[LANES : LANES + len(segment)] = segment
        lanes = table.sum(axis=0)  # row after row: NumPy sums pairwise only along the last axis
        for half in (16, 8, 4, 2, 1):
            lanes = lanes[:half] + lanes[half:]
        total += float(lanes[0])
    return total


def _weighted(
    columns: slice, words: Words, of_signs: Floats, P: Floats, slots: Ints, of_rows: Floats
) -> Floats:
    total = np.zeros(columns.stop - columns.start)
    for z, weight in zip(words, of_signs, strict=True):
        total += weight * signs(z, columns)
    for slot, weight in zip(slots, of_rows, strict=True):
        total += weight * wide(P[slot, columns])
    return total


def dot(x: Floats, y: Floats) -> float:
    total = 0.0
    for columns in blocks(len(x)):
        total = _add(total, wide(x[columns]) * y[columns])
    return total


def blend(a: float, x: Floats, b: float, y: Floats) -> None:
    """x = a x + b y"""
    for columns in blocks(len(x)):
        store(x[columns], a * wide(x[columns]) + b * wide(y[columns]))


def dots(P: Floats, slots: Ints, x: Floats, out: Floats, threads: int) -> None:
    out[:] = [dot(P[slot], x) for slot in slots]


def project(
    words: Words,
    depths: Ints,
    coefs: Floats,
    pairs: int,
    limits: Words,
    V: Floats,
    b: Floats,
    a: float,
    n: int,
    threads: int,
) -> None:
    """SelectSubset, and the loop of Az unrolled into one weight per row: fill depths and coefs.

    The arrays may hold several generations of `pairs` pairs each.
    """
    coefs[:] = 0
    for k, z in enumerate(words):
        draw = z[-1] >> np.uint64(11)
        depths[k] = np.searchsorted(limits[min(k % pairs, 1), : len(b)], draw, side="right")
        rows = range(len(b) - 1, len(b) - 1 - depths[k], -1)
        for columns in blocks(n):
            block = signs(z, columns)
            for t in rows:
                coefs[k, t] = _add(coefs[k, t], V[t, columns] * block)
        power = 1.0
        for t in rows:
            coefs[k, t] *= power * b[t]
            power *= a
        coefs[k, -1] = power


def sample(
    words: Words,
    depths: Ints,
    coefs: Floats,
    P: Floats,
    slots: Ints,
    mean: Floats,
    scales: Floats | None,
    sigma: float,
    first: int,
    out: Floats,
    threads: int,
) -> None:
    """Candidates `first` and on, one per row of `out`: mean + σ Az, and its mirror."""
    for k in range(first // 2, (first + len(out) + 1) // 2):
        rows = slice(len(slots) - depths[k], len(slots))
        for columns in blocks(len(mean)):
            y = _weighted(columns, words[k : k + 1], coefs[k, -1:], P, slots[rows], coefs[k, rows])
            move = sigma * (y if scales is None else y * scales[columns])
            for row, side in ((2 * k - first, np.add), (2 * k + 1 - first, np.subtract)):
                if 0 <= row < len(out):
                    store(out[row, columns], side(mean[columns], move))


def rank(
    costs: Floats, previous: Floats, weights: Floats, net: Floats
) -> tuple[int, int, float, float, float]:
    """Give each pair its net weight, and replace `previous` by the sorted costs.

    Tied candidates share their weights. Returns the success rule's sum of rank differences, the
    best index, and the best, median and worst cost.
    """
    count = len(costs)
    order = np.argsort(costs, kind="stable")
    ranked = costs[order]
    own = np.zeros(2 * len(net))
    starts = [0, *(np.flatnonzero(ranked[1:] != ranked[:-1]) + 1)]
    for start, stop in zip(starts, [*starts[1:], count], strict=True):
        own[order[start:stop]] = np.cumsum(weights[start:stop])[-1] / (stop - start)
    net[:] = own[::2] - own[1::2]
    wins = count - np.searchsorted(previous, costs, side="right")
    losses = np.searchsorted(previous, costs, side="left")
    previous[:] = ranked
    best, median, worst = ranked[[0, count // 2, -1]].tolist()
    return int((wins - losses).sum()), int(order[0]), best, median, worst


def recombine(
    words: Words,
    depths: Ints,
    coefs: Floats,
    P: Floats,
    slots: Ints,
    mean: Floats,
    scales: Floats | None,
    sigma: float,
    net: Floats,
    path: Floats,
    decay: float,
    gain: float,
    threads: int,
) -> float:
    """With y = Σ net_k Az_k: mean += σ y, and path = decay path + gain y. Returns ‖y‖²."""
    weights = np.zeros(len(slots))
    for k, weight in enumerate(net):
        weights += weight * coefs[k, : len(slots)]
    rows = slice(len(slots) - depths.max(), None)
    norm = 0.0
    for columns in blocks(len(mean)):
        y = _weighted(columns, words, net * coefs[:, -1], P, slots[rows], weights[rows])
        norm = _add(norm, y * y)
        blend(decay, path[columns], gain, y)
        mean[columns] += sigma * (y if scales is None else y * scales[columns])
    return norm


def cumulate(
    words: Words, net: Floats, path: Floats, decay: float, gain: float, threads: int
) -> float:
    """path = decay path + gain Σ net_k z_k. Returns ‖path‖²."""
    for columns in blocks(len(path)):
        z = _weighted(columns, words, net, net[:0], np.empty(0, np.int64), net[:0])
        path[columns] = decay * path[columns] + gain * z
    return dot(path, path)


def observe(
    words: Words, net: Floats, path: Floats, swing: Floats, gain: float, c: float, rate: float
) -> None:
    """Add z = gain Σ net_k z_k to its path at rate c, and its variance about that to `swing`."""
    for columns in blocks(len(path)):
        z = gain * _weighted(columns, words, net, net[:0], np.empty(0, np.int64), net[:0])
        square = z * (z - math.sqrt(c / (2 - c)) * path[columns])
        swing[columns] += rate * (square - 1 - swing[columns])
        path[columns] = (1 - c) * path[columns] + math.sqrt(c * (2 - c)) * z


def _eliminate(x: Floats, U: Floats, W: Floats, d: Floats, c: float) -> None:
    for j, weight in enumerate(d):
        blend(c, x, -(weight * dot(W[j, : len(x)], x)), U[j])


def ainvz(x: Floats, V: Floats, d: Floats, c: float) -> None:
    """The paper's Ainvz in place, over the first len(d) rows of V."""
    _eliminate(x, V, V, d, c)


def factor(G: Floats, count: int, c_1: float, limit: float, L: Floats, norms: Floats) -> int:
    """Ainvz on coordinates: with G = PPᵀ, find the triangular L of V = LP, and each ‖v‖².

    Returns how many leading rows to trust. It stops at the first v whose terms cancel to less
    than 1/√limit of their size.
    """
    a, q = math.sqrt(1 - c_1), c_1 / (1 - c_1)
    W, d = np.zeros((count, count)), np.zeros(count)  # W = LG = VPᵀ
    for k in range(count):
        L[k] = 0
        L[k, k] = 1
        _eliminate(L[k, : k + 1], L, W, d[:k], 1 / a)
        size = 0.0
        for t in range(k + 1):
            W[k] += L[k, t] * G[t, :count]
            size += abs(L[k, t]) * math.sqrt(G[t, t])
        norm = dot(W[k, : k + 1], L[k, : k + 1])
        if not size * size <= limit * norm:
            return k
        norms[k] = norm
        root = math.sqrt(1 + q * norm)
        d[k] = q / (a * root * (root + 1))
    return count


def mix(
    L: Floats, m: int, P: Floats, n: int, slots: Ints, first: int, V: Floats, threads: int
) -> None:
    """V = LP, in the rows from `first` to len(slots)."""
    no_signs = np.empty((0, 0), np.uint64), np.empty(0)
    for columns in blocks(n):
        for k in range(first, len(slots)):
            store(V[k, columns], _weighted(columns, *no_signs, P, slots[: k + 1], L[k, : k + 1]))


def part(vector: Floats, columns: slice) -> Floats:
    """Columns of a vector that may be one number for all variables."""
    return vector if len(vector) == 1 else vector[columns]


def margins(lower: Floats, upper: Floats, scales: Floats, reach: float) -> Floats:
    return np.minimum(reach * scales, (upper - lower) / 8)


def fold(x: Floats, lower: Floats, upper: Floats, scales: Floats, reach: float) -> None:
    """Into the box, in place: the identity inside, a parabola near a side, mirrored beyond."""
    for columns in blocks(len(x)):
        y, low, high = wide(x[columns]), part(lower, columns), part(upper, columns)
        with np.errstate(all="ignore"):  # branches that are not taken meet infinite bounds
            margin = margins(low, high, part(scales, columns), reach)
            left, right = low - margin, high + margin
            period = 2 * (right - left)
            t = np.where(y > right, right - np.fmod(y - right, period), y)
            t = np.where(y < left, left + np.fmod(left - y, period), t)
            t = np.where(t > right, right - (t - right), t)
            t = np.where(t < left, left + (left - t), t)
            bent = np.where(t > high - margin, high - (right - t) * ((right - t) / (4 * margin)), t)
            bent = np.where(t < low + margin, low + (t - left) * ((t - left) / (4 * margin)), bent)
        bent = np.where(margin > 0, bent, y)
        bent = np.where(bent < low, low, np.where(bent > high, high, bent))
        store_within(x[columns], bent, low, high)


def store_within(out: Floats, x: Floats, lower: Floats, upper: Floats) -> None:
    """`store` for numbers in the box. If the nearest float32 is outside, the next one is tried."""
    store(out, x)
    if out.itemsize == 4 and (outside := (wide(out) < lower) | (wide(out) > upper)).any():
        inwards = np.where(wide(out) < lower, LARGEST_SINGLE, -LARGEST_SINGLE).astype(np.float32)
        with np.errstate(under="ignore"):
            other = wide(np.nextafter(out, inwards))
        out[:] = np.where(outside & (lower <= other) & (other <= upper), other, out)
