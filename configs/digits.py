"""A network for scikit-learn's 1,797 digits: 64 pixels -> `hidden` tanh units -> 10 classes.

x holds 74 * hidden weights: 64 into each hidden unit, and after all those, 10 out of each.
"""

import functools
import importlib.util
from pathlib import Path

import numpy as np

UNITS_AT_ONCE = 64  # keeps the activations in cache, however wide the network

PACKAGE = importlib.util.find_spec("sklearn")
if PACKAGE is None:
    raise ImportError("the digits come with scikit-learn: pip install scikit-learn")


@functools.cache
def digits():
    # Read straight from scikit-learn's file: importing the package would triple a worker's memory.
    table = np.loadtxt(Path(PACKAGE.origin).parent / "datasets/data/digits.csv.gz", delimiter=",")
    return table[:, :64] / 16, table[:, 64].astype(int)


def scores(x, hidden):
    if x.size != 74 * hidden:
        raise ValueError(f"hidden = {hidden} needs problem.dimension = {74 * hidden}, not {x.size}")
    pixels, _ = digits()
    inward, outward = x[: 64 * hidden].reshape(hidden, 64), x[64 * hidden :].reshape(hidden, 10)
    total = np.zeros((len(pixels), 10))
    for start in range(0, hidden, UNITS_AT_ONCE):
        units = slice(start, start + UNITS_AT_ONCE)
        activity = pixels @ inward[units].T
        total += np.tanh(activity, out=activity) @ outward[units]
    return total


def cross_entropy(x, hidden=32):
    _, labels = digits()
    logits = scores(x, hidden)
    logits -= logits.max(axis=1, keepdims=True)
    return np.mean(np.log(np.exp(logits).sum(axis=1)) - logits[np.arange(len(labels)), labels])


def misclassified(x, hidden=32):
    _, labels = digits()
    return np.mean(scores(x, hidden).argmax(axis=1) != labels)
