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
    start_error: float = 0.0
    start_violation: float = 0.0
    gain: float = -math.inf  # x0's cost less the mean's, where noise has them compared
    gain_error: float = math.inf
    gain_grows: bool = False  # it is larger of late than over the long run
    # The root mean square of the mean or the best point less x0, even while the answer `is_x0`.
    distance: float = math.inf
    # What a value proves
    is_mean: bool = False  # the answer is the mean, since the best single evaluation is luck
    # The answer is x0 in that mean's place, which has not been shown to beat it.
    is_x0: bool = False
    noisy: bool = False  # one value proves nothing: by the setting, or as measured
    repeated_cost: float = math.inf  # the best cost, when its point was last evaluated again
    repeated_error: float = 0.0  # its standard error, if the repeats differed
    # What repeats that agreed may have missed. It is infinite if a target needs more of them.
    repeated_doubt: float = 0.0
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
        if self.is_x0:
            return self.start_cost
        return self.mean_cost if self.is_mean else self.best_cost

    @property
    def violation(self) -> float:
        """The largest constraint, or 0."""
        if self.is_x0:
            return self.start_violation
        if self.is_mean:
            return self.mean_violation
        return self.best_violation if self.best_cost < math.inf else math.inf

    @property
    def feasible(self) -> bool | None:
        return self.is_x0 or (self.mean_feasible if self.is_mean else self.best_feasible)

    @property
    def is_repeated(self) -> bool:
        return self.best_cost == self.repeated_cost < math.inf

    @property
    def is_probed(self) -> bool:
        if self.is_x0 or self.probed_cost == math.inf:
            return False
        return self.is_mean or self.best_cost >= self.probed_cost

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
        start, mean = finite(sign * self.start_cost), finite(sign * self.mean_cost)
        is_measured = start is not None and (self.start_error or not self.noisy)
        gain = finite(self.gain)
        return {
            "phase": self.shown_phase[0] or None,
            "start_value": start,
            "start_error": finite(self.start_error) if is_measured else None,
            "mean_value": mean,
            "mean_error": None if mean is None else finite(self.mean_error),
            "gain": gain,
            "gain_error": None if gain is None else finite(self.gain_error),
            "answer_is_x0": self.is_x0,
            "distance": 0.0 if self.is_x0 else finite(self.distance),
            "feasible": self.feasible if constrained else None,
            "violation": finite(self.violation) if constrained else None,
        }
