"""When a search can get no further."""

import math

from .parameters import Parameters
from .state import State

FLAT_GENERATIONS = 20
SIGMA_RANGE = 1e20  # how far σ may move from σ0, either way


def ending(p: Parameters, s: State, sigma0: float) -> str:
    """The reason, or "". No rule counts slow progress, which is normal at large n."""
    if s.flat_for >= FLAT_GENERATIONS:
        return "infeasible" if s.median_cost == math.inf else "flat"
    # The directions can grow in σ's place, so the step that they give counts too.
    growth = s.sigma / sigma0 * max(1.0, s.step / math.sqrt(p.dimension))
    if growth > SIGMA_RANGE or s.step > 1e60:
        return "sigma_diverged"
    if growth < 1 / SIGMA_RANGE:
        return "sigma_collapsed"
    # Without progress the success rule collapses σ. The rule for noise is made not to, so it gets
    # as long as the last record took, and a time that grows with n as progress slows.
    waited = s.generation - s.restarted_at - s.lowest_at
    if p.noisy and waited > s.lowest_at + 1000 + 10 * p.dimension:
        return "stalled"
    return ""
