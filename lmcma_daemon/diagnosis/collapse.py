"""Finds a search whose σ shrinks without progress, and tells why.

Every search that converges shrinks σ. What differs is how the values follow: near a smooth optimum
the median moves by σ² from one generation to the next, on a kink or at a wall by σ, and under noise
by as much as ever.
"""

import math

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.run.census import YOUNG

from .evidence import Evidence
from .findings import Finding, cumulation, first_step, other_search, rounded
from .verdict import ROUNDING

COLLAPSE = 1000  # how far σ must have fallen
LEVEL, LINEAR = 0.5, 1.4  # the highest powers of σ that count as 0 and as 1
RESOLVED = 3e-7  # a change under this share of the value may be single precision's rounding
# The most that the median gains, as a share of itself, while σ last fell ten times.
GAIN_ON_A_KINK, GAIN_AT_A_WALL = 1e-3, 0.1
STALL, AUTO_STALL = 1e-4, 1e-2  # shares of the value, gained in the last third of a descent
# The least evaluations for each variable in that third. A search that is learning a long valley
# rests for a time, and the rules of `auto` take turns slowly.
PATIENCE = 50

BLOCKED = "infinite, failed or penalized"
CONSTRAIN = "If the wall can be measured, give it as a bound or a constraint."


def _quantile(values: Floats, share: float) -> float:
    return float(np.sort(values)[int(share * len(values))])


def _floor(e: Evidence, since: int, size: float) -> float:
    """The largest change in a value of this size that may be rounding. Its terms may cancel."""
    sizes = np.abs(e.medians(since))
    return max(RESOLVED * size, ROUNDING * min(1.0, sizes.max(where=sizes < math.inf, initial=0)))


def _power(sigmas: Floats, costs: Floats, floor: float, apart: int) -> float:
    """The power of σ that the median's changes follow, at the smallest σ where they pass `floor`.

    It compares two whole decades of σ, this far `apart`. Without two such, it is infinite.
    """
    changes, decades = np.abs(np.diff(costs)), np.log10(sigmas[1:] / sigmas.min()).astype(int)
    counts = (changes > 0) & (changes < math.inf)
    lowest: tuple[int, float] | None = None
    for decade in range(decades.max(initial=0)):
        # The lower quartile, since a median may be a penalty.
        some = changes[counts & (decades == decade)]
        if some.size > 1 and (change := _quantile(some, 0.25)) > floor:
            lowest = lowest or (decade, change)
            if decade >= lowest[0] + apart:
                return math.log10(change / lowest[1]) / (decade - lowest[0])
    return math.inf


def _fall(e: Evidence, sigma: float) -> str:
    fall = first_step(e) / sigma
    times = f"{rounded(fall):,.0f}" if fall < 1e6 else f"10^{math.log10(fall):.0f}"
    return f"σ has fallen {times} times"


