"""`learn_scales`: one scale per variable, learned from the signs that were selected.

A squared sign is 1, so the single steps that a separable CMA-ES learns from say nothing here.
Their weighted sum z does. Each of its numbers has variance 1 unless selection acts on it:

- a variable whose z keeps its sign has a long path, and its scale grows;
- a variable whose z swings hard about that path overshoots, and its scale shrinks.

In a rotated valley the first rule feeds on itself until most variables freeze. So it fades out
while the evolution path is long in most variables, which is the mark of such a valley.
"""

import math

import numpy as np

from lmcma_daemon.aliases import Floats, Words
from lmcma_daemon.search.kernels import kernels
from lmcma_daemon.search.kernels.reference import blocks, part
from lmcma_daemon.search.portable import log

from .state import State

GROWTH, SHRINKAGE = 0.15, 0.6  # per lifetime of the path
MEMORY = 10  # of the swing, in lifetimes of the path
SIGNIFICANT = 3.0  # a swing counts from this many standard deviations of what chance gives
VALLEY = 2.0  # the mean size of the evolution path's numbers at which growth is halved
RANGE = 1e8  # how far a scale may move from the given one, either way


class Scaling:
    """Updates the learned scales in a State after each generation."""

    def __init__(self, state: State, given: Floats, growth: float = GROWTH) -> None:
        self._state, self._given, self._growth = state, given, growth
        self._n = n = len(state.scales)
        self._c = 0.5 / math.sqrt(n)
        self._period = max(1, math.floor(log(n)))

    def update(self, words: Words, net: Floats, length: float, generation: int) -> None:
        """`length` is what brings the selected signs to variance 1."""
        if length == 0:
            return
        s, c = self._state, self._c
        kernels.observe(words, net, s.scale_path, s.swing, 1 / length, c, c / MEMORY)
        if generation % self._period == 0:
            self._rescale()

    def _rescale(self) -> None:
        s = self._state
        size = pull = count = 0.0
        for columns in blocks(self._n):
            free = np.sign(s.scales[columns])  # a fixed variable has scale 0
            size += kernels.dot(free, np.abs(s.path[columns]))
            count += kernels.dot(free, free)
        if count == 0:
            return
        excess = min(size / count / VALLEY, 1e10)
        cube = excess * excess * excess
        growth = self._growth / (1 + cube * cube)
        for columns in blocks(self._n):
            pull += kernels.dot(np.sign(s.scales[columns]), self._pull(columns, growth))
        for columns in blocks(self._n):
            # What all variables share is left to σ.
            change = self._c * self._period * (self._pull(columns, growth) - pull / count)
            change = np.clip(change, -0.5, 0.5)
            given = part(self._given, columns)
            scales = s.scales[columns] * ((2 + change) / (2 - change))  # exp, nearly
            np.clip(scales, given / RANGE, given * RANGE, out=s.scales[columns])

    def _pull(self, columns: slice, growth: float) -> Floats:
        """The rate of change of each scale's logarithm. No path counts for more than 2."""
        s = self._state
        square = s.scale_path[columns] * s.scale_path[columns]
        overshoot = np.maximum(s.swing[columns] - SIGNIFICANT * math.sqrt(self._c / MEMORY), 0)
        pull: Floats = 2 * growth * square / (square + 0.5) - SHRINKAGE * overshoot
        return pull
