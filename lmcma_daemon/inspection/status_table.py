"""Several runs as a table, one to a row."""

import os
from collections.abc import Sequence

from lmcma_daemon.aliases import Json
from lmcma_daemon.quoting import printable

_HEADER = ("run", "state", "evaluations", "value", "median", "σ", "validation", "diagnosis")
_ON_THE_LEFT = ("run", "state", "diagnosis")
_MARKS = {
    "~": "noisy: an average, or else the median",
    "=": "of x0, which the mean has not been shown to beat",
    "!": "infeasible, or not surely feasible",
}


def _number(value: float | None, digits: int) -> str:
    return "-" if value is None else f"{value:.{digits}g}"


def _cells(r: Json, name: str) -> list[str]:
    if r.get("evaluations") is None:
        return [name, r["state"] or "unreadable", *"-" * 5, ""]
    mark = "~" * (r["leads"] != "best") + "!" * bool(r["constraints"] and not r["feasible"])
    mark += "=" * bool(r["answer_is_x0"])
    medians = [x for x in (*r["trend_medians"], r["median_value"]) if x is not None]
    value = medians[-1] if r["leads"] == "median" and medians else r["best_value"]
    return [
        *(name, r["state"], f"{r['evaluations']:,}"),
        mark + _number(value, 5),
        *(_number(r["median_value"], 4), _number(r["sigma"], 2)),
        _number(r["validation_value"], 4),
        ", ".join(finding["code"] for finding in r["diagnosis"]),
    ]


def table(reports: Sequence[Json]) -> list[str]:
    """The lines. A run is named from the folder that they all share."""
    paths = [report["directory"] for report in reports]
    shared = os.path.commonpath([os.path.dirname(path) for path in paths])
    names = [printable(os.path.relpath(path, shared)).replace("\n", " ") for path in paths]
    rows = [_cells(report, name) for report, name in zip(reports, names, strict=True)]
    columns = []
    for title, *cells in zip(_HEADER, *rows, strict=True):
        if title != "validation" or any(report.get("validation_every") for report in reports):
            width, pad = max(map(len, [title, *cells])), "<" if title in _ON_THE_LEFT else ">"
            columns.append([f"{cell:{pad}{width}}" for cell in (title, *cells)])
    marks = {mark for row in rows for mark in row[_HEADER.index("value")][:2]}
    notes = [f"{mark} {meaning}" for mark, meaning in _MARKS.items() if mark in marks]
    if any(report.get("diagnosis") for report in reports):
        notes.append("The status of one run alone explains its diagnosis, and says what to type.")
    return ["  ".join(row).rstrip() for row in zip(*columns, strict=True)] + notes
