"""What is lost without each rule of `auto`, on a problem where that rule matters."""

import math
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

from benchmarks.auto import suites
from benchmarks.auto.runs import medians
from benchmarks.paper.cache import AUTO, Result
from benchmarks.paper.meter import Stop
from benchmarks.paper.report import table
from benchmarks.race.entrants import ENTRANTS
from benchmarks.race.problems import Problem, make
from benchmarks.race.referee import Referee
from lmcma_daemon.search.auto.differences import Differences
from lmcma_daemon.search.auto.rule import Need
from lmcma_daemon.search.auto.rules.survey import Survey

SCALED_NOISE = "condition 10⁴, 2% noise"  # the race has no problem that is noisy and badly scaled


class Ablation(NamedTuple):
    problem: str
    budget: int
    changes: dict[str, Any]  # names within lmcma_daemon.search.auto, and what replaces them


def _assume_doubles(self: Differences, costs: object) -> None:
    own = self._own
    own.stage, own.rounding, own.rounding_at = "gradient", 1e-16 * abs(own.base), own.energy


def _start_at_once(self: Survey) -> Need:
    self.own.first_step = self.at.sigma = self.own.guess
    return Need.SMOOTH


ABLATIONS = {
    "the opening": Ablation(
        "digits*0.01",
        1000,
        {"rules.survey.Survey._opened": _start_at_once, "rules.survey.PLAIN": 0.0},
    ),
    "one-sided sampling": Ablation("digits", 7500, {"rules.quasi_newton.EARLY": 0}),
    "quasi-Newton steps": Ablation(
        "stiff_five", 10_000, {"rules.quasi_newton.QuasiNewton.suits": lambda *_: 0}
    ),
    "the measured diagonal": Ablation(
        "ellipsoid", 10_000, {"lbfgs.Pairs.needs_scaling": lambda self, scaled: False}
    ),
    "the test of the diagonal": Ablation(
        "stiff", 8000, {"lbfgs.Pairs.needs_scaling": lambda self, scaled: True}
    ),
    "measured intervals": Ablation(
        "digits", 15_000, {"differences.Differences._tell_noise": _assume_doubles}
    ),
    "cumulation": Ablation("rot_max", 25_000, {"rules.survey.ROUGH": math.inf}),
    "its shorter steps": Ablation("steps", 25_000, {"rules.cumulation.STEP": 1.0}),
    "the wider search": Ablation("rastrigin", 50_000, {"search.MOST_RESTARTS": 0}),
    "the rule for noise": Ablation("noise_plus", 25_000, {"terrain.NOISY": math.inf}),
    "the average of the means": Ablation("noise_plus", 50_000, {"noisy_rule.MEMORY": math.inf}),
    "the shrinking radius": Ablation("lopsided", 5000, {"rules.averaging.BIAS": math.inf}),
    "the cap on a noisy step": Ablation("digits_batches", 15_000, {"rules.averaging.LONGEST": 1.0}),
    "learned scales": Ablation(SCALED_NOISE, 40_000, {"sampler.GROWTH": 0.0}),
}


def _problem(name: str, seed: int) -> Problem:
    if name in ("lopsided", "stiff"):
        case = getattr(suites, name)(np.random.default_rng(seed))
        return Problem(case.true, case.x0, case.sigma0, 0, case.noisy)
    if name != SCALED_NOISE:
        return make(name, seed)
    rng, weights = np.random.default_rng(seed), np.logspace(0, 4, 200)

    def f(x: Any) -> float:
        return float(weights @ (x * x))

    return Problem(f, rng.uniform(-5, 5, 200), 3.0, 0, lambda x: f(x) * (1 + 0.02 * rng.normal()))


def _run(ablation: Ablation, seed: int) -> Result:
    problem = replace(_problem(ablation.problem, seed), budget=ablation.budget)
    referee, (_, search) = Referee(problem), ENTRANTS[AUTO]
    with ExitStack() as stack, suppress(Stop):
        for name, value in ablation.changes.items():
            stack.enter_context(patch(f"lmcma_daemon.search.auto.{name}", value))
        search(referee, problem.x0.copy(), problem.sigma0, seed)
    return {"evaluations": referee.evaluations, "best": referee.trace()[-1]}


def report() -> None:
    rows = []
    for rule, ablation in ABLATIONS.items():
        key, whole = ablation[:2], ablation._replace(changes={})
        kept = medians(AUTO, key, partial(_run, whole), 3)["best"]
        lost = medians(AUTO, (*key, rule), partial(_run, ablation), 3)["best"]
        rows.append((rule, ablation.problem, f"{ablation.budget:,}", f"{kept:.3g}", f"{lost:.3g}"))
    table("The true value", ("rule", "problem", "evaluations", "with", "without"), rows)
