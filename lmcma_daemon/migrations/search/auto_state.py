"""The scalars of `auto`, which a commit saves with the rest of the State."""

import math
from dataclasses import dataclass

from .walls import WALL_OF_AUTO, WALL_UNDER_NOISE

SURVEY_LINES = 16  # the most that a survey judges at once
NOISY = 0.05  # noise over this share of the signal needs the rule for noise
TRACE = 2e-5  # or over this one, if a generation shares it and the objective is rough
SMOOTH, ROUGH = 0.15, 0.3  # the roughness under which an objective is smooth, and over which rough
REPEATS = 8  # of a best point that is in doubt
RECENT = 64  # values of the answer that are kept

# What `auto` takes the objective to be, and what it does. The history stores a key's place.
PHASES = {
    "opening": "finding the step and the kind of objective",
    "one_sided": "smooth: one-sided sampling",
    "quasi_newton": "smooth: quasi-Newton steps on differences",
    "cumulation": "rough: mirrored sampling with cumulation",
    "averaging": "noisy: far probes, short steps and an averaged mean",
}


@dataclass(slots=True)
class AutoState:
    """A cost that is not known is infinite. Each rule resets its own fields when it begins."""

    phase: str = "opening"
    noisy: bool = False  # the answer is the average of the means
    start_cost: float = math.inf
    mean_cost: float = math.inf  # of the answer: a generation old, or under noise an average
    mean_error: float = 0.0  # its standard error; 0 unless repeated values have differed
    mean_violation: float = 0.0  # of the answer, likewise
    mean_feasible: bool | None = None  # None while noise leaves that in doubt
    settled: str = ""  # why a run without a budget may stop
    walled: bool = False  # the best local end was against a wall
    kinked: bool = False  # or could not get back to constraints that it had met before
    floored: bool = False  # or was where single precision loses the steps
    varied: bool = False  # two finite costs have differed
    agreed: bool = False  # a cost has come out the same in a later generation
    ties: int = 0  # generations for which it still counts that a probe had the mean's cost
    confirmed: int = 0  # repeats of the best point that gave its cost again

    # schedule.py
    turn: int = 0  # generations in this phase, without its checks
    turn_cost: float = math.inf  # the mean's, when sampling last began
    turn_sigma: float = 0.0  # and σ
    newton_turns: int = 0  # since the last restart
    check_at: int = 0  # the turn at which the next check is due
    checking: bool = False  # a survey has interrupted the phase
    first_step: float = 0.0  # σ after the first opening
    first_signal: float = 0.0  # and the signal
    widest_step: float = 0.0  # the margins at the bounds are made for this σ, if it is over σ0
    lowest: float = math.inf  # of the mean's costs since the last restart
    lowest_end: float = math.inf  # of all local ends
    end_violation: float = math.inf  # the best point's at the last of them, if it was infeasible

    # Shared by the rules
    base: float = math.inf  # the cost at the mean, while the mean stays where it is
    noise: float = 0.0  # the mean distance between repeated values
    repeats: int = 0  # how many were compared
    lost: float = 0.0  # the share of repeats of a feasible point that failed
    trials: int = 0  # how many of them that stands for
    before: float = math.inf  # the cost that progress is measured from

    # survey.py
    lines: int = 0  # gathered at this σ
    zoom: float = 1.0  # the probes' radius, over σ
    rounds: int = 0  # values of σ that were tried
    hint: float = 0.0  # the first of them
    too_short: float = 0.0
    too_long: float = math.inf
    signal: float = 0.0  # the size of a pair's half difference
    bend: float = 0.0  # and of its average, less the base
    roughness: float = 0.0  # 0 if that grows in step with the radius, 1 if it is unrelated
    saturated: bool = False  # the opening has ended, but for a look from nearer
    own_noise: float = math.inf  # the furthest that the mean's two costs in a generation were apart

    # one_sided.py
    trend: float = 0.0  # from -1 if steps overshoot to 1 if they fall short

    # averaging.py: the first five are smoothed, in units of a generation's spread
    slope: float = 0.0  # a pair's half difference
    scatter: float = 0.0  # of the pairs' averages
    excess: float = 0.0  # of those over the mean's cost
    inner_excess: float = 0.0  # the same at half the radius
    floor: float = 0.0  # the scatter that the noise at the answer would give
    by_path: float = 1.0  # the share of Newton's step that the path allows
    by_trend: float = 1.0  # and that the costs at the mean allow
    ceiling: float = math.inf  # on σ
    level: float = 0.0  # their average in this window
    window: int = 0  # how many it has

    # constraints.py
    has_last: bool = False  # the answer's last evaluation gave constraints
    compared: int = 0  # repeats that gave their noise
    constraints_vary: bool = False  # some have noise

    # lagrangian.py
    rate: float = 0.0  # the length of the rule's last step, over the slope of the Lagrangian
    stride: float = 1.0  # and over σ
    stepped: float = 0.0  # the length of the step that led to the mean, or 0 if none did
    far: float = 0.0  # the steps that the way back to the constraints takes, or 0 if one will do
    promised: float = 1.0  # what the last of them should have gained, in steps
    stuck: int = 0  # generations on that way since the violation last fell by 1%
    stuck_at: float = math.inf  # and what it fell to

    # sequential.py
    surprise: float = 0.0  # a fading count of steps whose length was not foreseen

    # quasi_newton.py and differences.py
    stage: str = ""  # "noise", "gradient" or "line"
    iteration: int = 0
    tries: int = 0  # of this stage
    energy: float = 0.0  # the last step's gain, for each variable
    rounding: float = 0.0  # the standard deviation of a value's error
    rounding_at: float = 0.0  # the energy when that was measured
    central: bool = False  # whether this gradient takes central differences
    precise: bool = False  # whether all do
    cursor: int = 0  # the next variable of the gradient
    scaled: bool = False  # whether the measured diagonal preconditions the steps
    centre: float = 1.0  # the middle length of the line search
    length: float = 0.0  # of the last step, until its pair is stored
    safe_length: float = 0.0  # the best that the line search evaluated
    safe_cost: float = math.inf  # its cost, until the step has been checked against it

    @property
    def finds_noise(self) -> bool:
        """Whether the last survey has found noise that matters.

        A policy that does nothing yet has little noise, which grows as soon as it acts.
        """
        may_grow = self.shares_noise and self.roughness > ROUGH
        return self.noise > (TRACE if may_grow else NOISY) * self.signal

    @property
    def shares_noise(self) -> bool:
        """Whether costs repeat within a generation but not across, as with one seed for each."""
        return self.own_noise < 1e-3 * self.noise

    @property
    def wall_share(self) -> float:
        """The share of blocked candidates that marks a wall: more than fail by chance."""
        return (WALL_UNDER_NOISE if self.noisy else WALL_OF_AUTO) + 2 * self.lost

    @property
    def is_surprised(self) -> bool:
        return self.surprise > 1.5

    @property
    def best_is_luck(self) -> bool:
        return self.noisy or (self.phase == "opening" and self.finds_noise)

    @property
    def best_is_in_doubt(self) -> bool:
        """Where values tie, repeats may agree by chance, and the best be a rare draw."""
        return self.ties > 0 and self.confirmed < REPEATS

    @property
    def best_is_sure(self) -> bool:
        """Whether the lowest cost is known to be no draw of a noisy objective."""
        return self.agreed and not (self.best_is_in_doubt or self.noisy or self.mean_error)
