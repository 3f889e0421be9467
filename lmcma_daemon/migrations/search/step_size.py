"""How σ follows the search. Each rule returns the logarithm of the factor for σ, before d_σ."""

import math

import numpy as np

from lmcma_daemon.aliases import Floats, Words
from lmcma_daemon.search.kernels import kernels

from .parameters import Parameters
from .state import State

# For `noisy`. The likeness is that of candidates and their mirrors, from -1 to 1.
SMOOTHING = 0.1  # of the likeness
PROBING = 200  # the first generations, in which pairs differ in length
ALIKE, FALL = 0.55, 0.2  # the likeness from which σ falls then, and how fast
STRAIGHT, RISE = 2.0, 0.05  # the path's excess, in standard deviations, from which σ rises
UNRELATED, DRIFT = 0.2, 0.003  # the likeness within which noise prevails, and σ drifts up


def success_rule(p: Parameters, s: State, rank_gain: int, population: int) -> float:
    """The paper's Population Success Rule. The first generation has none to compare with."""
    if not s.has_previous:
        return 0.0
    z_psr = rank_gain / (population * population) - p.z_star
    s.success = (1 - p.c_sigma) * s.success + p.c_sigma * z_psr
    return s.success


def learning_rate(n: int, mu_w: float) -> float:
    return math.sqrt(mu_w) / (math.sqrt(n) + math.sqrt(mu_w))


def cumulation(s: State, words: Words, net: Floats, length: float, c: float, threads: int) -> float:
    """Compare the path of the selected signs with a random walk's. Noise leaves that unbiased."""
    if length == 0:
        return 0.0
    gain = math.sqrt(c * (2 - c)) / length
    norm = kernels.cumulate(words, net, s.sigma_path, 1 - c, gain, threads)
    return c / (1 + c) * (math.sqrt(norm / len(s.sigma_path)) - 1)


def probing(s: State) -> bool:
    """Only at the start: pairs of unequal length blur the selection that the directions need."""
    return s.generation - s.restarted_at < PROBING


def radii(pairs: int, mu_w: float) -> Floats:
    """From short pairs to long ones. Sign vectors all have one length, which hides curvature.

    The best σ grows with μ_w, and the curvature with it, so less of a difference is needed then.
    """
    difference = min(0.4, 2 / mu_w)
    return np.sqrt(1 + difference * ((2 * np.arange(pairs) + 1) / pairs - 1))


def likeness(costs: Floats) -> float:
    """The correlation of the ranks of candidates and their mirrors."""
    costs = costs[: len(costs) // 2 * 2]
    count, ranked = len(costs), np.sort(costs)
    ranks = np.searchsorted(ranked, costs) + np.searchsorted(ranked, costs, "right") - count
    centred = ranks.astype(np.float64)
    gaps = centred[::2] - centred[1::2]
    spread = kernels.dot(centred, centred)
    return 1 - kernels.dot(gaps, gaps) / spread * (count - 1) / count if spread else 0.0


def correction(s: State, costs: Floats, best: float, early: bool) -> float:
    """Move a σ that is far off, which cumulation needs thousands of generations for.

    A slope ranks a candidate and its mirror apart, curvature ranks them alike, and noise does
    neither. Overshooting in a few stiff variables looks like a slope too, so σ rises only along
    a straight path, and never while every value is worse than an earlier median.
    """
    s.success += SMOOTHING * (likeness(costs) - s.success)
    if s.success > ALIKE and early:
        return FALL * (ALIKE - s.success)
    if best > s.lowest_median:
        return 0.0
    if abs(s.success) < UNRELATED:
        return DRIFT
    n = len(s.sigma_path)
    straight = kernels.dot(s.sigma_path, s.sigma_path) > n + STRAIGHT * math.sqrt(2 * n)
    return RISE * max(0.0, -s.success) if straight else 0.0
