"""Why a run is going badly, and what to do about it. docs/diagnosis.md lists the findings.

Like the verdict, it reads only what a commit stores, and steers nothing.
"""

from lmcma_daemon.aliases import Json
from lmcma_daemon.run.run import Run

from .collapse import collapse
from .evidence import Evidence
from .findings import (
    NOTHING_LEFT,
    Action,
    Finding,
    Remedy,
    budgets,
    cumulation,
    other_search,
    with_budget,
)
from .overfitting import overfitting
from .variables import at_floor, on_bounds, rescaled, unmoved
from .verdict import GO_ON, Verdict, verdict
from .waste import idle_workers, losses, small_budget

__all__ = ["SICK", "assess"]

# The codes that say that the search itself is sick, so that more evaluations alone will not help.
SICK = ("noise", "kink", "wall", "stall", "floor")
_NO_SETTING = " No other setting is likely to help, so take what there is."

# The faults of a verdict that a finding can add a remedy to: its code, and its text.
_FAULTS = {
    "noise": ("noise", "σ has collapsed while the values still jumped."),
    "wall": ("wall", "The search has ended at a wall of infinite, failed or penalized points."),
    "plateau": ("stall", "The search has ended on a plateau, and never improved on it."),
    "no_gain": ("stall", "The search has ended with no clear gain, given the noise."),
    "frozen": ("unmoved", "A variable's steps are lost in rounding."),
    "units": ("unmoved", "A variable is so much larger than another that it has hardly moved."),
    "violated": (
        "infeasible",
        "The best point violates a constraint, and more time may mend that.",
    ),
    "unsure": ("infeasible", "More evaluations may show whether the mean is feasible."),
}


def _of_fault(fault: str | None, e: Evidence) -> Finding | None:
    """The finding for a fault that shows only once a run has finished."""
    code, text = _FAULTS.get(fault or "", ("", ""))
    if code == "infeasible" and (e.answer.ended or e.state.restarts):
        text = "Not even a wider search has met the constraints. Check that they can all be met."
        return Finding(code, text, NOTHING_LEFT)
    if code == "infeasible":
        more = {} if budgets(e) else {"stop.max_evaluations": 2 * e.state.evaluations}
        return Finding(code, text, Remedy(Action.RESUME, more))
    remedies = {
        "noise": other_search,
        "stall": other_search,
        "wall": cumulation,
        "unmoved": rescaled,
    }
    return Finding(code, text, remedies[code](e)) if code in remedies else None


def assess(reason: str | None, run: Run) -> tuple[Verdict | None, list[Json]]:
    """The verdict on a run that has stopped for `reason`, and the findings, the gravest first.

    `inspection.remedies.diagnosis` turns each one's action and settings into a command.
    """
    e = Evidence(run)
    found = verdict(reason, e.stop.target, e) if reason else None
    if found and found.success and reason == "target":
        return found, []
    # A variable that is large only by its offset needs no longer steps. The verdict can tell.
    search, still = collapse(e), None if found and found.success else unmoved(e)
    ending = _of_fault(found.fault, e) if found else None
    if ending and ending.code in SICK:
        search, ending = search or ending, None
    if not search and (search := at_floor(e)):
        still = None
    findings = [overfitting(e), still or ending, search, on_bounds(e)]
    if not (found and found.success):  # or it has no use for more evaluations
        findings += losses(e, search), idle_workers(e), small_budget(e)
    if found and (search or findings[0]):
        found = found._replace(
            message=found.message.replace(GO_ON, "; see the diagnosis before you raise it")
        )
    return found, [
        {"code": code, "text": text + _NO_SETTING * (remedy is NOTHING_LEFT)}
        | with_budget(remedy, e)._asdict()
        for code, text, remedy in filter(None, findings)
    ]