def _success_rule(e: Evidence, since: int) -> Finding | None:
    """For the paper's method."""
    s, sigmas = e.state, e.column("sigma", since)
    costs = e.sign * e.column("median_value", since)
    # Below the floor of single precision, rounding would pass for noise or a kink.
    if (below := np.flatnonzero(sigmas < e.vitals.census.floor)).size and e.vitals.census.floored:
        sigmas, costs = sigmas[: below[0]], costs[: below[0]]
    finite = costs[np.isfinite(costs)]
    if s.sigma * COLLAPSE > e.sigma0 or not finite.size:
        return None
    now = float(finite[-5:].min())
    floor = _floor(e, since, abs(now))
    # Since σ was last ten times as large: but a tenth of the descent at least, and half at most.
    rows = len(sigmas)
    start = int(np.flatnonzero(sigmas >= 10 * max(s.sigma, e.vitals.census.floor)).max(initial=0))
    start = max(rows // 2, min(start, rows - rows // 10, rows - 8))
    recent = costs[start:][np.isfinite(costs[start:])]
    if recent.size < 4 or (power := _power(sigmas, costs, floor, 2)) > LINEAR:
        return None
    gain, changes = float(recent[:5].min()) - now, np.abs(np.diff(recent))
    jump = _quantile(changes[changes > 0], 0.5) if changes.any() else 0.0  # values may be counts
    if power < LEVEL and gain < 10 * jump:
        text = (
            f"{_fall(e, s.sigma)}, yet the median still jumps by {jump:.2g}: the objective is "
            "noisy or rough."
        )
        return Finding("noise", text, other_search(e))
    at_a_wall = _is_at_a_wall(e)
    if gain >= (GAIN_AT_A_WALL if at_a_wall else GAIN_ON_A_KINK) * abs(now):
        return None
    span = s.evaluations - e.column("evaluations", since)[start]
    gained = f"only {gain:.2g}" if gain > 0 else "nothing"
    text = f"{_fall(e, s.sigma)}, and the median has gained {gained} in {span:,.0f} evaluations"
    if at_a_wall:
        return _wall(e, text)
    if _power(sigmas, costs, floor, 3) > LINEAR:  # a curved valley can pass for a kink over two
        return None
    text += (
        ". The values follow σ and not σ², as on a kink, where this method often stops short of "
        "the optimum."
    )
    return Finding("kink", text, cumulation(e) if e.parameters.noisy else other_search(e))


def _blocked(e: Evidence) -> float:
    """The search notes penalties too, but only while the other points are on a slope."""
    evaluations, kinds = e.vitals.losses.recent()
    return max(e.answer.blocked, sum(count for _, count in kinds) / max(evaluations, 1))


def _is_at_a_wall(e: Evidence) -> bool:
    """With `noisy` this is asked only once σ has collapsed, when no step reaches a distant wall."""
    return _blocked(e) > (e.answer.wall_share)


def _wall(e: Evidence, evidence: str) -> Finding:
    text = f"{evidence}, with {_blocked(e):.0%} of the points {BLOCKED}, as at a wall. {CONSTRAIN}"
    return Finding("wall", text, cumulation(e))


def _last_third(e: Evidence, name: str, since: int) -> Floats:
    column = e.column(name, since)
    return column[2 * len(column) // 3 :]


def _auto(e: Evidence, since: int) -> Finding | None:
    """`auto` reopens σ by itself, again and again, so the typical one counts."""
    s, sigmas = e.state, _last_third(e, "sigma", since)
    sigma = _quantile(sigmas, 0.5) if sigmas.size else s.sigma
    if not s.restarts and sigma * COLLAPSE < e.answer.first_step and _is_at_a_wall(e):
        return _wall(e, _fall(e, sigma))
    if e.answer.obstacle == "wall" and (e.answer.settled or not e.answer.noisy):
        text = (
            f"The best descent ended at a wall of {BLOCKED} points, perhaps short of the optimum."
        )
        return Finding("wall", f"{text} {CONSTRAIN}", cumulation(e))
    if e.answer.obstacle == "kink":
        text = (
            "The best descent stalled at a constraint that is not smooth, and may be short of the "
            "optimum. Return each term of a maximum as a constraint of its own, and clip none at 0."
        )
        return Finding("kink", text, cumulation(e))
    return None


def _stall(e: Evidence, since: int) -> Finding | None:
    """No gain for a long time, in which the candidates have not closed in on the best point."""
    p, s = e.parameters, e.state
    evaluations = _last_third(e, "evaluations", since)
    if e.answer.noisy or p.constraints or s.generation - since < YOUNG or len(evaluations) < 8:
        return None
    span = evaluations[-1] - evaluations[0]
    if span < PATIENCE * p.dimension:
        return None
    bests, medians = (
        e.sign * _last_third(e, name, since) for name in ("best_value", "median_value")
    )
    # One lucky point can stay the best of the paper's method, while that gains all the time.
    costs, half = bests if e.answer.phase else medians, len(evaluations) // 2
    gain = _quantile(costs[:half], 0.5) - _quantile(costs[half:], 0.5)
    gaps = medians - min(medians.min(), bests[-1])
    before, after = _quantile(gaps[:half], 0.5), _quantile(gaps[half:], 0.5)
    size = abs(bests[-1])
    least = AUTO_STALL if e.answer.phase else STALL
    if not (2 * abs(gain) < least * size and after > max(before / 2, _floor(e, since, size))):
        return None
    text = f"The value has gained under {100 * least:g}% in {span:,.0f} evaluations"
    if not s.restarts and _is_at_a_wall(e):
        return _wall(e, text)
    if not e.answer.phase:
        return Finding("stall", f"{text}, and the search is not converging.", other_search(e))
    sigma = _quantile(_last_third(e, "sigma", since), 0.5)
    # A wider search need not gain, and quasi-Newton steps last only where the objective is smooth.
    smooth = (
        np.mean(_last_third(e, "phase", since) == e.history.phases.index("quasi_newton")) > 0.25
    )
    if s.restarts or smooth or sigma * COLLAPSE > e.answer.first_step:
        return None
    text += f", and {_fall(e, sigma)}, as on a kink. It may be short of the optimum."
    return Finding("kink", text, cumulation(e))


@np.errstate(all="ignore")  # costs may be infinite, or near the largest number
def collapse(e: Evidence) -> Finding | None:
    """Only the descent since the last restart or fork counts."""
    s = e.state
    since = max(s.restarted_at, s.changed_at)
    return (_auto(e, since) if e.answer.phase else _success_rule(e, since)) or _stall(e, since)
