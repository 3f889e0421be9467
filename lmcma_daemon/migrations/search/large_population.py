"""Algorithm version 2: `noisy` with a population that is large for the number of variables.

Version 1 adds uZ/‖u‖ to σ's path, whose squared length is n under noise. On a slope it is longer
by about the number of pairs, and since all sign vectors have one length, it stays so however far
the mean overshoots. With enough pairs even a path that turns back at every step is then longer
than a random walk's, and σ grows without end. Steps of length √n leave only their angles to count.

How many pairs are too many depends on how many variables matter. So a search begins as version 1,
and changes over for good once it shows the fault, or has a population at which most problems do.
"""

import math
from functools import cached_property

import numpy as np

from lmcma_daemon.aliases import Words
from lmcma_daemon.search.kernels import kernels
from lmcma_daemon.search.kernels.reference import blocks, part
from lmcma_daemon.search.portable import exp

from . import step_size
from .parameters import Parameters, default_size, recombination
from .search import Search
from .space import STEPS_PER_BOX

# Candidates per variable: from which a search changes over at once, and on weaker signs.
TOO_MANY, MANY = 8, 4
# Signs of the fault, while there is no lower median:
OVERSHOOT = 1.6  # this rise of ln σ, not counting generations in which noise prevails
LOST_FOR = 20  # this many generations, if the steps are over half the box
FASTEST = 0.5  # the path's learning rate: near 1 it would forget the step to compare with


def can_diverge(p: Parameters, population: int) -> bool:
    """Whether one variable that overshoots at every step can lengthen version 1's path."""
    if not p.noisy or population <= default_size(p.dimension):
        return False
    c = step_size.learning_rate(p.dimension, recombination(population)[1])
    return c / (2 - c) * (population // 2) > 1


class LargePopulationSearch(Search):
    """Algorithm version 2. `State.overshoot` is infinite once it has changed over."""

    def _size_population(self) -> None:
        super()._size_population()
        self._at_risk = can_diverge(self.parameters, self.population)
        self._square = 0.0  # ‖uZ‖²/n, during a tell

    @property
    def _changed_over(self) -> bool:
        return self._at_risk and self.state.overshoot == math.inf

    def _gain(self, words: Words) -> float:
        """Measure the step, and limit what it adds to the evolution path.

        Or else the directions would stretch along every overshoot.
        """
        n = self.parameters.dimension
        if self._at_risk and self.population >= TOO_MANY * n:
            self.state.overshoot = math.inf
        self._square = 0.0  # if it changes over in this tell, the learned scales skip the step
        if not self._changed_over:
            return self._path_gain
        self._square = kernels.cumulate(words, self._net, np.zeros(n), 0.0, 1.0, self.threads) / n
        longest = 2 + 8 / n  # squared, over a random step's; in few variables chance gives more
        return self._path_gain / math.sqrt(max(1.0, self._square * self._mu_w / longest))

    def _length(self) -> float:
        return math.sqrt(self._square) if self._changed_over else super()._length()

    def _cumulation(self, words: Words) -> float:
        if not self._changed_over:
            return super()._cumulation(words)
        s = self.state
        c = min(step_size.learning_rate(self.parameters.dimension, self._mu_w), FASTEST)
        change = step_size.cumulation(s, words, self._net, self._length(), c, self.threads)
        if s.success <= step_size.ALIKE:
            return change
        # Curvature prevails, which the path cannot see: many pairs still agree on a slight slope.
        fall = step_size.FALL * (step_size.ALIKE - s.success)  # `correction` has it while probing
        return min(change, 0.0) + (0.0 if step_size.probing(s) else fall)

    def _scale_sigma(self, exponent: float) -> None:
        """Also watch for the fault, and take back the rise of σ that shows it."""
        super()._scale_sigma(exponent)
        if not self._at_risk:
            return
        s = self.state
        if not self._changed_over and self._shows_fault(exponent):
            s.sigma *= exp(-max(s.overshoot, 0.0))
            s.overshoot, s.sigma_path[:] = math.inf, 0.0
            if self._scaling:  # they have learned from the same long steps
                s.scales[:], s.scale_path[:], s.swing[:] = self.space.scales, 0.0, 0.0
        if self._changed_over and self._across < math.inf:
            # The long paths of a large population stretch the steps as much as σ does.
            p, longest = self.parameters, s.gram.diagonal()[: s.directions].max(initial=0.0)
            stretch = math.sqrt(1 + p.c_1 * float(longest) / p.dimension)
            s.sigma = min(s.sigma, self._across / STEPS_PER_BOX / stretch)

    def _shows_fault(self, exponent: float) -> bool:
        s = self.state
        waited = s.generation - s.restarted_at - s.lowest_at
        # Mirrors that rank alike are no sign in a smaller population: σ may rise as A shrinks.
        many = self.population >= MANY * self.parameters.dimension
        if not waited:
            s.overshoot = 0.0
        elif (abs(s.success) if many else -s.success) > step_size.UNRELATED:
            s.overshoot += exponent
        if self._before[0] > s.lowest_median:  # every value is worse than an earlier median
            stuck = waited > step_size.PROBING and abs(s.success) > step_size.ALIKE
            if stuck or (many and not step_size.probing(s)):
                return True
        # Steps across the box are folded to anywhere, and the fault then looks like noise.
        return s.overshoot > OVERSHOOT or (waited > LOST_FOR and s.sigma > self._across / 2)

    @cached_property
    def _across(self) -> float:
        """The σ at which every variable's step spans its bounds."""
        space, widest = self.space, 0.0
        for columns in blocks(self.parameters.dimension):
            with np.errstate(all="ignore"):  # fmax drops the NaN of a fixed variable
                width = part(space.upper, columns) - part(space.lower, columns)
                widest = np.fmax.reduce(width / part(space.scales, columns), initial=widest)
        return float(widest) or math.inf
