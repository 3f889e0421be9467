"""What a search has found, and how well that is known. Code above it sees no rule's state."""

import math
from typing import NamedTuple

from lmcma_daemon.aliases import Json

from .walls import WALL

CONFIRMING = "confirming"
SURE = 3  # standard errors by which an estimate must beat a value


def finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


class Answer(NamedTuple):
    """The point's kind, its cost and error, its feasibility, and how the search has ended.

    A cost is a value with the sign that makes lower better, and is infinite while it is not known.
    The fields are stored by name, in commits and in the journal, so each is a plain JSON value, and
    a new one needs a default.
    """

    # The best single evaluation: the best feasible one or, until there is one, the least violated.
    best_cost: float = math.inf
    best_violation: float = 0.0
    best_feasible: bool = False
    # The mean, and x0. The paper's method evaluates the mean only at its end, under noise.
    mean_cost: float = math.inf
    mean_error: float = 0.0  # the standard error; 0 unless repeated values have differed
    mean_violation: float = 0.0
    mean_feasible: bool | None = None  # None while noise leaves that in doubt
    start_cost: float = math.inf
    distance: float = math.inf  # the root mean square of the answer less x0, where that is known
    # What a value proves
    is_mean: bool = False  # the answer is the mean, since the best single evaluation is luck
    noisy: bool = False  # one value proves nothing: by the setting, or as measured
    repeated_cost: float = math.inf  # the best cost, when its point was last evaluated again
    repeated_error: float = 0.0  # its standard error, if the repeats differed
    ties: bool = False  # values tie, so that repeats may agree by chance
    noise: float = 0.0  # the mean distance between repeated values
    shares_noise: bool = False  # values repeat within a generation, as with one seed for each
    constraints_vary: bool = False  # some constraint has noise
    fails_by_chance: bool = False  # a point that had a value has lost it
    # The ending
    ended: str = ""  # why the search can get no further
    settled: str = ""  # why a run without a budget may stop, though the search can go on
    probed_cost: float = math.inf  # the probes about the answer speak for any cost down to this
    obstacle: str = ""  # what they found against a minimum: see `diagnosis.evidence.OBSTACLES`
    obstacle_in: int = -1  # the variable in which they did, if in one
    blocked: float = 0.0  # the smoothed share of points that hit a wall
    wall_share: float = WALL  # the share that marks a wall: more than fail by chance
    # What the search is doing. The paper's method has no phases.
    confirming: bool = False  # the generation repeats or probes the answer, and is not the method's
    phase: str = ""
    phase_text: str = ""
    first_step: float = 0.0  # the σ that it has found for x0, or 0 if it takes σ0
    has_covariance: bool = True  # the rows of P are the paper's directions
    gradient_share: float = 0.0  # of the recent evaluations, taken by rules that measure gradients

    def with_best_cost(self, cost: float) -> "Answer":
        """As `_replace` would give it, in a third of the time."""
        return tuple.__new__(Answer, (cost,) + self[1:])  # noqa: RUF005

    @property
    def cost(self) -> float:
        return self.mean_cost if self.is_mean else self.best_cost

    @property
    def violation(self) -> float:
        """The largest constraint, or 0."""
        if self.is_mean:
            return self.mean_violation
        return self.best_violation if self.best_cost < math.inf else math.inf

    @property
    def feasible(self) -> bool | None:
        return self.mean_feasible if self.is_mean else self.best_feasible

    @property
    def is_repeated(self) -> bool:
        return self.best_cost == self.repeated_cost < math.inf

    @property
    def is_probed(self) -> bool:
        return self.probed_cost < math.inf and (self.is_mean or self.best_cost >= self.probed_cost)

    @property
    def is_luck(self) -> bool:
        """Whether `cost` is a lucky draw, so that the median says more about the run."""
        return self.noisy and not self.is_mean

    @property
    def shown_phase(self) -> tuple[str, str]:
        """Its name and its text. A confirmation stands in for the rule that waits."""
        if self.confirming:
            return CONFIRMING, "repeating the answer, and probing about it"
        return self.phase, self.phase_text

    def figures(self, sign: float, constrained: bool) -> Json:
        """As results and reports give them: in the user's sign, and None where not known."""
        mean = finite(sign * self.mean_cost)
        return {
            "phase": self.shown_phase[0] or None,
            "start_value": finite(sign * self.start_cost),
            "mean_value": mean,
            "mean_error": None if mean is None else finite(self.mean_error),
            "feasible": self.feasible if constrained else None,
            "violation": finite(self.violation) if constrained else None,
        }
