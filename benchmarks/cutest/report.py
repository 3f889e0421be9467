"""The tables of ratios, and the data profile."""

import math
import statistics
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from benchmarks.cutest.entrants import ENTRANTS, RIVALS
from benchmarks.cutest.problems import BOUNDED, FREE, KINDS
from benchmarks.cutest.scoring import BUDGET, Marks, needed
from benchmarks.paper.cache import AUTO
from benchmarks.paper.report import legend, panels, table


def _spelled(ratio: float) -> str:
    return f"{ratio:.2f}" if ratio < math.inf else "not solved"


def _of_kind(marks: Marks, *kinds: str) -> Marks:
    return {entry: mark for entry, mark in marks.items() if mark.kind in kinds}


def score(entrant: str, marks: Marks, seeds: int) -> None:
    if entrant != AUTO:
        marks = _of_kind(marks, *(kind for kind in KINDS if entrant in RIVALS[kind]))
    ratios = {e: needed(entrant, e, mark, seeds) / mark.evaluations for e, mark in marks.items()}
    rows = [
        (e, mark.kind, mark.n, ENTRANTS[mark.by][0], f"{mark.evaluations:,}", _spelled(ratios[e]))
        for e, mark in marks.items()
    ]
    head = "problem", "kind", "n", "fastest rival", "its evaluations", f"{entrant}, over that"
    table(f"The score of {entrant}", head, rows)

    summary = []
    for kinds in (*zip(KINDS), (FREE, BOUNDED), KINDS):
        if some := [ratios[entry] for entry in _of_kind(marks, *kinds)]:
            counts = np.sum([(r < math.inf, r <= 2, r < 1) for r in some], axis=0)
            summary.append(
                (", ".join(kinds), len(some), *counts, _spelled(statistics.median(some)))
            )
    table("In all", ("kind", "problems", "solved", "within twice", "first", "median"), summary)


def data_profile(entrants: Sequence[str], marks: Marks, seeds: int) -> Figure:
    """Moré and Wild's: the share of the problems solved, by the budget in units of n + 1."""
    kinds = [kind for kind in KINDS if _of_kind(marks, kind)]
    figure, all_axes = panels(1, len(kinds), "evaluations / (n + 1)", "problems solved")
    for axes, kind in zip(all_axes, kinds, strict=True):
        some = _of_kind(marks, kind)
        for entrant in (one for one in entrants if one in (AUTO, *RIVALS[kind])):
            spent = sorted(needed(entrant, e, m, seeds) / (m.n + 1) for e, m in some.items())
            budgets = np.minimum([0, *spent, BUDGET], BUDGET)
            axes.step(
                budgets,
                np.searchsorted(spent, budgets, "right") / len(some),
                where="post",
                label=ENTRANTS[entrant][0],
                color="black" if entrant == AUTO else f"C{list(ENTRANTS).index(entrant) - 1}",
                lw=2.5 if entrant == AUTO else 1.4,
            )
        axes.set(title=f"{len(some)} {kind}", xlim=(0, BUDGET), ylim=(0, 1.02))
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.spines[["top", "right"]].set_visible(False)
    legend(figure)
    return figure
