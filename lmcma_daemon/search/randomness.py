"""Random bits as a function of seed, restart and generation, so that there is no state to save.

Only the raw output of Philox is used: NumPy keeps that stable, and not its distributions.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lmcma_daemon.aliases import Floats, Words

from .portable import erf

_SIGNS, _START = 0, 1  # the highest word of the counter keeps the streams apart


def _philox(seed: int, restart: int, stream: int, block: int) -> np.random.Philox:
    return np.random.Philox(key=seed | restart << 64, counter=block | stream << 192)


def words_per_pair(n: int) -> int:
    """Eight words per 512 signs, then one block of four whose last word draws m*."""
    return -(-n // 512) * 8 + 4


class SignBits:
    """The words of one restart's generations. They lie end to end in one stream."""

    def __init__(self, seed: int, restart: int, n: int, pairs: int) -> None:
        self._key = seed, restart
        self._shape = pairs, words_per_pair(n)
        self._next = -1

    def __call__(self, generation: int, count: int = 1) -> Words:
        """A row for each pair of `count` generations, from this one on."""
        pairs, width = self._shape
        if generation != self._next:
            self._draw = _philox(*self._key, _SIGNS, generation * pairs * width // 4).random_raw
        self._next = generation + count
        return self._draw((count * pairs, width))


class SignKey(NamedTuple):
    """Where the words of one pair lie in their stream."""

    seed: int
    restart: int
    pair: int  # counted over all generations

    def words(self, n: int) -> Words:
        words: Words = SignBits(self.seed, self.restart, n, 1)(self.pair)[0]
        return words


def uniform(seed: int, restart: int, columns: slice) -> Floats:
    """Numbers in [0, 1) for these variables of a starting point."""
    raw = _philox(seed, restart, _START, columns.start // 4).random_raw(
        columns.stop - columns.start
    )
    shares: Floats = (raw >> np.uint64(11)).astype(np.float64) / 2**53
    return shares


@lru_cache(maxsize=16)
def depth_limits(m: int, m_sigma: float) -> Words:
    """m* = floor(m_σ |N(0, 1)|) is the number of limits that a 53-bit draw reaches.

    Row 0 is for the first pair, which has ten times m_σ.
    """
    spreads = (10 * m_sigma * math.sqrt(2), m_sigma * math.sqrt(2))
    table = [[int(erf(k / spread) * 2**53) for k in range(1, m + 1)] for spread in spreads]
    return np.maximum.accumulate(np.array(table, dtype=np.uint64), axis=1)
