"""A finding, and the remedies that several share."""

import math
from enum import StrEnum
from typing import NamedTuple

from lmcma_daemon.aliases import Json
from lmcma_daemon.config.settings import SETTINGS
from lmcma_daemon.search.parameters import LEAST_AUTO_POPULATION, Parameters

from .evidence import Evidence

FRESH = 0.1  # a fresh σ, over the first: the mean is then much nearer the optimum than x0 was


class Action(StrEnum):
    """What a remedy does. `inspection/remedies.py` spells it as a command."""

    FORK = "fork"
    RESUME = "resume"
    RESCALE = "rescale"  # a fork in which each variable's scale suits its size
    EXPORT_BEST = "best"
    EXPORT_VALIDATED = "validated"
    START_WORKERS = "start workers"


class Remedy(NamedTuple):
    action: Action
    settings: Json  # by section.key; None is one that the fork drops by itself


class Finding(NamedTuple):
    code: str
    text: str  # the evidence, and what it means
    remedy: Remedy


NOTHING_LEFT = Remedy(Action.EXPORT_BEST, {})  # only a change of the objective can help


def rounded(value: float) -> float:
    return float(f"{value:.2g}")


def first_step(e: Evidence) -> float:
    return e.answer.first_step or e.sigma0


def fork_with(settings: Json) -> Remedy:
    return Remedy(Action.FORK, settings)


def _larger_population(e: Evidence) -> Remedy:
    """The last thing to try, so that following one remedy after another comes to an end."""
    p = e.parameters
    usual = Parameters.of(p.dimension, 0, method=p.method, constraints=p.constraints).population
    if p.population > 2 * usual or e.answer.best_cost == math.inf:
        return NOTHING_LEFT
    return fork_with({"search.population": 4 * usual, "problem.sigma0": e.sigma0})


def other_search(e: Evidence) -> Remedy:
    """For a search that gets nowhere: `auto`, without the settings that it would refuse."""
    if e.answer.phase:
        return _larger_population(e)
    given = {
        key: one for key, one in SETTINGS["search"].items() if getattr(e.search, key) != one.default
    }
    settings: Json = {f"search.{key}": None for key, one in given.items() if one.only_for}
    if e.parameters.population < LEAST_AUTO_POPULATION and "population" in given:
        settings["search.population"] = 2 * LEAST_AUTO_POPULATION
    return fork_with({"search.method": "auto"} | settings)


def cumulation(e: Evidence) -> Remedy:
    """For a search that is stuck at an edge: a fresh σ, and a rule that keeps it there."""
    p = e.parameters
    if e.answer.noisy or p.constraints:
        return _larger_population(e)
    method = {"search.method": "lmcma"} if e.answer.phase else {}
    sigma0 = rounded(FRESH * max(e.sigma0, first_step(e)))
    return fork_with({**method, "search.noisy": True, "problem.sigma0": sigma0})


def budgets(e: Evidence) -> list[tuple[str, float, float]]:
    """Each budget that is set: its key, its limit, and how much of it is spent."""
    s = e.state
    spent = {
        "max_evaluations": s.evaluations,
        "max_generations": s.generation,
        "max_time": e.seconds,
    }
    return [(key, limit, used) for key, used in spent.items() if (limit := getattr(e.stop, key))]


def with_budget(remedy: Remedy, e: Evidence) -> Remedy:
    """The remedy, with each budget that is over half spent given anew."""
    if remedy.action not in (Action.FORK, Action.RESUME, Action.RESCALE):
        return remedy
    anew = {
        f"stop.{key}": (2 + math.floor(used / limit - 0.5)) * limit
        for key, limit, used in budgets(e)
        if used > limit / 2 and f"stop.{key}" not in remedy.settings
    }
    return remedy._replace(settings=remedy.settings | anew)
