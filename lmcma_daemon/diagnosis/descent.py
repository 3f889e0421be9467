"""Measures the descent since the last restart or fork, from the history.

Every search that converges shrinks σ. What differs is how the values follow: near a smooth optimum
the median moves by σ² from one generation to the next, on a kink or at a wall by σ, and under noise
by as much as ever.
"""

import math
from typing import NamedTuple

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.run.census import is_young
from lmcma_daemon.run.run import Run
from lmcma_daemon.search.walls import CLIFF

COLLAPSE = 1000  # how far σ must have fallen
ROUNDING, SINGLE_ROUNDING = 1e-12, 3e-7  # shares of a value, as doubles and as float32 compute it
LEVEL, LINEAR = 0.5, 1.4  # the highest powers of σ that count as 0 and as 1
FEW = 2  # decades of σ, which show a power
TYPICAL = 0.25  # a quantile of the changes, which is low as some may be penalties
JUMPS = 10  # a gain of fewer jumps than this may be chance
FEWEST_ROWS, LAST = 8, 5  # rows that show a trend, and medians of which one will be no penalty
STALL, AUTO_STALL = 1e-4, 1e-2  # shares of the value, gained in the last third of a descent
# The least evaluations for each variable in that third. A search that is learning a long valley
# rests for a time, and the rules of `auto` take turns slowly.
PATIENCE = 50


def is_auto(run: Run) -> bool:
    """`auto` evaluates its mean, measures noise and opens σ again, which the signs allow for."""
    return run.search.parameters.method == "auto"


def withstands_noise(run: Run) -> bool:
    """Whether its present rule is meant for noise."""
    return run.search.parameters.noisy or (is_auto(run) and run.search.state.answer.noisy)


def first_step(run: Run) -> float:
    return run.search.state.answer.first_step or run.search.space.sigma0


def quantile(values: Floats, share: float = 0.5) -> float:
    return float(np.sort(values)[min(int(share * len(values)), len(values) - 1)])


def _since(run: Run) -> int:
    return max(run.search.state.restarted_at, run.search.state.changed_at)


def medians(run: Run, since: int) -> Floats:
    """The median costs, the last generation's included."""
    costs = run.search.sign * run.column("median_value", since)
    return np.append(costs, run.search.state.median_cost)


def rounding(run: Run, size: float) -> float:
    """The largest change in a value of this size that may be rounding. Its terms may cancel."""
    sizes = np.abs(medians(run, 0))
    largest = sizes.max(where=sizes < math.inf, initial=0)
    return max(SINGLE_ROUNDING * abs(size), ROUNDING * min(1.0, largest))


def last_third(run: Run, name: str) -> Floats:
    """A column's rows in the last third of the evaluations, since generations differ in size."""
    counts, column = run.column("evaluations", _since(run)), run.column(name, _since(run))
    return column[3 * counts >= counts[0] + 2 * counts[-1]] if counts.size else column


def collapsed_sigma(run: Run) -> float | None:
    """σ, if it has fallen far. `auto` opens it again and again, so there the typical one counts."""
    sigma = run.search.state.sigma
    if is_auto(run) and (sigmas := last_third(run, "sigma")).size:
        sigma = quantile(sigmas)
    return sigma if sigma * COLLAPSE <= first_step(run) else None


def _power(sigmas: Floats, costs: Floats, least: float, apart: int) -> float:
    """The power of σ that the costs' changes follow, at the smallest σ where they pass `least`.

    It compares a quantile of two whole decades of σ, this far `apart`. Without two, it is infinite.
    """
    changes = np.abs(np.diff(costs))
    decades = np.log10(sigmas[1:] / sigmas.min(initial=math.inf)).astype(int)
    counts = (changes > 0) & (changes < math.inf)
    lowest: tuple[int, float] | None = None
    for decade in range(decades.max(initial=0)):
        some = changes[counts & (decades == decade)]  # a low quantile takes more than one
        if some.size >= 0.5 / TYPICAL and (change := quantile(some, TYPICAL)) > least:
            lowest = lowest or (decade, change)
            if decade >= lowest[0] + apart:
                return math.log10(change / lowest[1]) / (decade - lowest[0])
    return math.inf


class Collapse(NamedTuple):
    """How the median has followed a σ that fell far. The default is for one that did not."""

    is_noise: bool = False  # its changes have not shrunk
    is_linear: bool = False  # or they have, but as σ and not as σ²
    stays_linear: bool = False  # over a further decade too, which a curved valley does not
    gain: float = 0.0  # since σ was ten times as large
    size: float = 0.0  # of the median
    jump: float = 0.0  # its typical change in that time
    evaluations: float = 0.0  # in that time


def collapse(run: Run) -> Collapse:
    if is_auto(run) or not collapsed_sigma(run):
        return Collapse()
    s, census, since = run.search.state, run.ledger.vitals.census, _since(run)
    sigmas, costs = run.column("sigma", since), medians(run, since)[:-1]
    # Below the floor of single precision, rounding would pass for noise or a kink.
    below = np.flatnonzero(sigmas < census.floor * bool(census.floored))
    rows, is_blocked = int(below.min(initial=len(sigmas))), s.answer.blocked > s.answer.wall_share
    sigmas, costs = sigmas[:rows], costs[:rows]
    # What is recent is a tenth of the descent at least, and half at most.
    larger = np.flatnonzero(sigmas >= 10 * max(s.sigma, census.floor))
    start = max(rows // 2, min(larger.max(initial=0), rows - max(rows // 10, FEWEST_ROWS)))
    recent = costs[start:][np.isfinite(costs[start:])]
    if 2 * recent.size < FEWEST_ROWS:
        return Collapse()
    now, changes = recent[-LAST:].min(), np.abs(np.diff(recent))
    gain, least = recent[:LAST].min() - now, rounding(run, now)
    jump = quantile(changes[changes > 0]) if changes.any() else 0.0  # values may be counts
    power, further = (_power(sigmas, costs, least, apart) for apart in (FEW, FEW + 1))
    is_penalty = is_blocked and jump > CLIFF * abs(now)
    is_noise = bool(power < LEVEL and gain < JUMPS * jump and not is_penalty)
    linear = power <= LINEAR and not is_noise
    span = s.evaluations - run.column("evaluations", since)[start]
    return Collapse(is_noise, linear, linear and further <= LINEAR, gain, abs(now), jump, span)


def standstill(run: Run) -> str | None:
    """In words: no gain for a long time, in which the candidates have not closed in on the best."""
    search, counts = run.search, last_third(run, "evaluations")
    if search.state.answer.noisy or search.parameters.constraints or len(counts) < FEWEST_ROWS:
        return None
    span, half = counts[-1] - counts[0], len(counts) // 2
    if span < PATIENCE * search.parameters.dimension or is_young(search, run.history, _since(run)):
        return None
    bests, typical = (search.sign * last_third(run, f"{one}_value") for one in ("best", "median"))
    # One lucky point can stay the best of the paper's method, while that gains all the time.
    costs, least = (bests, AUTO_STALL) if is_auto(run) else (typical, STALL)
    gain, size = 2 * abs(quantile(costs[:half]) - quantile(costs[half:])), abs(bests[-1])
    # After a restart of the paper's method, the best point may lie in another basin.
    gaps = typical - typical.min(initial=math.inf if search.state.restarts else bests[-1])
    closed_in = max(quantile(gaps[:half]) / 2, rounding(run, size))
    if gain < least * size and quantile(gaps[half:]) > closed_in:
        return f"The value has gained under {100 * least:g}% in {span:,.0f} evaluations"
    return None
