"""`noisy` with a population that is large for the number of variables.

Plain cumulation adds uZ/‖u‖ to σ's path, whose squared length is n under noise. On a slope it is
longer by about the number of pairs, and since all sign vectors have one length, it stays so however
far the mean overshoots. With enough pairs even a path that turns back at every step is then longer
than a random walk's, and σ grows without end. Steps of length √n leave only their angles to count.

How many pairs are too many depends on how many variables matter. So a search begins plainly, and
changes over for good once it shows the fault, or has a population at which most problems do.
"""

import math
from functools import cached_property

import numpy as np

from lmcma_daemon.aliases import Words
from lmcma_daemon.search import step_size
from lmcma_daemon.search.kernels import kernels
from lmcma_daemon.search.kernels.reference import blocks, part
from lmcma_daemon.search.parameters import Parameters, default_size, recombination
from lmcma_daemon.search.portable import exp
from lmcma_daemon.search.space import STEPS_PER_BOX

from .search import PROBING, PaperSearch

# Candidates per variable: from which a search changes over at once, and on weaker signs.
TOO_MANY, MANY = 8, 4
# Signs of the fault, while there is no lower median:
OVERSHOOT = 1.6  # this rise of ln σ, not counting generations in which noise prevails
LOST_FOR = 20  # this many generations, if the steps are over half the box


def can_diverge(p: Parameters, population: int) -> bool:
    """Whether one variable that overshoots at every step can lengthen σ's path."""
    if not p.noisy or population <= default_size(p.dimension):
        return False
    c = step_size.learning_rate(p.dimension, recombination(population)[1])
    return c / (2 - c) * (population // 2) > 1


class LargePopulationSearch(PaperSearch):
    """`PaperState.overshoot` is infinite once it has changed over."""

    def _size_population(self) -> None:
        super()._size_population()
        self._at_risk = can_diverge(self.parameters, self.population)
        self._square = 0.0  # ‖uZ‖²/n, during a tell

    @property
    def _changed_over(self) -> bool:
        return self._at_risk and self.own.overshoot == math.inf

    def _gain(self, words: Words) -> float:
        """Measure the step, and limit what it adds to the evolution path.

        Or else the directions would stretch along every overshoot.
        """
        n = self.parameters.dimension
        if self._at_risk and self.population >= TOO_MANY * n:
            self.own.overshoot = math.inf
        self._square = 0.0  # if it changes over in this tell, the learned scales skip the step
        if not self._changed_over:
            return self._path_gain
        self._square = kernels.cumulate(words, self._net, np.zeros(n), 0.0, 1.0, self.threads) / n
        longest = 2 + 8 / n  # squared, over a random step's; in few variables chance gives more
        return self._path_gain / math.sqrt(max(1.0, self._square * self._mu_w / longest))

    def _length(self) -> float:
        return math.sqrt(self._square) if self._changed_over else super()._length()

    def _rate(self) -> float:
        return min(super()._rate(), step_size.FASTEST) if self._changed_over else super()._rate()

    def _cumulation(self, words: Words) -> float:
        change, own = super()._cumulation(words), self.own
        if not self._changed_over or own.success <= step_size.ALIKE:
            return change
        # Curvature prevails, which the path cannot see: many pairs still agree on a slight slope.
        fall = step_size.FALL * (step_size.ALIKE - own.success)  # `correction` has it while probing
        return min(change, 0.0) + (0.0 if self._probing else fall)

    def _scale_sigma(self, exponent: float) -> None:
        """Also watch for the fault, and take back the rise of σ that shows it."""
        super()._scale_sigma(exponent)
        if not self._at_risk:
            return
        s, own = self.state, self.own
        if not self._changed_over and self._shows_fault(exponent):
            s.sigma *= exp(-max(own.overshoot, 0.0))
            own.overshoot, self._sigma_path[:] = math.inf, 0.0
            if self._scaling:  # they have learned from the same long steps
                s.scales[:] = self.space.scales
                self.arrays["scale_path"][:] = self.arrays["swing"][:] = 0.0
        if self._changed_over and self._across < math.inf:
            # The long paths of a large population stretch the steps as much as σ does.
            p, longest = self.parameters, s.gram.diagonal()[: s.directions].max(initial=0.0)
            stretch = math.sqrt(1 + p.c_1 * float(longest) / p.dimension)
            s.sigma = min(s.sigma, self._across / STEPS_PER_BOX / stretch)

    def _shows_fault(self, exponent: float) -> bool:
        s, own = self.state, self.own
        waited = self._t - own.lowest_at
        # Mirrors that rank alike are no sign in a smaller population: σ may rise as A shrinks.
        many = self.population >= MANY * self.parameters.dimension
        if not waited:
            own.overshoot = 0.0
        elif (abs(own.success) if many else -own.success) > step_size.UNRELATED:
            own.overshoot += exponent
        if self._before[0] > own.lowest_median:  # every value is worse than an earlier median
            stuck = waited > PROBING and abs(own.success) > step_size.ALIKE
            if stuck or (many and not self._probing):
                return True
        # Steps across the box are folded to anywhere, and the fault then looks like noise.
        return own.overshoot > OVERSHOOT or (waited > LOST_FOR and s.sigma > self._across / 2)

    @cached_property
    def _across(self) -> float:
        """The σ at which every variable's step spans its bounds."""
        space, widest = self.space, 0.0
        for columns in blocks(self.parameters.dimension):
            with np.errstate(all="ignore"):  # fmax drops the NaN of a fixed variable
                width = part(space.upper, columns) - part(space.lower, columns)
                widest = np.fmax.reduce(width / part(space.scales, columns), initial=widest)
        return float(widest) or math.inf
