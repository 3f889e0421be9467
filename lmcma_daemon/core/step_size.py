"""How σ follows the search. Each rule returns the logarithm of the factor for σ, before d_σ."""

import math

import numpy as np

from .kernels import kernels
from .kernels.reference import Floats, Words
from .parameters import Parameters
from .state import State

# `noisy` leaves σ to cumulation while the likeness of mirrored candidates is between these.
LIKENESS_LOW, LIKENESS_HIGH = -0.05, 0.55
RISE, FALL, SMOOTHING = 0.1, 0.2, 0.1


def success_rule(p: Parameters, s: State, rank_gain: int, population: int) -> float:
    """The paper's Population Success Rule. The first generation has none to compare with."""
    if not s.has_previous:
        return 0.0
    z_psr = rank_gain / (population * population) - p.z_star
    s.success = (1 - p.c_sigma) * s.success + p.c_sigma * z_psr
    return s.success


def cumulation(
    p: Parameters, s: State, words: Words, net: Floats, mu_w: float, threads: int
) -> float:
    """Compare the path of the selected signs with a random walk's. Noise leaves that unbiased."""
    length = math.sqrt(kernels.dot(net, net))
    if length == 0:
        return 0.0
    c = math.sqrt(mu_w) / (math.sqrt(p.dimension) + math.sqrt(mu_w))
    gain = math.sqrt(c * (2 - c)) / length
    norm = kernels.cumulate(words, net, s.sigma_path, 1 - c, gain, threads)
    return c / (1 + c) * (math.sqrt(norm / p.dimension) - 1)


def radii(pairs: int, mu_w: float) -> Floats:
    """Short and long pairs in turn. Sign vectors all have one length, which hides curvature.

    The best σ grows with μ_w, and the curvature with it, so less of a difference is needed then.
    """
    difference = min(0.25, 1.2 / mu_w)
    return np.sqrt(1 + difference * (np.arange(pairs) % 2 * 2 - 1))


def likeness(costs: Floats) -> float:
    """The correlation of the ranks of candidates and their mirrors. A plateau counts as -1."""
    costs = costs[: len(costs) // 2 * 2]
    count, ranked = len(costs), np.sort(costs)
    ranks = np.searchsorted(ranked, costs) + np.searchsorted(ranked, costs, "right") - count
    centred = ranks.astype(np.float64)
    gaps = centred[::2] - centred[1::2]
    spread = kernels.dot(centred, centred)
    return 1 - kernels.dot(gaps, gaps) / spread * (count - 1) / count if spread else -1.0


def correction(s: State, costs: Floats) -> float:
    """Move a σ that is far off, which cumulation needs thousands of generations for.

    A slope ranks a candidate and its mirror apart, so σ is too small while that prevails.
    Curvature ranks them alike, so σ is too large while that does. Noise does neither.
    """
    s.success += SMOOTHING * (likeness(costs) - s.success)
    below, above = max(0.0, LIKENESS_LOW - s.success), max(0.0, s.success - LIKENESS_HIGH)
    return RISE * below - FALL * above
