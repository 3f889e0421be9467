"""One picture of several runs on common axes, with a colour for each run."""

import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import GridSpec

from lmcma_daemon.aliases import Floats
from lmcma_daemon.storage.directory import RunDirectory

from . import plot_parts as parts
from .plot_axis import draw_curve, fit_axis
from .state import SavedState

Panels = dict[str, Axes]
_TITLES = {
    "lead": "Best value",
    "median_value": "Median of the generation",
    "sigma": "Step size σ",
    "violation": "Violation",
    "validation_value": "Validation value of the mean",
}
_MARKS: dict[str, dict[str, Any]] = {
    "restart": {"marker": "o", "ms": 5, "mfc": "w", "ls": ""},
    "fork": {"marker": "D", "ms": 6, "mec": "k", "ls": ""},
}
_FEW = 10  # runs, which colours alone can tell apart
_UNEVEN = 30  # the ratio of the runs' lengths from which the evaluations are logarithmic
_WIDTH, _LETTERS = 12, 165  # inches, and the letters of a legend that fit in them
_LABEL_LETTERS = 40


def draw_comparison(states: Sequence[SavedState], labels: Sequence[str]) -> Figure:
    colors = _colors(len(states))
    numbers = [str(k + 1) if len(states) > _FEW else "" for k in range(len(states))]
    texts = [
        f"{number}. " * bool(number) + f"{label}: {_describe(state, states)}"
        for number, label, state in zip(numbers, labels, states, strict=True)
    ]
    columns = max(1, min(len(texts), _LETTERS // (max(map(len, texts)) + 8)))
    heights = [4.2, 2.8, 0.2 * math.ceil(len(texts) / columns) + 0.1]
    figure = Figure(figsize=(_WIDTH, sum(heights) + 1.5), layout="constrained")
    grid = figure.add_gridspec(3, 1, height_ratios=heights)
    panels = _add_panels(figure, grid, states)
    marks: dict[str, parts.Entry] = {}
    # A fork's history includes its parent's, so the parent is drawn over it.
    for k in sorted(range(len(states)), key=lambda k: -len(states[k].forked_at)):
        if len(states[k].history["evaluations"]):
            marks |= _draw_run(panels, states[k], colors[k], numbers[k])
    if entries := [*marks.values(), *parts.off_scale_entries(figure)]:
        parts.add_legend(figure, entries, loc="outside upper center", ncols=len(entries))

    below = figure.add_subplot(grid[2])
    below.set_axis_off()
    runs = [parts.entry(text, color=c, lw=3) for text, c in zip(texts, colors, strict=True)]
    legend = parts.add_legend(below, runs, loc="center", ncols=columns, fontsize=9, frameon=False)
    legend.set_in_layout(False)
    for text, state in zip(legend.get_texts(), states, strict=True):
        if state.diagnosis or (state.constraints and not state.feasible):
            text.set_color(parts.WARNING_COLOR)
    return figure


def _curves(state: SavedState) -> dict[str, Floats]:
    """The run's curve for each panel that it has one for."""
    table = state.history | {"lead": state.history[parts.lead_column(state)]}
    return {name: table[name] for name in _TITLES if name in table}


def _add_panels(figure: Figure, grid: GridSpec, states: Sequence[SavedState]) -> Panels:
    """Two rows of empty panels, whose axes suit all the runs."""
    tables = [_curves(state) for state in states]
    curves = {name: [table[name] for table in tables if name in table] for name in _TITLES}
    names, panels = [name for name in _TITLES if curves[name]], {}
    noise = 3 * min(state.mean_error or 0 for state in states)
    for row, group in enumerate((names[:2], names[2:])):
        cells = grid[row].subgridspec(1, len(group))
        for k, name in enumerate(group):
            axes = panels[name] = figure.add_subplot(cells[k], title=_TITLES[name])
            if name == "lead":
                fit_axis(axes, curves[name], noise=noise)
            elif name == "median_value":  # which may end on a penalty
                fit_axis(axes, curves["lead"], curves[name], noise=noise)
            else:
                fit_axis(axes, curves[name])
    if any(state.leads != "best" for state in states):
        panels["lead"].set(title="Best value; under noise the mean's, or the median")
    lengths = [state.evaluations for state in states if state.evaluations]
    uneven = lengths and max(lengths) > _UNEVEN * min(lengths)
    parts.share_evaluations(list(panels.values()), "log" if uneven else "linear")
    return panels


def _draw_run(panels: Panels, state: SavedState, color: Any, number: str) -> dict[str, parts.Entry]:
    """Draw a run's curves, with any number at their ends. Return the entries for its marks."""
    x, marks = state.history["evaluations"], {}
    style = {"color": color, "lw": 1.0 if number else 1.5}
    for name, y in _curves(state).items():
        axes, met = panels[name], y
        if name == "lead":
            met, violated = parts.split_by_feasibility(state)
            if not np.isnan(violated).all():
                draw_curve(axes, x, violated, ls="--", **style)
                marks["infeasible"] = parts.entry("infeasible", ls="--")
        steps = "steps-post" if name == "validation_value" else "default"
        draw_curve(axes, x, met, drawstyle=steps, **style)
        marks |= _mark_events(axes, state, y, color)
        if number:
            axes.annotate(number, (x[-1], y[-1]), (2, -2), textcoords="offset points", size=7)
    return marks


def short_labels(paths: Sequence[str]) -> list[str]:
    """Distinct names for the runs: their paths, without the parts that all of them share."""
    split = [list(RunDirectory(path).path.parts) for path in paths]
    split = [names[:-1] if names[-1] == "state.h5" else names for names in split]
    for end in (0, -1):
        while all(len(names) > 1 and names[end] == split[0][end] for names in split):
            split = [names[1:] if end == 0 else names[:-1] for names in split]
    if len({names[-1] for names in split}) == len(split) and max(map(len, split)) > 3:
        split = [names[-1:] for names in split]
    labels = [os.path.join(*names).replace("/snapshots/", "/") for names in split]
    half = _LABEL_LETTERS // 2
    labels = [x if len(x) <= _LABEL_LETTERS else f"{x[: half - 1]}…{x[-half:]}" for x in labels]
    return [f"{x} #{k + 1}" if labels.count(x) > 1 else x for k, x in enumerate(labels)]


def _describe(state: SavedState, states: Sequence[SavedState]) -> str:
    """A run's line in the legend. It has the method and the dimension where those differ."""
    facts = [state.method] * (len({other.method for other in states}) > 1)
    facts += [f"n = {state.dimension:,}"] * (len({other.dimension for other in states}) > 1)
    facts += ["maximized"] * bool(state.config["problem"].get("maximize"))
    codes = ", ".join(finding["code"] for finding in state.diagnosis)
    return ", ".join([parts.lead_text(state), *facts]) + f" [{codes}]" * bool(codes)


def _colors(count: int) -> list[Any]:
    if count <= _FEW:
        return [colormaps["tab10"](k) for k in range(count)]
    return list(colormaps["turbo"](np.linspace(0.02, 0.98, count)))


def _mark_events(axes: Axes, state: SavedState, y: Floats, color: Any) -> dict[str, parts.Entry]:
    """Put the restarts and forks on a run's curve, and return the legend's entries for them."""
    x, entries = state.history["evaluations"], {}
    for name, at in (("restart", parts.restarts_at(state)), ("fork", np.array(state.forked_at))):
        if len(at):
            rows = np.maximum(np.searchsorted(x, at, side="right") - 1, 0)
            height = np.clip(y[rows], *axes.get_ylim())
            axes.plot(at, height, color=color, zorder=3, label=name, **_MARKS[name])
            entries[name] = parts.entry(name, **_MARKS[name])
    return entries
