"""When a search can get no further, and what to try then."""

import math

from .parameters import Parameters
from .state import State

FLAT_GENERATIONS = 20
SIGMA_RANGE = 1e20  # how far σ may move from σ0, either way

ADVICE = {
    "flat": "the values no longer differ: the search has converged, or is on a plateau "
    "(then try a larger sigma0, or noisy = true)",
    "infeasible": "every value was infinite: start from a feasible x0, with a smaller sigma0",
    "sigma_collapsed": "σ has collapsed: the search has converged, or the objective is noisy "
    "(then try noisy = true)",
    "sigma_diverged": "σ has diverged: the objective seems unbounded; check its sign "
    "(maximize), or set lower and upper",
}


def ending(p: Parameters, s: State, sigma0: float) -> str:
    """A key of ADVICE, or "". No rule counts slow progress, which is normal at large n."""
    if s.flat_for >= FLAT_GENERATIONS:
        return "infeasible" if s.median_cost == math.inf else "flat"
    # The directions can grow in σ's place, so the step that they give counts too.
    spread = s.sigma * max(1.0, s.step / math.sqrt(p.dimension))
    if spread > min(SIGMA_RANGE * sigma0, 1e250) or s.step > 1e60:
        return "sigma_diverged"
    if spread < max(sigma0 / SIGMA_RANGE, 1e-290):
        return "sigma_collapsed"
    return ""
