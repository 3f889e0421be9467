"""The short programs that a user would otherwise write. Each returns its last mean."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]
Totals = dict[str, Any]
SEEDS = 2**31  # as the daemon's, so that the held-out episodes are held out here too


def ars(
    episode: Callable[[Vector, int, Totals], dict[str, Any]],
    x: Vector,
    budget: int,
    seed: int,
    *,
    step: float = 0.01,
    radius: float = 0.025,
    directions: int = 8,
    top: int = 4,
) -> tuple[Vector, Totals]:
    """Augmented Random Search, V2-t (Mania, Guy and Recht, 2018), which maximizes.

    The normaliser's sums change between iterations only. The two episodes of a pair begin alike.
    """
    rng = np.random.default_rng(seed)
    totals: Totals = {}
    for _ in range(-(-budget // (2 * directions))):  # an unfinished iteration is a gift
        draws = rng.normal(size=(directions, len(x)))
        starts = rng.integers(SEEDS, size=directions).tolist()
        results = [
            episode(x + sign * radius * draw, start, totals)
            for draw, start in zip(draws, starts, strict=True)
            for sign in (1, -1)
        ]
        returns = np.array([result.pop("value") for result in results]).reshape(-1, 2)
        totals = {key: totals.get(key, 0) + sum(r[key] for r in results) for key in results[0]}
        best = np.argsort(-returns.max(axis=1))[:top]
        if spread := returns[best].std():
            x = x + step / (top * spread) * (returns[best, 0] - returns[best, 1]) @ draws[best]
    return x, totals


def openai_es(
    loss: Callable[[Vector, int], float],
    x: Vector,
    budget: int,
    seed: int,
    *,
    rate: float = 0.01,
    radius: float = 0.02,
    pairs: int = 25,
    decay: float = 0.005,
) -> Vector:
    """Mirrored pairs, centred ranks, weight decay and Adam (Salimans and others, 2017).

    A generation shares its minibatch.
    """
    rng = np.random.default_rng(seed)
    first, second = np.zeros(len(x)), np.zeros(len(x))  # Adam's moments
    for t in range(1, 1 - (-budget // (2 * pairs))):
        draws, batch = rng.normal(size=(pairs, len(x))), int(rng.integers(SEEDS))
        losses = [loss(x + sign * radius * draw, batch) for draw in draws for sign in (1, -1)]
        ranks = np.argsort(np.argsort(losses)) / (2 * pairs - 1) - 0.5
        slope = (ranks[::2] - ranks[1::2]) @ draws / (2 * pairs) + decay * x
        first, second = 0.9 * first + 0.1 * slope, 0.999 * second + 0.001 * slope * slope
        x = x - rate * first / (1 - 0.9**t) / (np.sqrt(second / (1 - 0.999**t)) + 1e-8)
    return x
