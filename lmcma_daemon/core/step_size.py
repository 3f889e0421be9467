"""How σ follows the search. Each rule returns the logarithm of the factor for σ."""

import math

from .kernels import kernels
from .kernels.reference import Floats, Words
from .parameters import Parameters
from .state import State


def success_rule(p: Parameters, s: State, rank_gain: int, population: int) -> float:
    """The paper's Population Success Rule. The first generation has none to compare with."""
    if s.generation == s.restarted_at:
        return 0.0
    z_psr = rank_gain / (population * population) - p.z_star
    s.success = (1 - p.c_sigma) * s.success + p.c_sigma * z_psr
    return s.success / p.d_sigma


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
    return c / (1 + c) * (math.sqrt(norm / p.dimension) - 1) / p.d_sigma
