"""Gives a worker noise of its own.

A generator that is inherited by a fork, or seeded at the top of a file, has the same state in each
worker. Repeats of a point would then agree, and a noisy objective would pass for an exact one.
"""

import gc
import sys


def reseed_generators() -> None:
    """Seed afresh each generator of NumPy and `random` here, and the global one of PyTorch."""
    # Only modules that are loaded can have made one, and the others would cost memory.
    numpy, random = sys.modules.get("numpy.random"), sys.modules.get("random")
    for thing in gc.get_objects():
        kind = type(thing)  # isinstance would wake a lazy proxy
        if numpy and issubclass(kind, numpy.BitGenerator) and kind.__module__.startswith("numpy."):
            thing.state = kind().state
        elif random and issubclass(kind, random.Random):
            random.Random.seed(thing)
    if generator := getattr(sys.modules.get("torch"), "default_generator", None):
        generator.seed()
