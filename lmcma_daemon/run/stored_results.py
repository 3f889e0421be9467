"""The results by which a run knows its objective and its validation, and how to ask for them."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.backends.evaluator import Evaluator
from lmcma_daemon.objective.context import Context
from lmcma_daemon.objective.results import Metrics
from lmcma_daemon.search.recipes import write

from .agreement import MOST_REPEATS, Expected
from .ledger import Origin
from .run import Run
from .validation import validation_seed

_LEAST_VIOLATION = 1e-9  # a point on a constraint may fall to either side of it on another CPU
_SHARES = (1, 0, 0.5, 0.25, 0.75, 0.125, 0.625, 0.875)  # of the generations so far


class Stored(NamedTuple):
    """A point with its result."""

    form: Callable[[Any], object]  # writes it to a `Target`
    cost: Expected
    excess: Expected  # of its violation over the tolerance
    # Of the k-th repeat. What is not known of the first evaluation's context varies with k, so
    # that any dependence on it shows as noise.
    context: Callable[[int], Context]


def stored_answer(run: Run, evaluator: Evaluator) -> Stored | None:
    """The best point or, where that is luck that cannot be repeated, the mean."""
    search, s, (answer, index) = run.search, run.search.state, run.search.leader()
    cost, origin = answer.best_cost, run.ledger.vitals.checks.best_origin
    # Those that it had are not kept. Two others show whether they matter.
    totals = [run.totals, {}] if evaluator.gets("totals") else [{}]
    if index is not None:
        origin = Origin(cost, cost, run.first_number + index, run.generation_seed, run.generation)
        totals = [run.totals]
    elif not origin or origin.cost != cost:
        origin = None
    elif not origin.had_totals:
        totals = [{}]
    elif evaluator.gets("totals") and not run.totals:  # a fork has dropped them
        return None
    exact = origin is not None and len(totals) == 1
    if answer.is_mean and len(recent := _finite(s.recent)) >= MOST_REPEATS:
        is_repeatable = exact and (answer.shares_noise or "index" in evaluator.settings.provide)
        if not is_repeatable:
            return _stored_mean(run, recent, totals)
    if cost == math.inf:
        return None

    recent = _finite(s.previous_costs if s.generation else s.costs[s.marks > 0])
    noisy = answer.noisy or bool(answer.mean_error)
    bests = run.column("best_value", 0)
    worst = max([origin.worst if origin else cost, *recent])
    expected = Expected(
        cost,
        # Chance only makes the best value worse, but other totals may as well make it better.
        usual=(cost if len(totals) == 1 else cost - (worst - cost), worst),
        noisy=noisy and not (exact and evaluator.gets("seed", "generation", "index")),
        ties=len(set(recent)) < len(recent) or answer.ties,
        start=abs(next(iter(_finite(bests)), 0.0)),
    )
    context = partial(_context, run, origin, totals)
    return Stored(search.form_best, expected, _excess(run, answer.best_violation), context)


def _stored_mean(run: Run, recent: list[float], totals: list[Metrics]) -> Stored:
    answer = run.search.state.answer
    # The mean has moved since those values. Quartiles, since noise may have long tails.
    low, high = (sorted(recent)[k * len(recent) // 4] for k in (1, 3))
    margin = 2 * (high - low + answer.noise)
    usual = min(low, recent[-1]) - margin, max(high, recent[-1]) + margin
    expected, excess = Expected(answer.mean_cost, usual, True), _excess(run, answer.mean_violation)
    if not answer.mean_feasible:  # only a margin that is sure makes up for the mean's last move
        excess = excess._replace(least=math.inf)
    return Stored(run.search.form_mean, expected, excess, partial(_context, run, None, totals))


def stored_validation(run: Run) -> Stored | None:
    """The mean that had the best score."""
    validation, s = run.validation, run.search.state
    if not validation or (x := validation.best_x) is None:
        return None
    best, generation = validation.scores.best_cost, validation.best_generation or 0
    later = run.history.column("validation_value", s.generation, generation)
    worst = max(_finite(np.append(validation.sign * later, [validation.scores.cost, best])))

    def context(k: int) -> Context:
        number, seed = generation * run.population + k, validation_seed(run.search)
        return Context(number, seed, generation, validation.best_totals, validating=True)

    expected = Expected(best, (best, worst))
    return Stored(lambda out: write(out, np.copyto, x), expected, _excess(run, 0.0), context)


def _context(run: Run, origin: Origin | None, totals: list[Metrics], k: int) -> Context:
    if origin and (len(totals) == 1 or k < len(totals)):
        return Context(origin.number, origin.seed, origin.generation, totals[k % len(totals)])
    # A number that no evaluation has had, since an objective may name its files by it.
    number = run.first_number + run.search.state.size + k
    generation = int(_SHARES[k % len(_SHARES)] * run.generation)
    return Context(number, run.search.seed_of(generation), generation, totals[k % len(totals)])


def _excess(run: Run, violation: float) -> Expected:
    excess = max(0.0, violation - run.search.parameters.constraint_tolerance)
    noisy = run.search.state.answer.constraints_vary
    return Expected(excess, (0.0, excess), noisy, least=_LEAST_VIOLATION)


def _finite(numbers: Floats) -> list[float]:
    return list(numbers[np.isfinite(numbers)].tolist())
