"""The stop rules `patience` and `tolerance`.

They keep nothing and read only the history, so they may change during a run, and a kill loses
nothing of them.
"""

import bisect
import itertools
import math
import statistics

from lmcma_daemon.aliases import Floats
from lmcma_daemon.config import Stop
from lmcma_daemon.search import Answer, Search

from .history import History
from .validation import Scores

# The patience of a `tolerance` that comes without one is the longer of these.
GRADIENTS = 10  # of n + 1 evaluations: a descent may crawl for a few steps, and then speed up
GENERATIONS = 25  # the best value rests while a σ0 that is far off is put right
# Under noise a stretch must be long enough to show a gain of this share of the value, or of what
# the run has gained if that is less, by so many standard errors. LONGEST rows are always enough.
VISIBLE, ERRORS, LONGEST = 0.02, 2, 128
FEWEST = 16  # rows that show the noise
AVERAGED = 64  # the most generations that one value of `auto`'s mean stands for


def patience_of(stop: Stop, search: Search) -> int:
    n = search.parameters.dimension
    return stop.patience or max(GRADIENTS * (n + 1), GENERATIONS * search.population)


def can_wait_for_probes(stop: Stop, search: Search) -> bool:
    """Whether the answer is to be probed before these rules stop the run.

    A short patience is taken at its word, since the probes cost several gradients.
    """
    if not stop.patience and stop.tolerance is None:
        return False
    is_long = patience_of(stop, search) >= GRADIENTS * (search.parameters.dimension + 1)
    return is_long and search.can_be_probed and not search.state.answer.is_luck


def has_run_out(stop: Stop, search: Search, history: History, scores: Scores | None) -> bool:
    """Whether the last `patience` evaluations have together gained no more than the tolerance.

    A run that has `scores` of validations is judged by them, as for its target.
    """
    if not stop.patience and stop.tolerance is None:
        return False
    s, answer = search.state, search.state.answer

    def column(name: str) -> Floats:  # a fork that changes the search begins anew
        return history.column(name, s.generation, s.changed_at)

    def is_no_gain(before: float, now: float) -> bool:
        return now < math.inf and before - now <= (stop.tolerance or 0.0) * abs(now)

    # The newest row that is old enough.
    then = bisect.bisect(column("evaluations"), s.evaluations - patience_of(stop, search)) - 1
    if then < 0:
        return False
    if scores:
        generation = column("generation")[then]
        if scores.best_generation is None or scores.generation <= generation:
            return False
        if scores.best_generation <= generation:
            return True
        # A score that is better than the best one was infeasible.
        earlier = search.sign * column("validation_value")[: then + 1]
        before = earlier[earlier >= scores.best_cost].min(initial=math.inf)
        return is_no_gain(float(before), scores.best_cost)
    if search.parameters.constraints and answer.feasible is not None:
        allowed, before = search.parameters.constraint_tolerance, column("violation").item(then)
        if not answer.feasible:
            return is_no_gain(before, answer.violation)
        if before > allowed and not answer.is_mean:
            return False
    if not answer.noisy:
        before = search.sign * column("best_value").item(then)
        # The paper's method may gain for long behind an early hit, since it never goes back to it.
        if not stop.patience and search.parameters.method == "lmcma":
            before = max(before, s.median_cost)
        return is_no_gain(before, answer.cost)
    # A record would be luck, so the typical cost is compared with that of the stretch before.
    # The mean counts while the answer is x0 too, since it may be gaining what has yet to be shown.
    name = "median_value" if answer.is_luck else "mean_value" if answer.phase else "best_value"
    costs = (search.sign * column(name)).tolist()
    rows, first = max(1, len(costs) - 1 - then), next(filter(math.isfinite, costs), math.inf)
    while 2 * rows <= len(costs):
        before, now = map(statistics.median, (costs[-2 * rows : -rows], costs[-rows:]))
        visible = max((stop.tolerance or 0.0) * abs(now), VISIBLE * min(abs(now), first - now))
        if ERRORS * _error_between(costs, rows, answer) <= visible:
            return is_no_gain(before, now)
        if rows >= LONGEST:  # the differences from x0, on the same seeds, may show what these hide
            return is_no_gain(before, now) and not answer.gain_grows
        rows = min(2 * rows, LONGEST)
    return False


def _error_between(costs: list[float], rows: int, answer: Answer) -> float:
    """Of the difference between the last two stretches of so many rows."""
    if answer.phase and answer.is_mean:  # each row is itself an average
        return answer.mean_error * math.sqrt(2 * min(1.0, AVERAGED / rows))
    steps = [abs(a - b) for a, b in itertools.pairwise(costs[-max(2 * rows, FEWEST) :])]
    return sum(steps) / len(steps) * math.sqrt(2 / rows)
