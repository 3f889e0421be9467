"""Medians, Markdown tables and the layout that the figures share."""

import statistics
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.paper.cache import Result
from benchmarks.paper.trials import TARGET


def solved(results: list[Result]) -> list[Result]:
    return [result for result in results if result["best"] <= TARGET]


def median(results: list[Result], field: str) -> float:
    return statistics.median(result[field] for result in results) if results else np.nan


def outcome(results: list[Result]) -> str:
    """The median evaluations of the runs that reached the target, or else the median value."""
    good = solved(results)
    if not good:
        return f"f = {median(results, 'best'):.3g}"
    share = f" ({len(good)} of {len(results)})" if len(good) < len(results) else ""
    return f"{median(good, 'evaluations'):,.0f}{share}"


def table(title: str, head: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    lines = [f"| {' | '.join(map(str, row))} |" for row in (head, *rows)]
    print(f"\n## {title}\n", lines[0], "|---" * len(head) + "|", *lines[1:], sep="\n", flush=True)


def panels(rows: int, columns: int, x: str, y: str) -> tuple[Figure, list[Axes]]:
    figure = Figure((max(3.1 * columns, 8), 2.4 * rows + 1), layout="constrained")
    figure.supxlabel(x)
    figure.supylabel(y)
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def legend(figure: Figure) -> None:
    lines = {line.get_label(): line for axes in figure.axes for line in axes.lines}
    lines.pop("_", None)
    figure.legend(lines.values(), lines, loc="outside upper center", ncols=5, frameon=False)


def trajectory(axes: Axes, results: list[Result], n: int, **style: Any) -> None:
    """The median over runs of the best value so far. A run that has ended keeps its last."""
    traces = [np.array(result["trace"]).T for result in results]
    spent = np.unique(np.concatenate([counts for counts, _ in traces]))
    values = [best[np.searchsorted(counts, spent, "right") - 1] for counts, best in traces]
    axes.semilogy(spent / n, np.maximum(np.median(values, axis=0), TARGET), **style)
