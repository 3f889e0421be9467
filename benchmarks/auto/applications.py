"""Five small applications, on which `auto` meets the paper's method with each of its options."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import cdist, pdist

from benchmarks.auto.runs import medians
from benchmarks.paper.cache import AUTO, Result
from benchmarks.paper.meter import Stop, Vector
from benchmarks.paper.report import table
from benchmarks.race.problems import Problem
from benchmarks.race.referee import Referee
from lmcma_daemon import LMCMA

Bounded = tuple[Problem, float, float]  # with its lower and upper bound
Rng = np.random.Generator
SEEDS, BUDGET = 15, 10_000
SETTINGS: dict[str, dict[str, Any]] = {
    AUTO: {"method": AUTO},
    "the paper's": {"method": "lmcma"},
    "noisy": {"method": "lmcma", "noisy": True},
    "learn_scales": {"method": "lmcma", "learn_scales": True},
}
LBFGS = "L-BFGS-B"


def cluster(rng: Rng) -> Bounded:
    """The Lennard-Jones energy of 38 atoms, from a jittered lattice. The least is -173.93."""

    def energy(x: Vector) -> float:
        inverse = pdist(x.reshape(-1, 3), "sqeuclidean") ** -3
        return float(4 * inverse @ (inverse - 1))

    sites = rng.permutation(np.argwhere(np.ones((4, 4, 3))))[:38]
    return (
        Problem(energy, 1.2 * sites.ravel() + rng.normal(0, 0.05, 114), 0.1, BUDGET),
        -np.inf,
        np.inf,
    )


def epidemic(rng: Rng) -> Bounded:
    """Fit 40 contact rates, of three days each, so that an SIR model gives the daily cases."""

    def log_cases(rates: Vector) -> Vector:
        healthy, ill, cases = 1.0, 1e-5, []
        for rate in np.repeat(rates, 3).tolist():
            new = healthy * -math.expm1(-rate * ill)
            healthy, ill = healthy - new, 0.8 * ill + new
            cases.append(new)
        return np.log(np.array(cases) + 1e-12)

    seen = log_cases(0.28 + 0.15 * np.sin(np.arange(40) / 4)) + rng.normal(0, 0.05, 120)

    def misfit(x: Vector) -> float:
        return float(np.mean((log_cases(x) - seen) ** 2))

    return Problem(misfit, np.full(40, 0.5), 0.2, BUDGET), 0.0, 2.0


def low_pass(rng: Rng) -> Bounded:
    """The largest ripple of a symmetric FIR filter with 48 free taps."""
    angles = np.pi * np.r_[np.linspace(0, 0.3, 120), np.linspace(0.34, 1, 260)]
    waves, wanted = np.cos(np.outer(angles, np.arange(48))), np.arange(380) < 120

    def ripple(x: Vector) -> float:
        return float(np.abs(waves @ x - wanted).max())

    return Problem(ripple, np.zeros(48), 0.1, BUDGET), -np.inf, np.inf


def stock(rng: Rng) -> Bounded:
    """Orders of 60 goods that share a store. A value is the cost of eight simulated days."""
    usual, margins = np.exp(rng.uniform(1, 4, 60)), rng.uniform(1, 6, 60)

    def demands(days: int) -> Vector:
        return usual * np.exp(0.4 * rng.normal(size=(days, 60)) + 0.2 * rng.normal(size=(days, 1)))

    def cost(x: Vector, demand: Vector) -> float:
        daily = np.maximum(x - demand, margins * (demand - x)).sum(axis=1)
        return float(daily.mean() + 2 * max(0.0, x.sum() - usual.sum()))

    true = partial(cost, demand=demands(2000))
    return Problem(true, np.zeros(60), 10.0, BUDGET, lambda x: cost(x, demands(8))), 0.0, np.inf


def sensors(rng: Rng) -> Bounded:
    """The share of 600 houses, in six villages, that 25 sensors leave out of range."""
    houses = np.repeat(rng.uniform(0.15, 0.85, (6, 2)), 100, axis=0) + rng.normal(0, 0.08, (600, 2))

    def missed(x: Vector) -> float:
        return float(np.mean(cdist(x.reshape(-1, 2), houses).min(axis=0) > 0.08))

    return Problem(missed, rng.uniform(0, 1, 50), 0.3, BUDGET), 0.0, 1.0


def _run(make: Callable[[Rng], Bounded], entrant: str, seed: int) -> Result:
    problem, lower, upper = make(np.random.default_rng(seed))
    f, x0 = Referee(problem), problem.x0.copy()
    with suppress(Stop):
        if entrant == LBFGS:
            options = {"maxfun": 10**9, "maxiter": 10**9, "ftol": 0, "gtol": 0}

            def show(x: Vector) -> None:
                f.mean = lambda: x

            bounds = [(lower, upper)] * len(x0)
            minimize(f, x0, method=LBFGS, bounds=bounds, callback=show, options=options)
        else:
            limits = {"lower": lower, "upper": upper, "max_evaluations": BUDGET}
            search = LMCMA(x0, problem.sigma0, seed=seed, **limits, **SETTINGS[entrant])
            f.mean = lambda: search.mean
            while not search.stop_reason:
                points = search.ask()
                search.tell(points, [f(x) for x in points])
    trace = f.trace()
    return {"evaluations": f.evaluations, "early": trace[19], "best": trace[-1]}


def report() -> None:
    entrants, rows = [*SETTINGS, LBFGS], []
    for make in (cluster, epidemic, low_pass, stock, sensors):
        name = make.__name__
        results = [
            medians(e, ("applications", name), partial(_run, make, e), SEEDS) for e in entrants
        ]
        for reading, spent in (("early", BUDGET // 5), ("best", BUDGET)):
            rows.append((name, f"{spent:,}", *(f"{result[reading]:.4g}" for result in results)))
    table("The true value", ("problem", "evaluations", *entrants), rows)
