"""Findings about the variables: from their census, or from the mean of a search that has ended."""

import math

import numpy as np

from lmcma_daemon.run.census import STILL
from lmcma_daemon.run.run import Run
from lmcma_daemon.search.kernels.reference import blocks, part

from .descent import CONVERGED, is_at_noise_floor, is_at_zero, is_auto, medians, rounding
from .findings import Action, Finding, Remedy, fork_with, rounded

SETTLED = 2  # evaluations for each variable, before which one may just not have left its bound
ABOVE_THE_FLOOR = 30  # a fresh σ, over the floor: a longer one would undo what was found
UNITS = 1e5  # a ratio of two variables' sizes, in their scales, at which one may be left behind
NEAR_0 = 1e4  # a variable whose optimum is 0 ends within this many of the last steps that counted
# First steps, and a share of its size: a variable that came so far is free.
FAR, FAR_SHARE = 100, 0.1


def on_bounds(run: Run) -> Finding | None:
    census, sigma0 = run.ledger.vitals.census, run.search.space.sigma0
    count, lower, upper = census.on_lower + census.on_upper, census.lower, census.upper
    if 2 * count <= census.free or run.search.evaluations < SETTLED * census.free:
        return None
    text = (
        f"{count:,} of {census.free:,} variables are on a bound ({census.on_lower:,} lower, "
        f"{census.on_upper:,} upper). If the bounds are only a guess, the optimum lies beyond them."
    )
    if lower is None or upper is None:
        text += " Look at which they are, and fork with wider ones."
        return Finding("bounds", text, Remedy(Action.EXPORT_BEST, {}))
    more = upper - lower if upper - lower < math.inf else 10 * sigma0
    if census.on_lower:
        lower = float(f"{lower - max(more, abs(lower)):.6g}")
    if census.on_upper:
        upper = float(f"{upper + max(more, abs(upper)):.6g}")
    box = {"problem.lower": lower, "problem.upper": upper, "problem.sigma0": sigma0}
    return Finding("bounds", text, fork_with({k: v for k, v in box.items() if math.isfinite(v)}))


def at_floor(run: Run, ending: str) -> Finding | None:
    """`auto` widens steps that are lost, unless it averages, so only its descents' ends count."""
    answer, census = run.search.state.answer, run.ledger.vitals.census
    is_lost = answer.obstacle == "floor" if is_auto(run) and not answer.noisy else census.floored
    if not is_lost or answer.ended == "sigma_diverged":
        return None
    steps, settings = "its steps", dict[str, object]({"search.precision": "double"})
    if not is_auto(run):
        steps = f"the steps of {census.floored:,} of its variables"
        fresh = min(ABOVE_THE_FLOOR * census.floor, run.search.space.sigma0)
        settings["problem.sigma0"] = rounded(fresh)
    text = f"The search has reached the floor of single precision: {steps} are lost in rounding."
    return Finding("floor", text, fork_with(settings))


def _needs_a_scale(run: Run, text: str) -> Finding:
    remedy = Remedy(Action.RESCALE, {"problem.sigma0": run.search.space.sigma0})
    return Finding("unmoved", text, remedy)


def unmoved(run: Run, cause: Finding | None) -> Finding | None:
    """Only a search that converges shows that such a variable is large by a mere offset."""
    census = run.ledger.vitals.census
    if not census.unmoved or (cause and cause.code in ("floor", "unmoved")):
        return None
    others = f" and {census.unmoved - 1:,} more have" if census.unmoved > 1 else " has"
    text = (
        f"x[{census.first_unmoved}]{others} not moved from x0 by {STILL:.0e} of its size, since "
        "the steps are shorter than that. Unless its size is a mere offset, give it a scale."
    )
    return _needs_a_scale(run, text)


def _least_size(run: Run, ending: str) -> float:
    """The size, in its scale, under which a variable may just be on its way to 0."""
    s = run.search.state
    if is_at_noise_floor(run, ending):
        return max(s.sigma, run.search.space.sigma0 / UNITS)
    if is_at_zero(run):
        return math.inf
    gaps = np.abs(medians(run, s.restarted_at)[:-1] - s.median_cost)
    sigmas = run.column("sigma", s.restarted_at)[gaps <= rounding(run, s.median_cost)]
    return NEAR_0 * float(sigmas.max(initial=0.0) or NEAR_0 * s.sigma)


def left_behind(run: Run, ending: str) -> Finding | None:
    """A variable whose steps never counted, or a large one whose steps a small one has set.

    A large one has been searched after all if it is on a bound, has come back to its start, or has
    come a long way. `auto` measures its own scales.
    """
    has_vectors = ending in CONVERGED and run.search.state.answer.ended  # also for a reader
    if not has_vectors or is_auto(run) or run.ledger.vitals.census.floored:
        return None
    space, mean, least = run.search.space, run.search.mean_view, _least_size(run, ending)
    largest, smallest = (0.0, 0), (math.inf, 0)
    for columns in blocks(len(mean)):
        x, step = mean[columns], space.sigma0 * part(space.scales, columns)
        moved = np.abs(x - part(space.start_low, columns))
        room = np.minimum(x - part(space.lower, columns), part(space.upper, columns) - x)
        frozen = (step > 0) & (step < np.spacing(np.abs(x)))
        searched = np.minimum(moved, room) <= step / UNITS
        if not space.start_high.size:  # a start that was drawn is not at hand
            frozen &= moved == 0
            searched |= moved > np.maximum(FAR * step, FAR_SHARE * np.abs(x))
        if frozen.any():
            text = (
                f"x[{columns.start + frozen.argmax()}] never moved: its steps are lost in rounding."
            )
            return _needs_a_scale(run, f"{text} Give it a scale, or raise sigma0.")
        scales = part(run.search.scales, columns)
        size = np.where(scales > 0, np.abs(x) / scales, 0.0)
        large, small = np.where(searched, 0.0, size), np.where(size > least, size, math.inf)
        largest = max(largest, (large.max(), columns.start + int(large.argmax())))
        smallest = min(smallest, (small.min(), columns.start + int(small.argmin())))
    text = (
        f"x[{largest[1]}] is so much larger than x[{smallest[1]}] that it may not have converged."
    )
    text += " Give scales in each variable's units."
    return _needs_a_scale(run, text) if largest[0] > UNITS * smallest[0] else None
