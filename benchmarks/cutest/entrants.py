"""The solvers. None is given a gradient or a budget, and no tolerance stops it early."""

from collections.abc import Callable
from functools import partial
from typing import Any

import cma
import numpy as np
from scipy import optimize

from benchmarks.cutest.problems import BOUNDED, CONSTRAINED, FREE, Problem
from benchmarks.paper.cache import AUTO
from benchmarks.paper.meter import Function
from lmcma_daemon import minimize

ENDLESS = 10**9


def _auto(f: Function, p: Problem, seed: int) -> None:
    limits = {"lower": p.lower, "upper": p.upper, "constraints": p.constraints}
    minimize(f, p.x0, seed=seed, max_evaluations=ENDLESS, **limits)


def _scipy(method: str, options: dict[str, Any], f: Function, p: Problem, seed: int) -> None:
    limits = {"bounds": optimize.Bounds(p.lower, p.upper), "constraints": p.constraints}
    optimize.minimize(f, p.x0, method=method, options=options | {"maxiter": ENDLESS}, **limits)


def _pycma(f: Function, p: Problem, seed: int) -> None:
    sigma0 = 0.3 * max(1.0, np.abs(p.x0).mean())
    strategy = cma.CMAEvolutionStrategy(p.x0, sigma0, {"seed": seed, "verbose": -9})
    while True:
        strategy.tell(points := strategy.ask(), [f(x) for x in points])


_LBFGSB = {"maxfun": ENDLESS, "ftol": 0, "gtol": 0, "maxcor": 24}
# By name: the label in tables and figures, and the solver.
ENTRANTS: dict[str, tuple[str, Callable[[Function, Problem, int], None]]] = {
    AUTO: (AUTO, _auto),
    "slsqp": ("SLSQP", partial(_scipy, "SLSQP", {"ftol": 1e-14})),
    "lbfgsb": ("L-BFGS-B", partial(_scipy, "L-BFGS-B", _LBFGSB)),
    "pycma": ("CMA-ES", _pycma),
}
RIVALS = {FREE: ("lbfgsb", "slsqp", "pycma"), BOUNDED: ("lbfgsb", "slsqp"), CONSTRAINED: ("slsqp",)}
