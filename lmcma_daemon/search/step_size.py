"""How σ follows the search under noise or roughness, as the logarithm of its factor."""

import math

import numpy as np

from lmcma_daemon.aliases import Floats, Words

from .kernels import kernels

# The likeness is that of candidates and their mirrors, from -1 to 1.
SMOOTHING = 0.1  # of the likeness
ALIKE, FALL = 0.55, 0.2  # the likeness from which σ falls at first, and how fast
STRAIGHT, RISE = 2.0, 0.05  # the path's excess, in standard deviations, from which σ rises
UNRELATED, DRIFT = 0.2, 0.003  # the likeness within which noise prevails, and σ drifts up
FASTEST = 0.5  # the path's learning rate: near 1 it would forget the step to compare with


def learning_rate(n: int, mu_w: float) -> float:
    return math.sqrt(mu_w) / (math.sqrt(n) + math.sqrt(mu_w))


def cumulation(
    path: Floats, words: Words, net: Floats, length: float, c: float, threads: int
) -> float:
    """Compare the path of the selected signs with a random walk's. Noise leaves that unbiased."""
    if length == 0:
        return 0.0
    gain = math.sqrt(c * (2 - c)) / length
    norm = kernels.cumulate(words, net, path, 1 - c, gain, threads)
    return c / (1 + c) * (math.sqrt(norm / len(path)) - 1)


def likeness(costs: Floats) -> float:
    """The correlation of the ranks of candidates and their mirrors."""
    costs = costs[: len(costs) // 2 * 2]
    count, ranked = len(costs), np.sort(costs)
    ranks = np.searchsorted(ranked, costs) + np.searchsorted(ranked, costs, "right") - count
    centred = ranks.astype(np.float64)
    gaps = centred[::2] - centred[1::2]
    spread = kernels.dot(centred, centred)
    return 1 - kernels.dot(gaps, gaps) / spread * (count - 1) / count if spread else 0.0


def smoothed_likeness(before: float, costs: Floats) -> float:
    return before + SMOOTHING * (likeness(costs) - before)


def correction(alike: float, path: Floats, early: bool, lost_ground: bool) -> float:
    """Move a σ that is far off, which cumulation needs thousands of generations for.

    A slope ranks a candidate and its mirror apart, curvature ranks them alike, and noise does
    neither. Overshooting in a few stiff variables looks like a slope too, so σ rises only along
    a straight path, and never after `lost_ground`: every value is worse than an earlier median.
    """
    if alike > ALIKE and early:
        return FALL * (ALIKE - alike)
    if lost_ground:
        return 0.0
    if abs(alike) < UNRELATED:
        return DRIFT
    n = len(path)
    straight = kernels.dot(path, path) > n + STRAIGHT * math.sqrt(2 * n)
    return RISE * max(0.0, -alike) if straight else 0.0
