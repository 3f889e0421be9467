"""The race's tables and its picture."""

import math
from collections.abc import Collection, Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from benchmarks.paper.report import table
from benchmarks.race.entrants import ENTRANTS, PAPER, RIVALS
from benchmarks.race.scoring import IN_TIME, keeps_up, median_trace, ratio, read_marks


def _label(entrant: str) -> str:
    return ENTRANTS[entrant][0]


def _in_time_and_first(ratios: Collection[float]) -> tuple[int, int]:
    return sum(r <= IN_TIME for r in ratios), sum(r < 1 for r in ratios)


def score(entrant: str, names: Sequence[str]) -> None:
    marks = read_marks()
    ratios = {name: ratio(entrant, name, marks[name]) for name in names}
    kept = {name: keeps_up(entrant, name) for name in names}
    rows = [
        (
            *(name, f"{marks[name].value:.4g}", _label(marks[name].by)),
            f"{marks[name].evaluations:,}",
            f"{ratios[name]:.2f}" if ratios[name] < math.inf else "not reached",
            "yes" if kept[name] else "no",
        )
        for name in names
    ]
    head = "problem", "mark", "fastest rival", "its evaluations", f"{entrant}, over that"
    table(f"The score of {entrant}", (*head, "reaches the paper's half-way value"), rows)
    in_time, first = _in_time_and_first(ratios.values())
    print(f"\nIn time on {in_time} of {len(names)}, and first on {first}.", end=" ")
    print(f"It reaches the half-way value of the paper's method on {sum(kept.values())}.")


def final_values(entrants: Sequence[str], names: Sequence[str]) -> None:
    rows = [(name, *(f"{median_trace(e, name)[-1]:.4g}" for e in entrants)) for name in names]
    table("The true value at the end", ("problem", *map(_label, entrants)), rows)


def standings(entrants: Sequence[str], names: Sequence[str]) -> Figure:
    """Prints each entrant's counts, and draws the share of the marks that it has reached."""
    marks = read_marks()
    ratios = {e: sorted(ratio(e, name, marks[name]) for name in names) for e in entrants}
    counts = {entrant: _in_time_and_first(ratios[entrant]) for entrant in entrants}
    ranked = sorted(entrants, key=lambda entrant: counts[entrant], reverse=True)
    rows = [(_label(e), *counts[e], sum(marks[name].by == e for name in names)) for e in ranked]
    table(f"Of {len(names)} problems", ("entrant", "in time", "first", "fastest rival"), rows)

    figure = Figure((8, 4), layout="constrained")
    axes = figure.add_subplot()
    axes.axvline(1, color="0.85", lw=1)
    for entrant in ranked:
        spent = [0, *ratios[entrant][: counts[entrant][0]], 1.02 * IN_TIME]
        shares = np.searchsorted(ratios[entrant], np.minimum(spent, IN_TIME), "right") / len(names)
        axes.step(
            spent,
            shares,
            where="post",
            label=f"{_label(entrant)}: {counts[entrant][0]}",
            color=f"C{list(RIVALS).index(entrant)}" if entrant in RIVALS else "black",
            lw=1.4 if entrant in RIVALS else 3,
            ls="--" if entrant.startswith(PAPER) else "-",
        )
    axes.set(xlim=(0, 1.02 * IN_TIME), xlabel="evaluations, over those of the fastest rival")
    axes.set(ylim=(0, 1.02), ylabel=f"share of the {len(names)} problems with the mark reached")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside right center", title="in time", frameon=False)
    return figure
