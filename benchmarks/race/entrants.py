"""The searches of the race. Each runs until it ends, or until its referee stops it."""

import itertools
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

import cma
import numpy as np
from cma.restricted_gaussian_sampler import GaussVkDSampler
from crfmnes import CRFMNES
from pypop7.optimizers.es.mmes import MMES
from scipy.optimize import minimize

from benchmarks.paper.cache import AUTO
from benchmarks.paper.meter import Vector
from benchmarks.race.referee import Referee
from lmcma_daemon import LMCMA

Entrant = Callable[[Referee, Vector, float, int], None]


def _ours(f: Referee, x0: Vector, sigma0: float, seed: int, **settings: Any) -> None:
    with LMCMA(x0, sigma0, seed=seed, **settings) as search:
        while not search.stop_reason:
            points = search.ask()
            search.tell(points, [f(x) for x in points])
            f.mean = lambda: search.mean


def _pycma(options: dict[str, Any], f: Referee, x0: Vector, sigma0: float, seed: int) -> None:
    strategy = cma.CMAEvolutionStrategy(x0, sigma0, options | {"seed": seed, "verbose": -9})
    while True:
        points = strategy.ask()
        strategy.tell(points, [f(x) for x in points])
        f.mean = lambda: strategy.mean


def _crfmnes(f: Referee, x0: Vector, sigma0: float, seed: int) -> None:
    n = len(x0)
    population = (5 + int(3 * np.log(n))) // 2 * 2  # the usual size, rounded up to an even one
    options = {"seed": seed, "use_constraint_violation": False}
    strategy = CRFMNES(n, lambda x: f(x[:, 0]), x0[:, None], sigma0, population, **options)
    while True:
        strategy.one_iteration()
        f.mean = lambda: strategy.m[:, 0]


def _mmes(f: Referee, x0: Vector, sigma0: float, seed: int) -> None:
    """pypop7 does not show the mean, so the average of the last points stands in for it."""
    recent: deque[Vector] = deque(maxlen=200)
    f.mean = lambda: np.mean(recent, axis=0)

    def function(x: Vector) -> float:
        recent.append(x.copy())
        return f(x)

    problem = {"fitness_function": function, "ndim_problem": len(x0)}
    options = {"mean": x0, "sigma": sigma0, "seed_rng": seed, "is_restart": False, "verbose": 0}
    MMES(problem | {"lower_boundary": x0 - 1, "upper_boundary": x0 + 1}, options).optimize()


def _lbfgs(f: Referee, x0: Vector, sigma0: float, seed: int) -> None:
    """On forward differences. It returns when its line search fails."""

    def show(x: Vector) -> None:
        f.mean = lambda: x

    options = {"maxfun": 10**9, "maxiter": 10**9, "ftol": 0, "gtol": 0, "maxcor": 24}
    minimize(f, x0, method="L-BFGS-B", callback=show, options=options)


def _openai_es(f: Referee, x0: Vector, sigma0: float, seed: int) -> None:
    """25 mirrored pairs, centred ranks and Adam, with a fixed σ and a rate of 0.3σ. Not tuned."""
    rng, x = np.random.default_rng(seed), x0
    first, second = np.zeros(len(x)), np.zeros(len(x))  # Adam's moments
    f.mean = lambda: x
    for t in itertools.count(1):
        draws = rng.normal(size=(25, len(x)))
        values = [f(x + sign * sigma0 * z) for z in draws for sign in (1, -1)]
        ranks = np.argsort(np.argsort(values))
        slope = (ranks[::2] - ranks[1::2]) @ draws
        first, second = 0.9 * first + 0.1 * slope, 0.999 * second + 0.001 * slope * slope
        x = x - 0.3 * sigma0 * first / (1 - 0.9**t) / (np.sqrt(second / (1 - 0.999**t)) + 1e-12)


PAPER = "ours"
# By name: the label in tables and figures, and the search. Only the rivals set marks.
RIVALS: dict[str, tuple[str, Entrant]] = {
    PAPER: ("the paper's method", partial(_ours, method="lmcma")),
    "ours_noisy": ("with noisy", partial(_ours, noisy=True)),
    "ours_scales": ("with learn_scales", partial(_ours, learn_scales=True)),
    "sep": ("sep-CMA-ES", partial(_pycma, {"CMA_diagonal": True})),
    "vkd": ("VkD-CMA", partial(_pycma, GaussVkDSampler.extend_cma_options({}))),
    "crfmnes": ("CR-FM-NES", _crfmnes),
    "mmes": ("MMES", _mmes),
    "lbfgs": ("L-BFGS", _lbfgs),
    "openai": ("OpenAI-ES", _openai_es),
}
ENTRANTS: dict[str, tuple[str, Entrant]] = {AUTO: (AUTO, partial(_ours, method="auto"))} | RIVALS
