"""The panels of a run's metrics: one for each name, with the objective's and the validation's."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from lmcma_daemon.aliases import Floats
from lmcma_daemon.quoting import printable
from lmcma_daemon.run.metric_columns import OF_OBJECTIVE, OF_VALIDATION, label_of, metric_of

from .plot_axis import draw_curve, fit_axis

MOST_PANELS = 8
_TITLE_LETTERS = 40


def _curves(history: Mapping[str, Floats], name: str) -> dict[str, Floats]:
    labels = {source: label_of(source, name) for source in (OF_OBJECTIVE, OF_VALIDATION)}
    return {source: history[label] for source, label in labels.items() if label in history}


def choose_metrics(history: Mapping[str, Floats]) -> tuple[list[str], int]:
    """A column for each metric that gets a panel, and how many get none.

    Those that change come first, and among them those that the validation has.
    """
    labels = {metric[1]: label for label in history if (metric := metric_of(label))}

    def rank(name: str) -> tuple[bool, bool, str]:
        curves = _curves(history, name)
        changes = any(len(np.unique(y[~np.isnan(y)])) > 1 for y in curves.values())
        return not changes, OF_VALIDATION not in curves, name

    chosen = sorted(labels, key=rank)[:MOST_PANELS]
    return [labels[name] for name in chosen], len(labels) - len(chosen)


def draw_metric(axes: Axes, history: Mapping[str, Floats], label: str) -> None:
    _, name = metric_of(label) or ("", label)
    x, curves = history["evaluations"], _curves(history, name)
    fit_axis(axes, list(curves.values()))
    if OF_OBJECTIVE in curves:
        draw_curve(axes, x, curves[OF_OBJECTIVE], color="C1", lw=0.9, label="objective")
    if OF_VALIDATION in curves:
        draw_validations(axes, x, curves[OF_VALIDATION], "validation")
    if len(name) > _TITLE_LETTERS:
        name = f"{name[: _TITLE_LETTERS // 2]}…{name[1 - _TITLE_LETTERS // 2 :]}"
    axes.set_title(printable(name), parse_math=False)
    axes.legend(fontsize="small")


def draw_validations(axes: Axes, x: Floats, y: Floats, label: str | None = None) -> None:
    """The history repeats a value until the next one, so only the changes are marked."""
    fresh = np.flatnonzero(y != np.append(np.nan, y[:-1])).tolist()
    style = {"color": "C4", "drawstyle": "steps-post", "marker": ".", "markevery": fresh}
    draw_curve(axes, x, y, label=label, **style)
