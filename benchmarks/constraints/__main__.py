"""Evaluations that `auto` needs under constraints. Finished runs are kept, and not repeated."""

import argparse
import contextlib
import math
import statistics
from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np
from scipy import optimize

from benchmarks.constraints import problems
from benchmarks.constraints.problems import Problem
from benchmarks.paper.cache import AUTO, Result, cached, code_key
from benchmarks.paper.meter import Vector
from benchmarks.paper.report import table
from lmcma_daemon import minimize

SEEDS = range(1, 6)
SLACK = 1e-6  # within which an equality counts as met
Entrant = Callable[["Meter", int], object]


class Done(BaseException):
    """The goal is reached or the budget spent. `minimize` would take an Exception for a failure."""


class Meter:
    """Counts a problem's evaluations, and keeps each feasible value that was the best so far."""

    def __init__(self, problem: Problem, budget: float, goal: float) -> None:
        self.problem, self.budget, self.goal = problem, budget, goal
        self.count, self.best, self.tolerance = 0, math.inf, 0.0
        self.records: list[tuple[int, float]] = []

    def __call__(self, x: Vector) -> dict[str, object]:
        value, constraints = self.problem.function(x)
        g, h = np.split(np.asarray(constraints), [len(constraints) - self.problem.equalities])
        value, self.count = float(value), self.count + 1
        if value < self.best and (g <= self.tolerance).all() and (np.abs(h) <= SLACK).all():
            self.best = value
            self.records.append((self.count, value))
        if self.best <= self.goal or self.count >= self.budget:
            raise Done
        return {"value": value, "constraints": constraints}


def auto(meter: Meter, seed: int) -> None:
    p = meter.problem
    counts = {"constraints": len(p.function(p.x0)[1]), "equalities": p.equalities}
    settings = {"lower": p.lower, "upper": p.upper, "max_evaluations": 10**9}
    minimize(meter, p.x0, p.sigma0, seed=seed, **counts, **settings)


def scipy_method(name: str, options: dict[str, float], meter: Meter, _: int) -> None:
    """One evaluation gives the value and the constraints, and may violate inequalities too."""
    p, meter.tolerance = meter.problem, SLACK

    @lru_cache(maxsize=4 * len(p.x0))
    def results(x: bytes) -> Vector:
        meter(np.frombuffer(x))
        return np.hstack(p.function(np.frombuffer(x)))

    end = 1 + len(p.function(p.x0)[1]) - p.equalities
    kinds = {"ineq": slice(1, end), "eq": slice(end, None)}
    constraints = [
        {"type": kind, "fun": lambda x, rows=rows: -results(x.tobytes())[rows]}
        for kind, rows in kinds.items()
        if (end > 1 if kind == "ineq" else p.equalities)
    ]
    bounds = [(p.lower, p.upper)] * len(p.x0)
    optimize.minimize(
        lambda x: results(x.tobytes())[0], p.x0, method=name,
        bounds=bounds, constraints=constraints, options=options,
    )  # fmt: skip


ENTRANTS: dict[str, Entrant] = {
    AUTO: auto,
    "SLSQP": partial(scipy_method, "SLSQP", {"maxiter": 10**6, "ftol": 1e-14}),
}


def runs(entrant: str, name: str, budget: float, goal: float = -math.inf) -> list[Result]:
    def run(seed: int) -> Result:
        meter = Meter(getattr(problems, name)(), budget, goal)
        with contextlib.suppress(Done), np.errstate(all="ignore"):
            ENTRANTS[entrant](meter, seed)
        return {"evaluations": meter.count, "best": meter.best, "records": meter.records}

    key = *code_key(entrant), name, budget
    seeds = SEEDS if entrant == AUTO else [1]  # the others draw nothing
    return [cached("constraints", (*key, seed), partial(run, seed)) for seed in seeds]


def needed(results: list[Result], goal: float, n: int) -> str:
    firsts = [next((at for at, f in r["records"] if f <= goal), math.inf) for r in results]
    if (median := statistics.median(firsts)) == math.inf:
        return f"f = {statistics.median(r['best'] for r in results):.6g}"
    return f"{median / n:.0f}n ({sum(at < math.inf for at in firsts)} of {len(firsts)})"


def known() -> None:
    rows = []
    for name in ("volume", "five_planes", "cantilever", "ball", "fifty"):
        problem = getattr(problems, name)()
        n, goal = len(problem.x0), problem.optimum + 1e-6 * abs(problem.optimum)
        rows.append((name, *(needed(runs(e, name, 120 * n, goal), goal, n) for e in ENTRANTS)))
    table("Evaluations to a feasible point within 1e-6", ("problem", *ENTRANTS), rows)


def heat_sink() -> None:
    results = runs(AUTO, "heat_sink", 10_000)
    row = statistics.median(r["best"] for r in results), max(r["best"] for r in results)
    table(
        "The heat sink after 10,000 evaluations", ("median", "worst"), [[f"{x:.3g}" for x in row]]
    )


def applied() -> None:
    rows = []
    for name in ("truss", "portfolio", "crane", "charges", "classifier"):
        problem = getattr(problems, name)()
        n, count = len(problem.x0), len(problem.function(problem.x0)[1])
        results = {entrant: runs(entrant, name, 200 * n) for entrant in ENTRANTS}
        best = min(r["best"] for each in results.values() for r in each)
        goal = best + 1e-4 * abs(best)
        rows.append(
            (name, n, count, f"{best:.6g}", *(needed(r, goal, n) for r in results.values()))
        )
    header = "problem", "n", "constraints", "best", *ENTRANTS
    table("Evaluations to a feasible point within 1e-4 of the best", header, rows)


def noisy() -> None:
    """`volume` in 100 variables from outside, with noise in the value and in the constraint."""

    def run(noise: float, seed: int) -> Result:
        rng, claims = np.random.default_rng(seed), []

        def f(x: Vector) -> dict[str, object]:
            errors = rng.normal(size=2) * noise
            return {
                "value": (x - 1) @ (x - 1) + 100 * errors[0],
                "constraints": [x.mean() - 0.3 + errors[1]],
            }

        def note(intermediate_result: optimize.OptimizeResult) -> None:
            if intermediate_result.feasible:
                claims.append(intermediate_result.x.mean() <= 0.3)

        settings = {"constraints": 1, "method": AUTO, "max_evaluations": 30_000, "callback": note}
        result = minimize(f, np.ones(100), seed=seed, **settings)
        return {
            "evaluations": result.nfev,
            "best": (result.x - 1) @ (result.x - 1) / 49 - 1,
            "true": bool(result.x.mean() <= 0.3),
            "said": bool(result.feasible),
            "claims": len(claims),
            "wrong": claims.count(False),
        }

    rows = []
    for noise in (0.001, 0.01, 0.1):
        key = *code_key(AUTO), "noisy", noise
        results = [cached("constraints", (*key, seed), partial(run, noise, seed)) for seed in SEEDS]
        sums = [sum(r[name] for r in results) for name in ("true", "said", "claims", "wrong")]
        rows.append((noise, f"{statistics.median(r['best'] for r in results):.2%}", *sums))
    header = "noise", "over the optimum", "feasible", "said so", "claims on the way", "wrong"
    table("Under noise, after 30,000 evaluations", header, rows)


EXPERIMENTS = {each.__name__: each for each in (known, heat_sink, noisy, applied)}
parser = argparse.ArgumentParser(prog="python -m benchmarks.constraints", description=__doc__)
parser.add_argument("--only", choices=EXPERIMENTS, nargs="+", default=list(EXPERIMENTS))
for chosen in parser.parse_args().only:
    EXPERIMENTS[chosen]()
