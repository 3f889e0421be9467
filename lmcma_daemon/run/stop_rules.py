"""When a run is finished, and how to say why."""

from typing import TYPE_CHECKING

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.config import Stop
from lmcma_daemon.search import Parameters, State
from lmcma_daemon.search.endings import ADVICE

from . import history
from .answer import SURE, feasibility_of
from .validation import Scores

if TYPE_CHECKING:
    from lmcma_daemon.durable.counters import Counters

# Under noise, more medians must meet the target than half of them, by √EVIDENCE standard deviations
# and over EVIDENCE generations or more.
EVIDENCE = 16
AT_THE_FLOOR = 0.2  # in place of half, for a target that values reach but never pass

BUDGETS = ("max_evaluations", "max_generations", "max_time")
GO_ON = "; raise it to go on"
MESSAGES = {
    "target": "the target was reached",
    **{key: f"{key} was reached{GO_ON}" for key in BUDGETS},
    **ADVICE,
}


def target_is_met(
    target: float, s: "State | Counters", p: Parameters, sign: float, history_table: Floats
) -> bool:
    """Whether the best value has met the target or, under noise, the typical one.

    For `auto` that is its estimate at the mean. For the paper's method it is a sign test on the
    medians since the last restart, so it holds for any tails. Each generation is one draw, since
    its values may share their noise. With constraints, the best point must surely be feasible.
    """
    goal = sign * target
    if not s.generation or (p.constraints and not feasibility_of(p, s).feasible):
        return False
    # No single point need be clear of a noisy constraint that the mean keeps.
    if s.best_cost > goal and not (p.constraints and s.auto and s.auto.noisy):
        return False
    if s.auto and (s.auto.noisy or s.auto.mean_error):  # even if the noise is too faint to average
        return s.auto.mean_cost + SURE * s.auto.mean_error <= goal
    if not p.noisy:
        return not s.auto or s.auto.best_is_sure

    def medians(since: int) -> Floats:
        since = max(since, s.restarted_at, s.valid_from)
        return sign * history.column(history_table, "median_value", s.generation, since)

    # Values that stay equal have no noise, so one median is proof, though σ may have outgrown it.
    if s.flat_for >= EVIDENCE and (medians(s.generation - EVIDENCE) == s.median_cost).all():
        return bool(medians(0).min(initial=s.median_cost) <= goal)
    if s.median_cost > goal:
        return False
    chance = AT_THE_FLOOR if s.best_cost == goal else 0.5
    lead = np.cumsum((medians(0)[::-1] <= goal) - chance)  # over the last 1, 2, 3… rows
    enough = lead * lead >= EVIDENCE * chance * (1 - chance) * np.arange(1, len(lead) + 1)
    return bool((enough & np.logical_and.accumulate(lead >= 0))[EVIDENCE - 1 :].any())


def stop_reason(
    stop: Stop,
    s: "State | Counters",
    p: Parameters,
    sign: float,
    seconds: float,
    history_table: Floats,
    scores: Scores | None,
) -> str | None:
    """The rule that is met, by its name.

    Only whole generations count, so the order in which values arrive does not. A run that has
    `scores` of validations meets its target by them alone.
    """
    if stop.target is not None and (
        scores.best_cost <= sign * stop.target
        if scores
        else target_is_met(stop.target, s, p, sign, history_table)
    ):
        return "target"
    if s.ended:
        return s.ended
    # With a budget, `auto` spends the rest of it on wider searches.
    if s.auto and s.auto.settled and all(getattr(stop, key) is None for key in BUDGETS):
        return s.auto.settled
    if stop.max_evaluations is not None and s.evaluations >= stop.max_evaluations:
        return "max_evaluations"
    if stop.max_generations is not None and s.generation >= stop.max_generations:
        return "max_generations"
    return "max_time" if stop.max_time is not None and seconds >= stop.max_time else None
