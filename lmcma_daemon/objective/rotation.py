"""A fixed orthogonal map that mixes all variables in O(n log n), with the same bits on any CPU."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from lmcma_daemon.aliases import Floats

_ROOT_TWO = math.sqrt(2.0)


def _signs(n: int, key: int) -> NDArray[np.int8]:
    words = np.random.Philox(key=key).random_raw(-(-n // 64)).astype("<u8")
    signs = np.unpackbits(words.view(np.uint8), count=n).view(np.int8)
    signs *= 2
    signs -= 1
    return signs


def rotation(n: int) -> Callable[[Floats], Floats]:
    """Random signs, ceil(log2 n) layers of butterflies, and random signs again.

    A layer turns each pair (i, i + n/2) by 45° and interleaves the results. For n a power of two
    that is the Walsh-Hadamard transform. With odd n the last variable sits a layer out and moves
    to the front, so that the next layer takes it.
    """
    before, after = _signs(n, 1), _signs(n, 2)
    half, odd = divmod(n, 2)
    layers = (n - 1).bit_length()
    scale = math.sqrt(1 / 2**layers)  # each layer stretches by √2

    def rotate(x: Floats) -> Floats:
        source, target = (
            (y, y[:half], y[half : 2 * half], y[odd::2], y[odd + 1 :: 2])
            for y in (np.multiply(x, before, dtype=np.float64), np.empty(n))
        )
        for _ in range(layers):
            np.add(source[1], source[2], target[3])
            np.subtract(source[1], source[2], target[4])
            if odd:
                target[0][0] = _ROOT_TWO * source[0][-1]
            source, target = target, source
        result: Floats = source[0]
        result *= after
        result *= scale
        return result

    return rotate


def rotation_bytes(n: int) -> int:
    """Two vectors, two rows of signs, and NumPy's casting buffers."""
    return 18 * n + 2**18
