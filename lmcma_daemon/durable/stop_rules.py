"""When a run is finished, and how to say why."""

from typing import TYPE_CHECKING

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.config import Stop
from lmcma_daemon.core import State
from lmcma_daemon.core.endings import ADVICE

from . import history

if TYPE_CHECKING:
    from .counters import Counters

# Under noise, more medians must meet the target than half of them, by √EVIDENCE standard deviations
# and over EVIDENCE generations or more.
EVIDENCE = 16
AT_THE_FLOOR = 0.2  # in place of half, for a target that values reach but never pass

MESSAGES = {
    "target": "the target was reached",
    "max_evaluations": "max_evaluations was reached; raise it to go on",
    "max_generations": "max_generations was reached; raise it to go on",
    "max_time": "max_time was reached; raise it to go on",
} | ADVICE


def target_is_met(
    target: float, s: "State | Counters", sign: float, noisy_history: Floats | None
) -> bool:
    """Whether the best value has met the target or, given a history's table, the typical one.

    That is a sign test on the medians since the last restart, so it holds for any tails. Each
    generation is one draw, since its values may share their noise.
    """
    goal = sign * target
    if s.best_cost > goal or not s.generation:
        return False
    if noisy_history is None:
        return True

    def medians(since: int) -> Floats:
        since = max(since, s.restarted_at, s.valid_from)
        return sign * history.column(noisy_history, "median_value", s.generation, since)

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
    stop: Stop, s: "State | Counters", sign: float, seconds: float, noisy_history: Floats | None
) -> str | None:
    """The rule that is met, as a key of MESSAGES. Only a noisy run gives its history's table.

    Only whole generations count, so the order in which values arrive does not.
    """
    if stop.target is not None and target_is_met(stop.target, s, sign, noisy_history):
        return "target"
    if s.ended:
        return s.ended
    if stop.max_evaluations is not None and s.evaluations >= stop.max_evaluations:
        return "max_evaluations"
    if stop.max_generations is not None and s.generation >= stop.max_generations:
        return "max_generations"
    return "max_time" if stop.max_time is not None and seconds >= stop.max_time else None
