"""Gives a worker noise of its own.

A generator that is inherited by a fork, or seeded at the top of a file, has the same state in each
worker. Repeats of a point would then agree, and a noisy objective would pass for an exact one.
"""

import contextlib
import gc
import pickle
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

Generator = tuple[Callable[[], object], Callable[[], object]]  # gives its state; seeds it afresh


@contextlib.contextmanager
def reseeding_those_used() -> Iterator[None]:
    """Seed afresh each generator that the block has drawn from.

    Only afterwards, since a first call may draw data that all workers must share. And only those,
    since an objective may derive such data from a generator that it never advances.
    """
    before = [(state, seed, pickle.dumps(state())) for state, seed in _generators()]
    yield
    for state, seed, was in before:
        if pickle.dumps(state()) != was:
            seed()


def _generators() -> Iterator[Generator]:
    """Those of NumPy and `random`, and the global one of PyTorch."""
    # Only modules that are loaded can have made one, and the others would cost memory.
    numpy, random = sys.modules.get("numpy.random"), sys.modules.get("random")
    for thing in gc.get_objects():
        kind = type(thing)  # isinstance would wake a lazy proxy
        if numpy and issubclass(kind, numpy.BitGenerator) and kind.__module__.startswith("numpy."):
            yield partial(getattr, thing, "state"), partial(_seed_bits, thing)
        elif random and issubclass(kind, random.Random):
            yield partial(random.Random.getstate, thing), partial(random.Random.seed, thing)
    if generator := getattr(sys.modules.get("torch"), "default_generator", None):
        yield (lambda: generator.get_state().tolist()), generator.seed


def _seed_bits(generator: Any) -> None:
    generator.state = type(generator)().state
