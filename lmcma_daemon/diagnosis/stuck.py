"""Findings about a search that gets nowhere, or that has ended short of a minimum."""

import math

import numpy as np

from lmcma_daemon.run.run import Run
from lmcma_daemon.search.answer import SURE
from lmcma_daemon.search.walls import WALL_UNDER_NOISE

from . import descent
from .descent import CONVERGED, Collapse, collapse, collapsed_sigma, is_auto, medians, standstill
from .findings import Finding, cumulation, other_search, rounded

# The most that the median gains, as a share of itself, while σ last fell ten times.
GAIN_ON_A_KINK, GAIN_AT_A_WALL = 1e-3, 0.1
SHRUNK = 1e6  # σ has fallen so far that no step reaches a wall that is away from the mean
SMOOTH = 0.25  # a share of the evaluations that gradients keep only where the objective is smooth

BLOCKED = "infinite, failed or penalized"
CONSTRAIN = "If the wall can be measured, give it as a bound or a constraint."


def _fall(run: Run) -> str:
    fall = descent.first_step(run) / (collapsed_sigma(run) or run.search.state.sigma)
    times = f"{rounded(fall):,.0f}" if fall < 1e6 else f"10^{math.log10(fall):.0f}"
    return f"σ has fallen {times} times"


def _little_gain(run: Run, fall: Collapse) -> str:
    gain = f"only {fall.gain:.2g}" if fall.gain > 0 else "nothing"
    return f"{_fall(run)}, and the median has gained {gain} in {fall.evaluations:,.0f} evaluations"


def noise(run: Run, ending: str) -> Finding | None:
    if not (fall := collapse(run, ending)).is_noise or descent.is_at_noise_floor(run, ending):
        return None
    by = f" by {fall.jump:.2g}" if fall.jump else ""
    text = f"{_fall(run)}, yet the median has gone on jumping{by}: the objective is noisy or rough."
    if not run.search.state.answer.noisy:
        text += ' That needs method = "auto", or noisy = true.'
    return Finding("noise", text, other_search(run))


def _held_up(run: Run, ending: str) -> str | None:
    """In words: a sign that the points which are blocked have stopped the search."""
    s, fall = run.search.state, collapse(run, ending)
    if fall.is_linear and fall.gain < GAIN_AT_A_WALL * fall.size:
        return _little_gain(run, fall)
    if ending in CONVERGED and not is_auto(run):
        has_shrunk = s.sigma * SHRUNK < run.search.space.sigma0 and not descent.is_at_zero(run)
        least = WALL_UNDER_NOISE if ending == "stalled" else s.answer.wall_share
        if s.answer.blocked > least and (has_shrunk or ending == "stalled"):
            return "The search has ended"
    if s.restarts:  # a wider search need not gain
        return None
    return _fall(run) if is_auto(run) and collapsed_sigma(run) else standstill(run)


def wall(run: Run, ending: str) -> Finding | None:
    answer, (evaluations, kinds) = run.search.state.answer, run.ledger.vitals.losses.recent()
    # The search notes penalties too, but only while the other points are on a slope.
    share = max(answer.blocked, sum(count for _, count in kinds) / max(evaluations, 1))
    if share > answer.wall_share and (evidence := _held_up(run, ending)):
        text = f"{evidence}, with {share:.0%} of the points {BLOCKED}, as at a wall."
    elif answer.obstacle == "wall" and (answer.settled or answer.ended or not answer.noisy):
        text = f"The best descent ended at a wall of {BLOCKED} points, maybe short of the optimum."
    else:
        return None
    return Finding("wall", f"{text} {CONSTRAIN}", cumulation(run))


def kink(run: Run, ending: str) -> Finding | None:
    s, fall = run.search.state, collapse(run, ending)
    is_rough = is_auto(run) and not s.restarts and s.answer.gradient_share <= SMOOTH
    if s.answer.obstacle == "kink":
        text = (
            "The best descent stalled at a constraint that is not smooth, and may be short of the "
            "optimum. Return each term of a maximum as a constraint of its own, and clip none at 0."
        )
    elif is_rough and collapsed_sigma(run) and (evidence := standstill(run)):
        text = f"{evidence}, and {_fall(run)}, as on a kink. It may be short of the optimum."
    elif fall.stays_linear and fall.gain < GAIN_ON_A_KINK * fall.size:
        text = (
            f"{_little_gain(run, fall)}. The values follow σ and not σ², as on a kink, where this "
            "method often stops short of the optimum."
        )
    else:
        return None
    remedy = cumulation(run) if is_auto(run) or s.answer.noisy else other_search(run)
    return Finding("kink", text, remedy)


def stall(run: Run, ending: str) -> Finding | None:
    if is_auto(run) or not (evidence := standstill(run)):
        return None
    return Finding("stall", f"{evidence}, and the search is not converging.", other_search(run))


def plateau(run: Run, ending: str) -> Finding | None:
    """`auto` ends as flat only if no two values have differed."""
    s, costs = run.search.state, medians(run, 0)
    highest = np.max(costs, where=costs < math.inf, initial=-math.inf)
    gained = s.median_cost < highest or (s.restarts and costs.min() < highest)
    if ending != "flat" or (gained and not is_auto(run)):
        return None
    text = (
        "The search has ended on a plateau, and never improved on it. If that is a penalty, start "
        "from a feasible x0 with shorter steps, or use problem.constraints. If not, check that the "
        "objective depends on x, and that the bounds leave x free."
    )
    return Finding("stall", text, other_search(run))


def no_gain(run: Run, ending: str) -> Finding | None:
    if not descent.is_at_noise_floor(run, ending):
        return None
    s, answer = run.search.state, run.search.state.answer
    if answer.is_mean:  # an x0 that violates a constraint may well have the better value
        highest = answer.mean_cost + SURE * answer.mean_error + answer.noise
        gained = highest < answer.start_cost or bool(run.search.parameters.constraints)
    else:  # the later medians must be better than the first, and not clearly worse than any
        costs = medians(run, s.restarted_at)
        later = costs[len(costs) // 2 :]
        low, high = descent.quantile(later, 0.1), descent.quantile(later, 0.9)
        gained = costs[0] > high and not costs.min() < later.min() - SURE * (high - low)
    text = (
        "The search has ended no better than x0 or an earlier mean, given the noise. Unless x0 is "
        "the optimum, try a larger population, or average more samples in each evaluation."
    )
    return None if gained else Finding("stall", text, other_search(run))
