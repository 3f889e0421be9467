"""The memory that the rules take their arrays from. One rule has it at a time."""

import math

from lmcma_daemon.aliases import Floats

Sizes = dict[str, tuple[int, ...]]  # the shape of each array of doubles
_LINE = 8  # doubles in a cache line, on which each array begins


def numbers_in(sizes: Sizes) -> int:
    return sum(-(-math.prod(shape) // _LINE) * _LINE for shape in sizes.values())


def take(pool: Floats, sizes: Sizes, at: int = 0) -> dict[str, Floats]:
    """Views of the pool, one after the other from this place on."""
    arrays = {}
    for name, shape in sizes.items():
        arrays[name] = pool[at : at + math.prod(shape)].reshape(shape)
        at += numbers_in({name: shape})
    return arrays
