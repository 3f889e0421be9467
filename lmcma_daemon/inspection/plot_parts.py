"""What the plot of one run and a comparison share: which value leads, and the marks."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter

from lmcma_daemon.aliases import Floats
from lmcma_daemon.quoting import printable

from .state import SavedState
from .text import best_text, feasibility_text, number

WARNING_COLOR = "#b3261e"
Entry = tuple[Artist, str]  # of a legend


class Lead(NamedTuple):
    """The value by which to judge a run."""

    column: str  # of the history
    text: str  # its name, where it stands now, and whether that is feasible
    best_is_luck: bool  # the column `best_value` holds single values of a noisy objective


def lead_of(state: SavedState) -> Lead:
    estimated = state.method == "auto" and state.noisy  # its best point is its mean
    noisy = state.noisy or any(finding["code"] == "noise" for finding in state.diagnosis)
    if not noisy:
        column, text = "best_value", f"best value {number(state.best_value)}"
        text = text if np.isfinite(state.best_value) else "no finite value yet"
    elif state.method == "auto":
        mean = best_text(state.mean_value, state.mean_error, estimated)
        column, text = "mean_value", f"value of the mean {mean}"
    else:  # the paper's method never evaluates its mean
        column, text = "median_value", median_text(state)
    lucky = noisy and not estimated
    if state.constraints:
        text += f" ({'best point ' * lucky}{feasibility_text(state.feasible, state.violation)})"
    return Lead(column, text, lucky)


def median_text(state: SavedState) -> str:
    if state.median_value is None:
        return "no finite median"
    return f"median {number(state.median_value)}"


def tolerance(state: SavedState) -> float:
    return float(state.config["problem"].get("constraint_tolerance", 0.0))


def split_by_feasibility(state: SavedState, lead: Lead) -> tuple[Floats, Floats]:
    """The leading curve while it is feasible, and while it is not. Each is NaN elsewhere."""
    curve = state.history[lead.column]
    if lead.best_is_luck:  # the violation is of another point
        return curve, curve * np.nan
    # Before a fork that added the constraints the violation is NaN, and nothing was infeasible.
    violated = state.history.get("violation", np.zeros_like(curve)) > tolerance(state)
    beside = np.pad(violated, 1)
    joined = violated | beside[:-2] | beside[2:]  # so that the two lines meet
    return np.where(violated, np.nan, curve), np.where(joined, curve, np.nan)


def restarts_at(state: SavedState) -> Floats:
    return state.history["evaluations"][np.diff(state.history["restarts"], prepend=0) > 0]


def share_evaluations(panels: Sequence[Axes], scale: str = "linear") -> None:
    """Give the panels one horizontal axis, of evaluations."""
    for axes in panels[1:]:
        axes.sharex(panels[0])
    for axes in panels:
        axes.set(xlabel="evaluations", xscale=scale)
        axes.grid(alpha=0.25)
    panels[0].xaxis.set_major_formatter(EngFormatter(sep=""))


def entry(label: str, **style: Any) -> Entry:
    style.setdefault("color", "0.3")
    return Line2D([], [], **style), label


def off_scale_entries(figure: Figure) -> list[Entry]:
    found = {line.get_marker() for axes in figure.axes for line in axes.lines if line.get_gid()}
    sides = {"^": "above the scale", "v": "below the scale"}
    return [entry(side, marker=mark, ls="", ms=5) for mark, side in sides.items() if mark in found]


def add_legend(owner: Figure | Axes, entries: Sequence[Entry], **options: Any) -> Legend:
    """A legend of plain text. matplotlib would read math in a `$`, and drop a label with a `_`."""
    legend = owner.legend([handle for handle, _ in entries], [" "] * len(entries), **options)
    for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=printable(label), parse_math=False)
    return legend
