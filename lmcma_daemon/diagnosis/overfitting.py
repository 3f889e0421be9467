"""Finds a validation value that has turned while the objective improves."""

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.run.run import Run

from .descent import is_auto
from .findings import Action, Finding, Remedy

FEWEST = 10  # validations with distinct values
CLEAR = 4  # standard deviations of one validation's noise
WORSE = 0.01  # and this share of the best value


def _noise(values: Floats) -> float:
    """The standard deviation about a smooth curve, from the second differences."""
    return 0.6 * float(np.median(np.abs(np.diff(values, 2))))


def overfitting(run: Run) -> Finding | None:
    """Compares the typical value at the end of a descent with that about its best validation."""
    p, s, sign = run.search.parameters, run.search.state, run.search.sign
    if not run.scores or run.scores.best_generation is None:
        return None

    def column(name: str) -> Floats:
        return run.column(name, s.changed_at)

    scores = sign * column("validation_value")
    typical_of_auto = "mean_value" if s.answer.is_mean else "best_value"  # which may be x0's
    costs = sign * column(typical_of_auto if is_auto(run) else "median_value")
    # The history repeats a value until the next one.
    counts = np.isfinite(scores) & np.isfinite(costs) & (np.diff(scores, prepend=np.nan) != 0)
    if p.constraints:
        counts &= column("violation") <= p.constraint_tolerance
    if counts.sum() < FEWEST:
        return None
    restarts = column("restarts")  # each of which begins at a poor mean
    counts &= restarts == restarts[counts][scores[counts].argmin()]
    scores, costs, width = scores[counts], costs[counts], max(3, int(counts.sum()) // 10)
    if len(scores) < FEWEST:
        return None
    starts = [*range(0, len(scores) - 2 * width + 1, max(1, width // 3)), len(scores) - width]
    windows = np.add.outer(starts, range(width))
    typical, objective = np.median(scores[windows], axis=1), np.median(costs[windows], axis=1)
    best = int(typical.argmin())
    turned = typical[-1] - typical[best] > max(CLEAR * _noise(scores), WORSE * abs(typical[best]))
    if not (turned and objective[best] - objective[-1] > _noise(costs)):
        return None
    evaluation = column("evaluations")[counts][starts[best] + width // 2]
    was, now, before, after = sign * np.append(typical[[best, -1]], objective[[best, -1]])
    text = (
        f"Since evaluation {evaluation:,.0f} the validation has gone from {was:.4g} to {now:.4g}, "
        f"while the objective improved from {before:.4g} to {after:.4g}: it is overfitting. Use "
        "the validated mean."
    )
    return Finding("overfitting", text, Remedy(Action.EXPORT_VALIDATED, {}))
