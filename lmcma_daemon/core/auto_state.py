"""The scalars of `auto`, which a commit saves with the rest of the State."""

import math
from dataclasses import dataclass

SURVEY_LINES = 8  # the most that a survey keeps
RECENT = 64  # values of the answer that are kept under noise

# What `auto` takes the objective to be, and what it does about it. The history stores a key's place.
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
    mean_error: float = 0.0  # its standard error
    settled: str = ""  # why a run without a budget may stop
    walled: bool = False  # the best local end was against a wall
    # The schedule: search.py
    turn: int = 0  # generations in this phase, without checks
    turn_cost: float = math.inf  # the mean's, when it began
    turns: int = 0  # of quasi-Newton steps since the last restart
    check_at: int = 0  # the turn at which the next check is due
    checking: bool = False
    lowest: float = math.inf  # the lowest cost of the mean since the last restart
    ended_cost: float = math.inf  # the lowest of any local end
    fruitless: int = 0  # wider searches in a row that did no better
    # survey.py
    lines: int = 0
    repeats: int = 0
    noise: float = 0.0
    roughness: float = 0.0
    signal: float = 0.0
    rounds: int = 0
    too_short: float = 0.0
    too_long: float = math.inf
    # one_sided.py and averaging.py
    trend: float = 0.0
    before: float = math.inf
    # averaging.py
    slope: float = 0.0
    scatter: float = 0.0
    excess: float = 0.0
    floor: float = 0.0
    by_path: float = 1.0
    by_trend: float = 1.0
    total: float = 0.0
    count: int = 0
    # quasi_newton.py
    stage: str = ""
    iteration: int = 0
    cursor: int = 0
    sweep: int = 0
    central: bool = False
    precise: bool = False
    scaled: bool = False
    rounding: float = 0.0
    rounding_at: float = 0.0
    spacing: float = 0.0
    energy: float = 0.0
    base: float = math.inf
    centre: float = 1.0
    tries: int = 0
    length: float = 0.0
    safe_length: float = 0.0
    safe_cost: float = math.inf
    rival_length: float = 0.0
    rival_cost: float = math.inf
    challenging: bool = False
