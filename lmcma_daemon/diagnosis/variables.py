"""Findings about the variables, from their census."""

import math

from lmcma_daemon.run.census import STILL

from .evidence import Evidence
from .findings import Action, Finding, Remedy, fork_with, rounded
from .verdict import is_at_floor

SETTLED = 2  # evaluations for each variable, before which one may just not have left its bound
ABOVE_THE_FLOOR = 30  # a fresh σ, over the floor: a longer one would undo what was found


def on_bounds(e: Evidence) -> Finding | None:
    census = e.vitals.census
    count = census.on_lower + census.on_upper
    if 2 * count <= census.free or e.state.evaluations < SETTLED * census.free:
        return None
    text = (
        f"{count:,} of {census.free:,} variables are on a bound ({census.on_lower:,} lower, "
        f"{census.on_upper:,} upper). If the bounds are only a guess, the optimum lies beyond them."
    )
    lower, upper = census.lower, census.upper
    if lower is None or upper is None:
        text += " Look at which they are, and fork with wider ones."
        return Finding("bounds", text, Remedy(Action.EXPORT_BEST, {}))
    more = upper - lower if upper - lower < math.inf else 10 * e.sigma0
    if census.on_lower:
        lower = float(f"{lower - max(more, abs(lower)):.6g}")
    if census.on_upper:
        upper = float(f"{upper + max(more, abs(upper)):.6g}")
    settings = {"problem.lower": lower, "problem.upper": upper, "problem.sigma0": e.sigma0}
    return Finding(
        "bounds", text, fork_with({k: v for k, v in settings.items() if math.isfinite(v)})
    )


def at_floor(e: Evidence) -> Finding | None:
    if not is_at_floor(e):
        return None
    census, settings = e.vitals.census, {"search.precision": "double"}
    text = "The search has reached the floor of single precision"
    if e.answer.phase:
        return Finding("floor", f"{text}: its steps are lost in rounding.", fork_with(settings))
    text += f": the steps of {census.floored:,} of its variables are lost in rounding."
    sigma0 = rounded(min(ABOVE_THE_FLOOR * census.floor, e.sigma0))
    return Finding("floor", text, fork_with({**settings, "problem.sigma0": sigma0}))


def rescaled(e: Evidence) -> Remedy:
    return Remedy(Action.RESCALE, {"problem.sigma0": e.sigma0})


def unmoved(e: Evidence) -> Finding | None:
    census = e.vitals.census
    if not census.unmoved:
        return None
    others = f" and {census.unmoved - 1:,} more have" if census.unmoved > 1 else " has"
    text = (
        f"x[{census.first_unmoved}]{others} not moved from x0 by {STILL:.0e} of its size, since "
        "the steps are shorter than that. Unless its size is a mere offset, give it a scale."
    )
    return Finding("unmoved", text, rescaled(e))
