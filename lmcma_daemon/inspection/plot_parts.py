"""What the plot of one run and a comparison share: which value leads, and the marks."""

from collections.abc import Sequence
from typing import Any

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
from .text import best_text, feasibility_text, lead_name, number

WARNING_COLOR = "#b3261e"
_NAMES = {"best": "best value", "mean": "value of the mean", "x0": "value of x0"}
Entry = tuple[Artist, str]  # of a legend


def lead_column(state: SavedState) -> str:
    """Of the history: the value by which to judge the run."""
    return f"{state.leads}_value"


def lead_text(state: SavedState) -> str:
    """That value's name, where it stands now, and whether that is feasible."""
    if state.leads == "median":
        standing = f" (best point {feasibility_text(state.feasible, state.violation)})"
        return median_text(state) + standing * bool(state.constraints)
    if not np.isfinite(state.best_value):
        return "no finite value yet"
    name = _NAMES[lead_name(state.report)]
    return f"{name} {best_text(state.report)}"


def median_text(state: SavedState) -> str:
    if state.median_value is None:
        return "no finite median"
    return f"median {number(state.median_value)}"


def tolerance(state: SavedState) -> float:
    return float(state.config["problem"].get("constraint_tolerance", 0.0))


def split_by_feasibility(state: SavedState) -> tuple[Floats, Floats]:
    """The leading curve while it is feasible, and while it is not. Each is NaN elsewhere."""
    curve = state.history[lead_column(state)]
    if state.leads == "median":  # the violation is of another point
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
