"""Whether a finished run has succeeded, and if not, what to try.

An ending only says that the search has stopped moving. This looks for signs that it stopped short
of a minimum. It reads what a commit stores, so a saved run is judged as the live one was, and it
steers nothing.
"""

import math
from typing import NamedTuple

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.run.stop_rules import BUDGETS, target_is_met
from lmcma_daemon.search.answer import SURE, finite
from lmcma_daemon.search.kernels.reference import blocks, part
from lmcma_daemon.search.walls import WALL, WALL_UNDER_NOISE

from .evidence import Evidence, Vectors

GO_ON = "; raise it to go on"
MESSAGES = {
    "target": "the target was reached",
    **{key: f"{key} was reached{GO_ON}" for key in BUDGETS},
    "flat": "the values no longer differ: the search has converged, or is on a plateau "
    '(then try method = "auto", or a larger sigma0, or noisy = true; for variables in different '
    "units, scales)",
    "infeasible": "every value was infinite: start from a feasible x0, with a smaller sigma0",
    "sigma_collapsed": "σ has collapsed: the search has converged, or the objective is noisy "
    '(then try method = "auto", or noisy = true; for variables in different units, scales)',
    "sigma_diverged": "σ has diverged: the objective seems unbounded; check its sign "
    "(maximize), or set lower and upper",
    "stalled": "the values have stopped improving: what is left may be noise; use the mean, and to "
    'get further, try method = "auto", a larger population or max_restarts',
}
CONVERGED = ("flat", "sigma_collapsed", "stalled")
ROUNDING = 1e-12  # values that differ by less than this share may differ by rounding alone
SHRUNK = 1e6  # σ has fallen so far that the values of a continuous objective are closer together
UNITS = 1e5  # a ratio of two variables' sizes, in their scales, at which one may be left behind

CONSTRAIN = "return the distance to it as one of problem.constraints"

FLOOR = (
    "the search has reached the floor of single precision, where its steps are lost in rounding to "
    'float32: take this point, or go on from it with precision = "double"'
)

FAULTS = {
    "floor": FLOOR,
    "no_value": "no value was finite: start from a feasible x0, with a smaller sigma0",
    "plateau": "the search ended on a plateau, and never improved on it: if that is a penalty, "
    "start from a feasible x0 with a smaller sigma0; if not, try a larger sigma0, or noisy = true",
    "wall": "the search died against a wall of infinite, failed or penalized points, and may be "
    f'short of the optimum: use lower and upper, or with method = "auto" {CONSTRAIN}; '
    "if such values come at random, try noisy = true",
    "noise": "σ has collapsed while the values still jumped, so the search has not converged: if "
    "the objective is noisy or rough, try noisy = true",
    "frozen": "x[{0}] never moved, since its steps are lost in rounding: give it a larger entry in "
    "scales, or raise sigma0",
    "units": "x[{0}] is so much larger than x[{1}] that it may not have converged: give scales in "
    "each variable's units, or try learn_scales = true",
    "no_gain": "the values have stalled, and are no better than earlier ones: try a smaller "
    "sigma0, or against strong noise a larger population",
    "luck": "only single values have met the target, which under noise may be luck",
}
# The faults that `auto` avoids by measuring, so that it is worth a try.
AUTO_MAY_HELP = ("plateau", "noise", "frozen", "units", "no_gain")
TRY_AUTO = 'method = "auto" measures such things, and chooses for itself'

# For `auto`, whose advice names no setting that it decides itself.
AUTO_ENDINGS = {
    "converged": "the search has converged, and a wider one found nothing better",
    "stalled": "the mean has stopped improving, as far as the noise lets that be seen",
    "flat": "the values never differed, at any step size: check that the objective depends on x "
    "and that the bounds leave x free; if its value is a penalty, use problem.constraints",
    "infeasible": "every value was infinite: start from a feasible x0, or return finite values "
    "with problem.constraints",
}
AUTO_FAULTS = {
    "floor": FLOOR,
    "no_value": "no value was finite: start from a feasible x0, or return finite values with "
    "problem.constraints",
    "violated": "the best point violates a constraint{}: go on, check that the constraints can all "
    "be met, or raise constraint_tolerance",
    "kink": "the search stalled at a constraint that is not smooth, and may be short of the "
    "optimum: return each term of a maximum as a constraint of its own, and do not clip one at 0",
    "unsure": "under the noise it is not sure that the mean is feasible: go on, average more "
    "samples in each evaluation, or raise constraint_tolerance",
    "wall": "the search ended against a wall of infinite, failed or penalized points, and may be "
    f"short of the optimum: use lower and upper, or {CONSTRAIN}",
    "no_gain": "the mean is not clearly better than x0, given the noise: x0 may be the optimum; if "
    "not, try a larger population, or average more samples in each evaluation",
}

