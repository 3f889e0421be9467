"""Findings about evaluations that are lost, workers that idle, and a budget that cannot do."""

import math

import numpy as np

from lmcma_daemon.backends.usage import PAUSED
from lmcma_daemon.config.settings import MOST_POPULATION
from lmcma_daemon.host import without_credentials
from lmcma_daemon.run.census import is_young
from lmcma_daemon.run.losses import FAILED, INFINITE
from lmcma_daemon.run.run import Run

from .descent import is_auto, last_third, quantile
from .findings import (
    NOTHING_LEFT,
    Action,
    Finding,
    Remedy,
    budgets,
    cumulation,
    fork_with,
    other_search,
)
from .stuck import CONSTRAIN

MANY, FEWEST = 0.1, 10  # losses, as a share and as a count
RETRIES, LONGER = 2, 4  # and the factor on a timeout
TOO_FEW, ENOUGH = 2, 10  # evaluations for each variable; an easy problem takes about 8
MOST_MORE, MODEST = 10, 10_000  # a remedy asks for at most so many times a budget, or this one
STARVED, FILLED = 0.4, 0.8  # shares of the workers' time
SHORTEST_CALL = 0.005  # seconds; with shorter ones the workers wait for the daemon
SMOOTH = 0.25  # a share of the evaluations that gradients keep only where the objective is smooth
ROUNDS = 3  # generations, or calls for each worker, by when the start counts for little


def losses(run: Run, cause: Finding | None) -> Finding | None:
    """`cause` is what is wrong with the search. Its remedy serves here too."""
    untold = run.search.evaluations - run.search.state.evaluations  # a gradient may have many
    evaluations, kinds = run.ledger.vitals.losses.recent(untold)
    lost, objective = sum(count for _, count in kinds), run.objective
    if lost < FEWEST or lost <= MANY * evaluations:
        return None
    counts = ", ".join(f"{count:,} {kind}" for kind, count in kinds)
    text = f"{lost:,} of the last {evaluations:,} evaluations gave no finite value: {counts}."
    kind, answer, auto = kinds[0][0], run.search.state.answer, is_auto(run)
    # Ask and tell, whose failures have no kind, cannot retry. `auto` repeats points, and so knows.
    may_retry = kind != INFINITE and (kind != FAILED or objective.is_named)
    by_chance = not auto or answer.fails_by_chance
    if kind == "timeout" and objective.timeout:
        text += " Unless those calls hang, give them more time."
        remedy = Remedy(Action.RESUME, {"objective.timeout": LONGER * objective.timeout})
    elif may_retry and by_chance and objective.retries < RETRIES:
        text += " The log has the first of each kind. If they come by chance, retries hide them."
        remedy = Remedy(Action.RESUME, {"objective.retries": RETRIES})
    elif cause:
        remedy = cause.remedy
    elif answer.best_cost == math.inf:
        text += " Start from a feasible x0."
        remedy = other_search(run)
    elif auto and by_chance:
        text += " They come by chance, since a point that had a value has lost it."
        remedy = NOTHING_LEFT
    else:
        text += f" They may lie behind a wall. {CONSTRAIN}"
        remedy = cumulation(run)
    return Finding("failures", text, remedy)


def _generation_size(run: Run) -> int:
    """The population, or the mean size of late, since some rules have their own."""
    counts, generations = last_third(run, "evaluations"), last_third(run, "generation")
    size = np.ptp(counts) / np.ptp(generations) if len(counts) > 1 else 0
    return round(size) if size and is_auto(run) else run.population


def _is_gaining(run: Run) -> bool:
    """Whether the value that leads is better in the last third of the history than in the first.

    For `auto` that is the mean's, since the probes of an opening gain a little before any step.
    """
    noisy = run.search.state.answer.noisy
    name = "mean_value" if is_auto(run) else "median_value" if noisy else "best_value"
    costs = run.search.sign * run.column(name, 0)
    third = math.ceil(len(costs) / 3)
    return bool(third) and quantile(costs[-third:]) < quantile(costs[:third])


def small_budget(run: Run, ending: str) -> Finding | None:
    """Only for a run that gains nothing: the tuning of a large model never has n evaluations.

    An averaged answer has either gained or is `unbeaten`.
    """
    s, n = run.search.state, run.search.parameters.dimension
    is_early = not ending and is_young(run.search, run.history, s.valid_from)
    if is_early or s.answer.is_mean or _is_gaining(run):
        return None
    # The evaluations that one unit of each budget buys.
    worth = {"max_evaluations": 1.0, "max_generations": _generation_size(run)}
    if s.generation >= ROUNDS:
        worth["max_time"] = s.evaluations / max(run.seconds, 1e-9)
    allowed = {key: limit * worth[key] for key, limit, _ in budgets(run) if key in worth}
    key = min(allowed, key=allowed.__getitem__, default=None)
    if not key or max(allowed[key], s.evaluations) >= TOO_FEW * n:
        return None
    text = (
        f"{key} allows {'about ' * (key == 'max_time')}{allowed[key]:,.0f} evaluations for {n:,} "
        "variables, and the run is not gaining. Even an easy problem takes about 8 for each."
    )
    enough = min(ENOUGH * n, max(MOST_MORE * max(allowed[key], s.evaluations), MODEST))
    wanted = {k: math.ceil(enough / worth[k]) for k in allowed if allowed[k] < enough}
    return Finding(
        "budget", text, Remedy(Action.RESUME, {f"stop.{k}": v for k, v in wanted.items()})
    )


def idle_workers(run: Run) -> Finding | None:
    """The wait for a generation's slowest call is much the same however many points it has."""
    usage, size = run.ledger.vitals.usage, _generation_size(run)
    workers, share = usage.workers, usage.busy_share
    if usage.waiting_for and run.objective.scheduler:
        place = without_credentials(run.objective.scheduler)
        text = "The Dask scheduler has no workers."  # a plot shows it, and so it holds no setting
        if usage.waiting_for == PAUSED:
            text = "Dask has paused workers. Replace them by ones with a larger --memory-limit."
        text += " Put the credentials in place of ***." * (place != run.objective.scheduler)
        remedy = Remedy(Action.START_WORKERS, {"objective.scheduler": place})
        return Finding("no_workers", text, remedy)
    # A generation is cut into at least one call for each worker, if it has the points.
    rows = min(run.objective.batch or 1, math.ceil(size / max(workers, 1)))
    calls = math.ceil(size / rows)
    if not share or usage.calls < ROUNDS * min(workers, calls):
        return None
    if usage.starved < STARVED * usage.offered or usage.busy < SHORTEST_CALL * usage.calls:
        return None
    # As if every worker had at least one call.
    busy = usage.busy * max(1, workers / calls)
    wait = (usage.starved + usage.busy - busy) / busy
    rounds = math.ceil(max(1, calls / workers) * wait * FILLED / (1 - FILLED))
    wanted = max(rounds, calls // workers + 1) * workers * rows
    wanted = min(wanted + wanted % 2, MOST_POPULATION)
    settings = {"search.population": wanted} | (
        {"objective.batch": rows} if run.objective.batch else {}
    )
    text = (
        f"{workers:,} workers are busy {share:.0%} of the time: they wait for the end of each "
        f"generation of {size:,}. A population of {wanted:,} would keep them up to "
        f"{FILLED:.0%} busy, though it gains less from each evaluation."
    )
    if run.search.state.answer.gradient_share > SMOOTH:
        text += " But a generation that measures a gradient keeps its size."
    return Finding("idle_workers", text, fork_with(settings))
