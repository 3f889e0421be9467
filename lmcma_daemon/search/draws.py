"""Rademacher and SelectSubset for every mirrored pair, and the dot products of its Az.

V stays the same for `period` generations and their signs are known beforehand, so one pass over V
serves several of them.
"""

import numpy as np

from lmcma_daemon.aliases import Floats, Ints, Words

from .directions import Directions
from .kernels import kernels
from .parameters import Parameters
from .randomness import SignBits, SignKey, depth_limits, words_per_pair

AHEAD_NUMBERS = 1 << 19  # the most that later generations may bring the draws up to

Draw = tuple[Words, Ints, Floats]  # one generation's words, depths and coefs


def pairs_at_once(p: Parameters, pairs: int) -> int:
    """The most pairs held at a time, with this many in a generation."""
    return max(pairs, min(p.period * pairs, AHEAD_NUMBERS // (words_per_pair(p.dimension) + p.m)))


class Draws:
    """The random signs and depths of each generation, within one restart.

    `auto` gives each phase's number as the `restart`, for a stream of its own.
    """

    def __init__(self, p: Parameters, restart: int, pairs: int) -> None:
        self._p, self._restart, self._pairs = p, restart, pairs
        self._bits = SignBits(p.seed, restart, p.dimension, pairs)
        self._limits = depth_limits(p.m, p.m_sigma)
        self._most = pairs_at_once(p, pairs) // pairs
        self._ahead: dict[int, Draw] = {}

    def key(self, generation: int) -> SignKey:
        """Of the generation's first pair."""
        return SignKey(self._p.seed, self._restart, generation * self._pairs)

    def take(self, generation: int, V: Floats, known: Directions, threads: int) -> Draw:
        if generation not in self._ahead:
            p, pairs = self._p, self._pairs
            count = min(self._most, -generation % p.period + 1)
            words = self._bits(generation, count)
            depths, coefs = np.empty(len(words), np.int64), np.empty((len(words), p.m + 1))
            kernels.project(
                words, depths, coefs, pairs, self._limits, V, known.b, known.a, p.dimension, threads
            )
            for k in range(count):
                part = slice(k * pairs, (k + 1) * pairs)
                self._ahead[generation + k] = words[part], depths[part], coefs[part]
        return self._ahead.pop(generation)