Fault = tuple[str, tuple[int, ...]]  # a key of FAULTS, with the variables that it names


class Verdict(NamedTuple):
    success: bool
    message: str
    fault: str | None = None  # a key of FAULTS or AUTO_FAULTS


def verdict(reason: str, target: float | None, e: Evidence) -> Verdict:
    """Judge a run that has stopped for `reason`. With a target, only reaching it is a success.

    With constraints, the best point must also be feasible, and surely so.
    """
    found, (feasible, violation) = (
        _judge(reason, target, e),
        (e.answer.feasible, finite(e.answer.violation)),
    )
    if e.scores and e.scores.failure:
        found = found._replace(message=f"{found.message}; the last validation failed")
    if not e.parameters.constraints or feasible or e.answer.best_cost == math.inf:
        return found
    fault = "unsure" if feasible is None else "violated"
    advice = AUTO_FAULTS[fault].format(f" by {violation:.3g}" if violation else "")
    return Verdict(False, f"{found.message}; but {advice}", fault)


def _judge(reason: str, target: float | None, e: Evidence) -> Verdict:
    message = MESSAGES.get(reason, reason)
    if reason == "target" and e.scores:
        return Verdict(True, f"{message} by the validated mean")
    lucky = (
        target is not None
        and not e.scores
        and not (e.parameters.constraints and e.answer.feasible is False)
        and e.answer.best_cost <= e.sign * target
        and not target_is_met(target, e.run.search, e.history)
    )
    if reason == "target":
        if lucky:
            return Verdict(False, f"{FAULTS['luck']}; run it again to go on", "luck")
        return Verdict(True, message)
    if e.answer.phase:
        return _auto_verdict(reason, target, e, lucky)
    if reason in CONVERGED:
        with np.errstate(all="ignore"):  # infinite costs
            if found := _unless_at_floor(_fault(reason, e), reason, e):
                fault, variables = found
                advice = f"; {TRY_AUTO}" if fault in AUTO_MAY_HELP else ""
                return Verdict(False, FAULTS[fault].format(*variables) + advice, fault)
        if e.parameters.noisy and reason == "sigma_collapsed":
            message = "σ has collapsed: the search has converged, or is at the floor of the noise"
    elif e.answer.best_cost == math.inf and reason != "infeasible":
        return Verdict(False, f"{message}; but {FAULTS['no_value']}", "no_value")
    if lucky:
        return Verdict(False, f"{message}; {FAULTS['luck']}", "luck")
    if reason in CONVERGED and target is not None:
        return Verdict(False, f"the target was not reached, and {message}")
    return Verdict(reason in CONVERGED, message)


def is_at_floor(e: Evidence) -> bool:
    """Whether single precision loses the steps. `auto` widens them again, unless it averages."""
    if e.answer.ended == "sigma_diverged":
        return False
    return (
        e.answer.obstacle == "floor"
        if e.answer.phase and not e.answer.noisy
        else e.vitals.census.floored > 0
    )


def _auto_verdict(reason: str, target: float | None, e: Evidence, lucky: bool) -> Verdict:
    """A search that had settled is judged on that, though it went on until its budget was spent."""
    ending = e.answer.settled if reason in BUDGETS and e.answer.settled else reason
    message, converged = (MESSAGES | AUTO_ENDINGS)[ending], ending in ("converged", "stalled")
    fault, doubtful = None, e.answer.mean_cost + SURE * e.answer.mean_error + e.answer.noise
    if e.answer.best_cost == math.inf and ending != "infeasible":
        fault = "no_value"
    elif converged and e.answer.obstacle == "wall":
        fault = "wall"
    elif converged and e.answer.obstacle == "kink":
        fault = "kink"
    elif (converged or ending == "flat") and is_at_floor(e):
        fault = "floor"
    # An x0 that violates a constraint may well have the better value.
    elif (
        converged
        and e.answer.noisy
        and doubtful >= e.answer.start_cost
        and not e.parameters.constraints
    ):
        fault = "no_gain"
    if fault:
        message = f"{message}; but {AUTO_FAULTS[fault]}"
    elif converged and target is not None:
        message = f"the target was not reached, and {message}"
    if ending != reason:
        message = f"{reason} was reached; {message}"
    elif converged and e.answer.settled and not fault:
        message += "; to search on, set max_evaluations or max_time"
    if lucky and not fault:
        return Verdict(False, f"{message}; {FAULTS['luck']}", "luck")
    return Verdict(converged and not fault and target is None, message, fault)


def _unless_at_floor(found: Fault | None, reason: str, e: Evidence) -> Fault | None:
    """Any collapse of σ reaches the floor. But values that end all equal have no real noise."""
    causes = ("no_value", "wall", *["noise"] * (reason != "flat"))
    return (
        ("floor", ()) if e.vitals.census.floored and not (found and found[0] in causes) else found
    )


