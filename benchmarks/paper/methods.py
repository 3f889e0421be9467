"""Our search and the baselines, at their packages' defaults. Each runs until the meter stops it."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import cma
from cma.restricted_gaussian_sampler import GaussVDSampler
from pypop7.optimizers.es.ccmaes2009 import CCMAES2009
from pypop7.optimizers.es.lmcma import LMCMA
from pypop7.optimizers.es.lmcmaes import LMCMAES
from scipy.optimize import minimize

from benchmarks.paper.cache import AUTO
from benchmarks.paper.meter import Meter, Method, Vector
from lmcma_daemon.search import Parameters, Search, Space, new_search


def ours(
    f: Meter,
    x0: Vector,
    sigma0: float,
    seed: int,
    watch: Callable[[Search], None] | None = None,
    **chosen: Any,
) -> None:
    search = new_search(Parameters.of(len(x0), seed, **chosen), Space.of(x0, sigma0))
    while True:
        for index, x in enumerate(search.stream(search.pending)):
            search.record(index, f(x))
        search.tell()
        if watch:
            watch(search)


def _auto(f: Meter, x0: Vector, sigma0: float, seed: int) -> None:
    """It restarts by itself, and takes failures and infinities. Returns if its search ends."""
    f.never_give_up()
    p = Parameters.of(len(x0), seed, method="auto")
    search = new_search(p, Space.of(x0, sigma0))
    while not search.state.answer.ended:
        pending = search.pending
        for index, value in zip(pending, map(f, search.stream(pending)), strict=True):
            search.record(index, None if math.isnan(value) else value)
        search.tell()


def _pycma(options: dict[str, Any], f: Meter, x0: Vector, sigma0: float, seed: int) -> None:
    strategy = cma.CMAEvolutionStrategy(x0, sigma0, options | {"seed": seed, "verbose": -9})
    while True:
        points = strategy.ask()
        strategy.tell(points, [f(x) for x in points])


def _pypop7(optimizer: Any, f: Meter, x0: Vector, sigma0: float, seed: int) -> None:
    options = {"mean": x0, "sigma": sigma0, "seed_rng": seed, "is_restart": False, "verbose": 0}
    optimizer({"fitness_function": f, "ndim_problem": len(x0)}, options).optimize()


class _GaussianLMCMA(LMCMA):
    def _rademacher(self) -> Any:
        return self.rng_optimization.standard_normal(self.ndim_problem)


def _lbfgs(differences: str | None, f: Meter, x0: Vector, sigma0: float, seed: int) -> None:
    """Returns when its line search fails. An exact gradient is charged n evaluations."""

    def exact(x: Vector) -> Vector:
        assert f.gradient
        f.evaluations += len(x)
        return f.gradient(x)

    unlimited = {"ftol": 0, "gtol": 0, "maxfun": 2**31 - 1, "maxiter": 2**31 - 1}
    minimize(f, x0, method="L-BFGS-B", jac=differences or exact, options=unlimited)


METHODS: dict[str, Method] = {
    "ours": ours,
    AUTO: _auto,
    "L-BFGS exact": partial(_lbfgs, None),
    "L-BFGS forward": partial(_lbfgs, "2-point"),
    "L-BFGS central": partial(_lbfgs, "3-point"),
    "active CMA-ES": partial(_pycma, {"CMA_active": True}),
    "sep-CMA-ES": partial(_pycma, {"CMA_diagonal": True}),
    "VD-CMA": partial(_pycma, GaussVDSampler.extend_cma_options({})),
    "Cholesky-CMA-ES": partial(_pypop7, CCMAES2009),
    "LM-CMA-ES 2014": partial(_pypop7, LMCMAES),
    "pypop7 LMCMA": partial(_pypop7, LMCMA),
    "pypop7 LMCMA, Gaussian": partial(_pypop7, _GaussianLMCMA),
}
