"""Findings about the answer of a finished run, which may not be what it seems."""

import math

from lmcma_daemon.run.run import Run
from lmcma_daemon.run.stop_rules import BUDGETS, target_is_met

from .findings import NOTHING_LEFT, Action, Finding, Remedy, budgets, fork_with, other_search

LEVEL = 0.1  # a gain under this share of its error is not worth a figure


def _go_on(run: Run) -> Remedy:
    more = {} if budgets(run) else {"stop.max_evaluations": 2 * run.search.evaluations}
    return Remedy(Action.RESUME, more)


def changed(run: Run, ending: str) -> Finding | None:
    if not (ending and (section := run.ledger.vitals.checks.differs)):
        return None
    text = f"The {section} has changed since the run finished. Undo that, or go on in a new run."
    return Finding("changed", text, fork_with({}))


def no_value(run: Run, ending: str) -> Finding | None:
    if not ending or run.search.answer.best_cost < math.inf:
        return None
    text = (
        "No value was finite. Start from a feasible x0 with shorter steps, or return finite values "
        "with problem.constraints."
    )
    return Finding("no_value", text, other_search(run))


def infeasible(run: Run, ending: str) -> Finding | None:
    search, answer = run.search, run.search.answer
    is_known = ending and search.parameters.constraints and answer.best_cost < math.inf
    if not is_known or answer.feasible:
        return None
    if answer.feasible is None:
        text = "Under the noise it is not sure that the mean is feasible. Average more samples"
    else:
        by = f" by {answer.violation:.3g}" if 0 < answer.violation < math.inf else ""
        text = f"The best point violates a constraint{by}. Check that they can all be met"
    text += ", or raise constraint_tolerance."
    if answer.ended or search.state.restarts:
        return Finding("infeasible", f"{text} A wider search has failed too.", NOTHING_LEFT)
    return Finding("infeasible", f"{text} More evaluations may mend it too.", _go_on(run))


def unbeaten(run: Run, ending: str) -> Finding | None:
    """A run that is under way has none, since every run under noise begins so."""
    answer = run.search.answer
    if ending in ("", "target") or not answer.is_x0:
        return None
    text = "Under the noise the mean has not been shown to beat x0, so the answer is x0."
    if abs(answer.gain) < LEVEL * answer.gain_error < math.inf:
        text += f" Of late they were level, within ± {answer.gain_error:.2g}."
    elif answer.gain_error < math.inf and answer.gain:
        side = "better" if answer.gain > 0 else "worse"
        text += f" Of late it was {side} by {abs(answer.gain):.2g} ± {answer.gain_error:.2g}."
    if (scores := run.scores) and scores.best_cost < scores.start_cost < math.inf:
        best, start = (run.search.sign * cost for cost in (scores.best_cost, scores.start_cost))
        text += (
            f" But a mean has scored {best:.4g} in the validation, where x0 has {start:.4g}. Use "
            "that one, unless the validation's own noise is as large."
        )
        return Finding("unbeaten", text, Remedy(Action.EXPORT_VALIDATED, {}))
    text += " Less noise may show a gain, as from larger minibatches or more episodes."
    if ending in BUDGETS:
        return Finding("unbeaten", f"{text} So may a larger budget.", _go_on(run))
    return Finding("unbeaten", f"{text} Or x0 is as good as any point near it.", other_search(run))


def luck(run: Run, ending: str) -> Finding | None:
    search, answer, target = run.search, run.search.answer, run.stop_rules.target
    if not ending or target is None or run.scores or answer.best_cost > search.sign * target:
        return None
    is_infeasible = search.parameters.constraints and answer.feasible is False
    if is_infeasible or target_is_met(target, search, answer, run.history):
        return None
    text = (
        "Only single values have met the target, and have not been repeated, so they may be luck."
    )
    return Finding("luck", text, other_search(run) if answer.ended else _go_on(run))
