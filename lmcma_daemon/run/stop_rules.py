"""When a run is finished."""

import math

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.config import Stop
from lmcma_daemon.search import Answer, Search
from lmcma_daemon.search.answer import SURE

from .history import History
from .patience import can_wait_for_probes, has_run_out
from .validation import Scores

# Under noise, more medians must meet the target than half of them, by √EVIDENCE standard deviations
# and over EVIDENCE generations or more.
EVIDENCE = 16
AT_THE_FLOOR = 0.2  # in place of half, for a target that values reach but never pass

Request = tuple[bool, float, bool]  # the arguments of `Search.confirm`

BUDGETS = ("max_evaluations", "max_generations", "max_time")
NO_GAIN = ("patience", "tolerance")


def target_is_met(target: float, search: Search, answer: Answer, history: History) -> bool:
    """Whether a repeated value has met the target or, under noise, the typical one.

    For `auto` that is its estimate at the mean. For the paper's method it is a sign test on the
    medians since the last restart, so it holds for any tails. Each generation is one draw, since
    its values may share their noise. With constraints, the best point must surely be feasible.
    """
    s, sign = search.state, search.sign
    goal, constrained = sign * target, search.parameters.constraints
    if not s.generation or (constrained and not answer.feasible):
        return False
    # No single point need be clear of a noisy constraint that the mean keeps.
    if answer.best_cost > goal and not (constrained and answer.is_mean):
        return False
    if answer.confirming:
        return False
    if answer.is_x0:  # the mean's error is the safer one while there are few values
        return answer.start_cost + SURE * max(answer.start_error, answer.mean_error) <= goal
    if answer.is_mean or answer.mean_error:  # even if the noise is too faint to average
        return answer.mean_cost + SURE * answer.mean_error <= goal
    doubt = SURE * answer.repeated_error + answer.repeated_doubt
    if answer.is_repeated and answer.best_cost + doubt <= goal:
        return not search.parameters.noisy or bool(answer.repeated_error)
    if not answer.noisy or search.parameters.method == "auto":
        return False

    def medians(since: int) -> Floats:
        """Without the rows of repeats, which only carry the last median on."""
        since = max(since, s.restarted_at, s.valid_from)
        sizes = np.diff(history.column("evaluations", s.generation, since), prepend=-math.inf)
        is_new = sizes >= search.population
        return sign * history.column("median_value", s.generation, since)[is_new]

    # Values that stay equal have no noise, so one median is proof, though σ may have outgrown it.
    if s.flat_for >= EVIDENCE and (medians(s.generation - EVIDENCE) == s.median_cost).all():
        return bool(medians(0).min(initial=s.median_cost) <= goal)
    if s.median_cost > goal:
        return False
    chance = AT_THE_FLOOR if answer.best_cost == goal else 0.5
    lead = np.cumsum((medians(0)[::-1] <= goal) - chance)  # over the last 1, 2, 3… rows
    enough = lead * lead >= EVIDENCE * chance * (1 - chance) * np.arange(1, len(lead) + 1)
    return bool((enough & np.logical_and.accumulate(lead >= 0))[EVIDENCE - 1 :].any())


def request(stop: Stop, search: Search, history: History, scores: Scores | None) -> Request | None:
    """The confirmation that the stop rules need after this tell, if any."""
    answer = search.state.answer
    if answer.confirming or scores:
        return None
    if stop.target is None:
        is_due = can_wait_for_probes(stop, search) and has_run_out(stop, search, history, None)
        return (True, stop.tolerance or 0.0, False) if is_due else None
    if answer.noisy or answer.mean_error:
        return None
    is_feasible = answer.feasible or not search.parameters.constraints
    is_due = is_feasible and answer.best_cost <= search.sign * stop.target
    is_known = answer.is_repeated and answer.repeated_doubt < math.inf
    return (False, 0.0, True) if is_due and not is_known else None


def within_budget(stop: Stop, search: Search) -> float:
    """The points of this generation that `max_evaluations` pays for. Infinite if it is to be whole.

    It is, unless that would take a whole population more.
    """
    left = (stop.max_evaluations or math.inf) - search.state.evaluations
    return left if left + search.population <= search.state.size else math.inf


def is_spent(stop: Stop, search: Search) -> bool:
    """Whether `max_evaluations` has stopped the run, perhaps within a generation."""
    s, most = search.state, stop.max_evaluations
    if most is None or s.evaluations + s.size <= most:
        return False
    return s.evaluations >= most or search.marks.find(0) >= within_budget(stop, search)


def affordable(stop: Stop, search: Search, seconds: float) -> float:
    """The index up to which a long batch is evaluated before the stop rules are asked again."""
    if stop.max_time is None or not seconds:
        return within_budget(stop, search)
    in_time = max(0.0, stop.max_time - seconds) * search.evaluations / seconds  # at its speed
    return min(within_budget(stop, search), search.marks.find(0) + search.population + in_time)


def stop_reason(
    stop: Stop, search: Search, seconds: float, history: History, scores: Scores | None
) -> str | None:
    """The rule that is met, by its name.

    The order in which values arrive does not count. A run that has `scores` of validations meets
    its target by them alone.
    """
    s, answer, spent = search.state, search.state.answer, is_spent(stop, search)
    if stop.target is not None and (
        scores.sure_cost <= search.sign * stop.target
        if scores
        else target_is_met(stop.target, search, search.answer if spent else answer, history)
    ):
        return "target"
    if answer.ended:
        return answer.ended
    # With a budget, `auto` spends the rest of it on wider searches.
    if answer.settled and all(getattr(stop, key) is None for key in BUDGETS):
        return answer.settled
    if not answer.confirming and has_run_out(stop, search, history, scores):
        return "patience" if stop.patience else "tolerance"
    if spent:
        return "max_evaluations"
    if stop.max_generations is not None and s.generation >= stop.max_generations:
        return "max_generations"
    return "max_time" if stop.max_time is not None and seconds >= stop.max_time else None
