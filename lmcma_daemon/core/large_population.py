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

from . import step_size
from .kernels import kernels
from .kernels.reference import blocks, part
from .parameters import Parameters, default_size, recombination
from .portable import exp
from .search import Search
from .space import STEPS_PER_BOX

# The candidates per variable from which a search changes over: at once, and after the probing.
AT_ONCE, AFTER_PROBING = 8, 4
OVERSHOOT = 1.6  # or when ln σ has risen this far without a lower median, and not through noise
LOST_FOR = 20  # or after this many generations without one, with steps over half the box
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

    def _cumulation(self, words: Words) -> float:
        s, n = self.state, self.parameters.dimension
        too_many = n * (AT_ONCE if step_size.probing(s) else AFTER_PROBING)
        if self._at_risk and self.population >= too_many:
            s.overshoot = math.inf
        if not self._at_risk or s.overshoot < math.inf:
            return super()._cumulation(words)
        square = kernels.cumulate(words, self._net, np.zeros(n), 0.0, 1.0, self.threads)
        c = min(step_size.learning_rate(n, self._mu_w), FASTEST)
        return step_size.cumulate(s, words, self._net, math.sqrt(square / n), c, self.threads)

    def _scale_sigma(self, exponent: float) -> None:
        """Also watch for the fault, and take back the rise of σ that shows it."""
        super()._scale_sigma(exponent)
        if not self._at_risk:
            return
        s = self.state
        if s.overshoot < math.inf and self._shows_fault(exponent):
            s.sigma *= exp(-max(s.overshoot, 0.0))
            s.overshoot, s.sigma_path[:] = math.inf, 0.0
        if s.overshoot == math.inf:
            s.sigma = min(s.sigma, self._across / STEPS_PER_BOX)

    def _shows_fault(self, exponent: float) -> bool:
        s = self.state
        waited = s.generation - s.restarted_at - s.lowest_at
        # Mirrors that rank alike are no sign in a smaller population: σ may rise as A shrinks.
        large = self.population >= AFTER_PROBING * self.parameters.dimension
        if not waited:
            s.overshoot = 0.0
        elif (abs(s.success) if large else -s.success) > step_size.UNRELATED:
            s.overshoot += exponent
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
