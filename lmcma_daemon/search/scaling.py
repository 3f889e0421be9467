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

from .kernels import kernels
from .kernels.reference import blocks, part
from .portable import log

GROWTH, SHRINKAGE = 0.15, 0.6  # per lifetime of the path
MEMORY = 10  # of the swing, in lifetimes of the path
SIGNIFICANT = 3.0  # a swing counts from this many standard deviations of what chance gives
VALLEY = 2.0  # the mean size of the evolution path's numbers at which growth is halved
RANGE = 1e8  # how far a scale may move from the given one, either way


class Scaling:
    """Updates the learned `scales` after each generation. It only reads the `evolution_path`.

    `path` is that of the selected signs, and `swing` their variance about it, less 1.
    """

    def __init__(
        self,
        scales: Floats,
        given: Floats,
        evolution_path: Floats,
        path: Floats,
        swing: Floats,
        growth: float = GROWTH,
    ) -> None:
        self._scales, self._given, self._evolution_path = scales, given, evolution_path
        self._path, self._swing, self._growth = path, swing, growth
        self._n = n = len(scales)
        self._c = 0.5 / math.sqrt(n)
        self._period = max(1, math.floor(log(n)))

    def update(self, words: Words, net: Floats, length: float, generation: int) -> None:
        """`length` is what brings the selected signs to variance 1."""
        if length == 0:
            return
        c = self._c
        kernels.observe(words, net, self._path, self._swing, 1 / length, c, c / MEMORY)
        if generation % self._period == 0:
            self._rescale()

    def _rescale(self) -> None:
        size = pull = count = 0.0
        for columns in blocks(self._n):
            free = np.sign(self._scales[columns])  # a fixed variable has scale 0
            size += kernels.dot(free, np.abs(self._evolution_path[columns]))
            count += kernels.dot(free, free)
        if count == 0:
            return
        excess = min(size / count / VALLEY, 1e10)
        cube = excess * excess * excess
        growth = self._growth / (1 + cube * cube)
        for columns in blocks(self._n):
            pull += kernels.dot(np.sign(self._scales[columns]), self._pull(columns, growth))
        for columns in blocks(self._n):
            # What all variables share is left to σ.
            change = self._c * self._period * (self._pull(columns, growth) - pull / count)
            change = np.clip(change, -0.5, 0.5)
            given = part(self._given, columns)
            scales = self._scales[columns] * ((2 + change) / (2 - change))  # exp, nearly
            np.clip(scales, given / RANGE, given * RANGE, out=self._scales[columns])

    def _pull(self, columns: slice, growth: float) -> Floats:
        """The rate of change of each scale's logarithm. No path counts for more than 2."""
        square = self._path[columns] * self._path[columns]
        overshoot = np.maximum(self._swing[columns] - SIGNIFICANT * math.sqrt(self._c / MEMORY), 0)
        pull: Floats = 2 * growth * square / (square + 0.5) - SHRINKAGE * overshoot
        return pull
