"""A run's figures in words."""

import math
import shlex
import textwrap

from lmcma_daemon.aliases import Json
from lmcma_daemon.states import WORKING, RunState
from lmcma_daemon.units import format_duration, format_size

from .forecast import forecast

Rows = list[tuple[str, str]]
_NOISE = "Under noise the best value is partly luck: prefer `lmcma export DIR mean`."
_EDITED = "The objective has been edited during this run, so the best value may be stale."
_NEXT = {
    RunState.CRASHED: "Nothing is lost: `lmcma resume` goes on.",
    RunState.UNREACHABLE: "No heartbeat. If it is dead, `lmcma run` or `lmcma resume --here` "
    "goes on.",
}


def number(value: float | None) -> str:
    return "none yet" if value is None else f"{value:.6g}"


def _rate(rate: float) -> str:
    return (
        f"{rate:,.{0 if rate > 100 else 1}f}/s"
        if rate >= 1
        else f"one in {format_duration(1 / rate)}"
    )


def progress_line(status: Json) -> str:
    line = (
        f"evaluation {status['evaluations']:,}: best {number(status['best_value'])}, "
        f"σ {status['sigma']:.3g}"
    )
    if rate := status.get("evaluations_per_second"):
        line += f", {_rate(rate)}"
    if left := forecast(status)["seconds_left"]:
        line += f", about {format_duration(left)} left"
    return line


def result_line(report: Json) -> str:
    line = (
        f"{report['state'].capitalize()} after {report['evaluations']:,} evaluations, "
        f"with best value {number(report['best_value'])}"
    )
    line += f": {report['stop_message']}." if report["stop_message"] else ". Run it again to go on."
    notes = [line, report.get("warning"), _NOISE if report["noisy"] else None]
    return " ".join(filter(None, notes))


def sparkline(values: list[float | None], width: int = 32) -> str:
    """The values as a row of bars, on a logarithmic scale if they are all positive."""
    known = [value for value in values if value is not None]
    if len(known) < 2:
        return ""
    count = min(width, len(known))
    picks = [known[round(i * (len(known) - 1) / (count - 1))] for i in range(count)]
    heights = [math.log(v) for v in picks] if min(picks) > 0 else [v / 2 for v in picks]
    low, span = min(heights), max(heights) - min(heights) or 1.0
    return "".join("▁▂▃▄▅▆▇█"[round(7 * ((height - low) / span))] for height in heights)


def rows(report: Json) -> Rows:
    """Labels and texts, for whichever figures the report has."""
    r, state = report, report["state"]
    if r.get("waiting_for") and state in WORKING:
        state = f"waiting for {r['waiting_for']}"
    if r.get("pid"):
        state += f" (process {r['pid']} on {r['host']})"
    if r.get("kernels") == "numpy":
        state += ", on the slow NumPy kernels"
    table = [("state", state)]
    if r.get("evaluations") is not None:
        table += _search_rows(r) + _progress_rows(r)
    notes = [r.get("stop_message"), r.get("error"), r.get("advice"), _NEXT.get(r["state"])]
    notes += [r.get("warning"), _NOISE if r.get("noisy") else None]
    notes.append(_EDITED if r.get("objective_edited") else None)
    return table + [("note", note) for note in notes if note]


def _search_rows(r: Json) -> Rows:
    objective = r["objective"] or "a Python program's own"
    trend = r.get("trend", [])
    counts = f"{r['evaluations']:,} in {r['generation']:,} generations, {r['failures']:,} failed"
    if r["restarts"]:
        counts += f", {r['restarts']} restarts"
    best = f"{number(r['best_value']):<14}{sparkline([row[1] for row in trend])}"
    sigma = f"{number(r['sigma']):<14}{sparkline([row[2] for row in trend])}"
    return [
        ("objective", shlex.join(objective) if isinstance(objective, list) else objective),
        (
            "search",
            f"n = {r['dimension']:,}, m = {r['m']} ({r['directions']} filled), "
            f"population {r['population']}, seed {r['seed']}",
        ),
        ("evaluations", counts),
        ("best value", best.rstrip()),
        ("σ", sigma.rstrip()),
    ]


def _progress_rows(r: Json) -> Rows:
    table = []
    if r.get("next_stop"):
        done, rule = round(20 * r["progress"]), r["next_stop"]
        text = f"{'█' * done}{'░' * (20 - done)} {r['progress']:.0%} of {rule}"
        if r["seconds_left"] is not None and r["state"] == RunState.RUNNING:
            text += f", {format_duration(r['seconds_left'])} left"
        table.append(("progress", text))
    time = (
        f"{format_duration(r['running_seconds'])} in {r['starts']} start{'s' * (r['starts'] != 1)}"
    )
    if "commit_age_seconds" in r:
        time += f", last commit {format_duration(r['commit_age_seconds'])} ago"
    table.append(("running time", time))
    if r.get("evaluations_per_second") and r["state"] == RunState.RUNNING:
        share = r.get("objective_share")
        waited = "" if share is None else f", {share:.0%} of the time in the objective"
        table.append(("rate", _rate(r["evaluations_per_second"]) + waited))
    sizes = (
        ("now", r.get("memory_bytes")),
        ("planned", r["memory_planned_bytes"]),
        ("limit", r["memory_limit_bytes"]),
    )
    table.append(
        ("memory", ", ".join(f"{format_size(size)} {what}" for what, size in sizes if size))
    )
    return table


def as_lines(table: Rows) -> str:
    return "\n".join(f"{label:<14}{text}".replace("\n", "\n" + " " * 14) for label, text in table)


def spectrum_rows(spectrum: Json) -> Rows:
    eigenvalues = textwrap.fill(" ".join(f"{x:.4g}" for x in spectrum["eigenvalues"]), 64)
    table = [("eigenvalues", eigenvalues or "none learned yet")]
    if spectrum["bulk_count"]:
        table.append(("", f"and {spectrum['bulk_count']:,} times {spectrum['bulk']:.4g}"))
    table.append(("condition", f"{spectrum['condition']:.4g}"))
    for rank, axis in enumerate(spectrum["leading"], 1):
        weights = "  ".join(f"{weight:+.2g} x[{index}]" for index, weight in axis)
        table.append((f"direction {rank}", weights))
    return table
