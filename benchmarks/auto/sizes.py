"""Very many variables, very many workers, and very few variables."""

import math
from functools import partial

import numpy as np

from benchmarks.auto.runs import advance, medians
from benchmarks.paper.cache import AUTO, ROOT, Result
from benchmarks.paper.meter import Function, Vector
from benchmarks.paper.report import table
from lmcma_daemon import LMCMA
from lmcma_daemon.config import load
from lmcma_daemon.objective.benchmarks import benchmark

METHODS = (AUTO, "lmcma")
SEEDS = 3


def _start(n: int, seed: int) -> Vector:
    return np.random.default_rng(seed).uniform(-5, 5, n)


def _mild(n: int) -> Function:
    weights = np.logspace(0, 2, n)
    return lambda x: float(weights @ (x * x))


def opening() -> None:
    n = 50_000
    f, sigmas = _mild(n), (1e-4, 0.003, 3.0, 30.0)

    def run(method: str, sigma0: float, seed: int) -> Result:
        x0 = _start(n, seed)
        result = advance(LMCMA(x0, sigma0, seed=seed, method=method), f, 5000)
        return result | {"fall": math.log(f(x0) / result["best"]) * n / result["evaluations"]}

    def fall(method: str, sigma0: float) -> str:
        result = medians(method, ("opening", sigma0), partial(run, method, sigma0), SEEDS)
        return f"{result['fall']:.2f}"

    rows = [(method, *(fall(method, sigma0) for sigma0 in sigmas)) for method in METHODS]
    table("The fall of ln f for each n evaluations", ("σ0", *sigmas), rows)


def million() -> None:
    """The problem of configs/million.toml, with the m that its memory limit gives."""
    config = load(ROOT / "configs" / "million.toml")
    n, name = config.problem.dimension, config.objective.benchmark
    assert n and name
    f, x0 = benchmark(name, n), {"uniform": [-5, 5]}
    search = LMCMA(x0, config.problem.sigma0, dimension=n, seed=1, method=AUTO, m=22)
    start, values = f(search.mean), []
    while search.evaluations < 5000:
        advance(search, f, search.evaluations + 1)
        values.append((search.evaluations, f(search.mean)))
    last_worse = max(count for count, value in values if value >= start)
    row = f"{start:.6g}", last_worse + search.population, f"{values[-1][1]:.6g}"
    table("A million variables", ("x0", "the mean is better from", "after 5,000"), [row])


def population() -> None:
    n = 10_000
    mild = _mild(n)
    cases: dict[str, tuple[Function, float]] = {  # and the share of x0's value that is the target
        "condition 100, to 1/10": (mild, 0.1),
        "condition 100, to 1/10,000": (mild, 1e-4),
        "Rosenbrock, to 1/100": (benchmark("rosenbrock", n), 0.01),
        "steps, to 1/4": (lambda x: float(np.round(x) @ np.round(x)), 0.25),
    }

    def run(name: str, size: int | None, seed: int) -> Result:
        (f, share), x0 = cases[name], _start(n, seed)
        search = LMCMA(x0, 3.0, seed=seed, method=AUTO, population=size)
        return advance(search, f, 50 * n, share * f(x0))

    rows = []
    for name in cases:
        usual, large = (
            medians(AUTO, (name, size), partial(run, name, size), SEEDS)["evaluations"]
            for size in (None, 512)
        )
        rows.append((name, f"{usual:,}", f"{large:,}", f"{large / usual:.2f}"))
    table(f"Evaluations at n = {n:,}", ("", "default population", "512", "ratio"), rows)


def small() -> None:
    units, rosenbrock = np.array([1e-6, 1, 1e3]), benchmark("rosenbrock", 3)
    cases: dict[str, tuple[Function, Vector]] = {
        "sphere, in units of 1e-6, 1 and 1e3": (lambda x: np.sum((x / units - 1) ** 2), 0 * units),
        "Rosenbrock, likewise": (lambda x: rosenbrock(x / units), -units),
        "(x − 3)²": (lambda x: (x[0] - 3) ** 2, np.zeros(1)),
    }

    def run(name: str, seed: int) -> Result:
        f, x0 = cases[name]
        return advance(LMCMA(x0, seed=seed, method=AUTO), f, 10**5, 1e-10)

    results = {name: medians(AUTO, (name,), partial(run, name), 11) for name in cases}
    rows = [(name, f"{r['evaluations']:,}", f"{r['best']:.1g}") for name, r in results.items()]
    table("To 1e-10, with no σ0", ("", "evaluations", "value"), rows)