def _fault(reason: str, e: Evidence) -> Fault | None:
    """The first sign that a search which has ended by itself is short of a minimum."""
    s, vectors = e.state, e.vectors()
    if e.answer.best_cost == math.inf:
        return "no_value", ()
    if frozen := _frozen_variable(vectors):
        return frozen
    if reason == "stalled":
        return ("wall", ()) if e.answer.blocked > WALL_UNDER_NOISE else _stall_fault(e, vectors)
    medians = e.medians(0)
    highest = np.max(medians, where=medians < math.inf, initial=-math.inf)
    did_better = s.restarts and medians.min() < highest
    if reason == "flat" and s.median_cost >= highest and not did_better:
        return "plateau", ()
    rounding = ROUNDING * max(abs(s.median_cost), min(1.0, abs(highest)))  # terms may cancel
    if abs(s.median_cost) <= rounding:
        return None  # a value that has gone to 0 was not held up by anything

    gaps = np.abs(e.medians(s.restarted_at)[:-1] - s.median_cost)
    gaps[gaps <= rounding] = 0
    sigmas = e.column("sigma", s.restarted_at)
    jumps = _jumps(gaps, sigmas)
    if e.answer.blocked > WALL and s.sigma < vectors.space.sigma0 / SHRUNK:
        return "wall", ()
    # Infinite medians are all that an older release has noted of a wall. Failures may be chance.
    if np.isinf(jumps).any() and not (s.failures and e.answer.blocked):
        return "wall", ()
    if np.isfinite(jumps).any():
        return _stall_fault(e, vectors) if e.parameters.noisy else ("noise", ())
    settled = np.max(sigmas, where=gaps == 0, initial=0.0) or 1e4 * s.sigma
    # A variable whose optimum is 0 ends within a few of the steps at which the values settled.
    return _mixed_units(vectors, least=1e4 * settled)


def _stall_fault(e: Evidence, vectors: Vectors) -> Fault | None:
    if _gained_nothing(e.medians(e.state.restarted_at)):
        return "no_gain", ()
    return _mixed_units(vectors, least=max(e.state.sigma, vectors.space.sigma0 / UNITS))


def _gained_nothing(medians: Floats) -> bool:
    """Whether the later half is no better than the start, or clearly worse than some time."""
    later = np.sort(medians[len(medians) // 2 :])
    low, high = later[len(later) // 10], later[len(later) * 9 // 10]
    return bool(medians[0] <= high or medians.min() < later[0] - 3 * (high - low))


def _jumps(gaps: Floats, sigmas: Floats) -> Floats:
    """Of the distances from each median to the last one, those that did not shrink with σ."""
    # For each row, how many rows there were until σ first came within SHRUNK of its own.
    earlier = np.searchsorted(-np.minimum.accumulate(sigmas), -SHRUNK * sigmas)
    least = np.append(math.inf, np.minimum.accumulate(gaps))[earlier]
    jumps: Floats = gaps[gaps > least]
    return jumps


def _frozen_variable(vectors: Vectors) -> Fault | None:
    """A free variable that is still at its start, where its first step was too short to count."""
    space, mean, _ = vectors
    for columns in blocks(len(mean)):
        x, step = mean[columns], space.sigma0 * part(space.scales, columns)
        frozen = (step > 0) & (step < np.spacing(np.abs(x)))
        if not space.start_high.size:
            frozen &= x == part(space.start_low, columns)
        if frozen.any():
            return "frozen", (columns.start + int(frozen.argmax()),)
    return None


def _mixed_units(vectors: Vectors, least: float) -> Fault | None:
    """A large variable, and a small one over `least` that has set the steps for both.

    A large one has been searched after all if it is on a bound, has come back to its start, or has
    come a long way.
    """
    space, mean, learned = vectors
    largest, smallest = (0.0, 0), (math.inf, 0)
    for columns in blocks(len(mean)):
        x, step = mean[columns], space.sigma0 * part(space.scales, columns)
        scales = part(learned if learned.size else space.scales, columns)
        size = np.where(scales > 0, np.abs(x) / scales, 0.0)
        moved = np.abs(x - part(space.start_low, columns))
        room = np.minimum(x - part(space.lower, columns), part(space.upper, columns) - x)
        searched = np.minimum(moved, room) <= step / UNITS
        if not space.start_high.size:
            searched |= moved > np.maximum(100 * step, np.abs(x) / 10)
        large, small = np.where(searched, 0.0, size), np.where(size > least, size, math.inf)
        largest = max(largest, (large.max(), columns.start + int(large.argmax())))
        smallest = min(smallest, (small.min(), columns.start + int(small.argmin())))
    return ("units", (largest[1], smallest[1])) if largest[0] > UNITS * smallest[0] else None
