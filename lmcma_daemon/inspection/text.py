"""A run's figures in words."""

import math
import shlex
import textwrap

from lmcma_daemon.aliases import Json
from lmcma_daemon.quoting import from_here, printable
from lmcma_daemon.states import WORKING, RunState
from lmcma_daemon.units import format_duration, format_size

from .forecast import forecast
from .remedies import as_sentences, diagnosis, without_repeats

Rows = list[tuple[str, str]]
_TEXT_WIDTH = 66  # beside the labels, in 80 columns
_NOISE = "Under noise the best value is partly luck: prefer `lmcma export DIR mean`."
_ESTIMATE = "The objective is noisy, so the best point is the mean, and its value an estimate."
DIAGNOSIS, COMMAND = "diagnosis", "try"  # the labels of a finding's two rows
NO_SPECTRUM = "none during quasi-Newton steps"
_EDITED = "The objective has been edited, so the best value may be that of its earlier version."
_NEXT = {
    RunState.CRASHED: "Nothing is lost: `lmcma resume` goes on.",
    RunState.UNREACHABLE: "No heartbeat. If it is dead, `lmcma run` or `lmcma resume --here` "
    "goes on.",
}


def number(value: float | None) -> str:
    return "none yet" if value is None else f"{value:.6g}"


def best_text(value: float | None, error: float | None, estimated: bool) -> str:
    """The best value, with its standard error if it is an estimate."""
    if not estimated or value is None:
        return number(value)
    return f"{number(value)} ± {'?' if error is None else format(error, '.2g')}"


def feasibility_text(feasible: bool | None, violation: float | None) -> str:
    """Of the best point of a run with constraints."""
    if feasible is None:
        return "not surely feasible"
    return "feasible" if feasible else "infeasible" + (f" by {violation:.3g}" if violation else "")


def search_text(report: Json) -> str:
    """The method and the sizes of a run, or of a plan."""
    method = "auto, " * (report["method"] == "auto")
    precision = "single precision, " * (report["precision"] == "single")
    filled = f" ({report['directions']} filled)" if report.get("directions") is not None else ""
    sizes = f"n = {report['dimension']:,}, m = {report['m']}{filled}"
    return f"{method}{precision}{sizes}, population {report['population']}"


def is_estimate(report: Json) -> bool:
    """Whether the best value is that of the mean, under noise."""
    return bool(report.get("noisy") and report.get("phase"))


def is_lucky(report: Json) -> bool:
    """Whether it is one draw of a noisy objective: the paper's method never evaluates its mean."""
    codes = [finding["code"] for finding in report.get("diagnosis") or ()]
    return not report.get("phase") and bool(report.get("noisy") or "noise" in codes)


def _median(report: Json) -> str:
    median = report.get("median_value")
    return "not finite" if median is None and report["generation"] else number(median)


def _best(report: Json) -> str:
    text = best_text(report["best_value"], report.get("mean_error"), is_estimate(report))
    if report.get("constraints") and report["best_value"] is not None:
        text += f" ({feasibility_text(report['feasible'], report['violation'])})"
    return text


def _validation(report: Json) -> str | None:
    """The latest and the best validation value, for a run that validates."""
    if not report.get("validation_every"):
        return None
    latest, best = report["validation_value"], report["best_validation_value"]
    if latest is None:
        return number(None) if best is None else f"no value (best {number(best)})"
    # Only a mean that violates a constraint can score better than the best.
    if best is None:
        return f"{number(latest)} (infeasible)"
    better = latest > best if report["maximize"] else latest < best
    return f"{number(latest)} ({'infeasible; ' * better}best {number(best)})"


def _noise_note(report: Json) -> str | None:
    return _ESTIMATE if is_estimate(report) else _NOISE if is_lucky(report) else None


def _rate(rate: float) -> str:
    return (
        f"{rate:,.{0 if rate > 100 else 1}f}/s"
        if rate >= 1
        else f"one in {format_duration(1 / rate)}"
    )


def progress_line(status: Json) -> str:
    best, median = _best(status), f"median {_median(status)}"
    values = f"{'mean' if is_estimate(status) else 'best'} {best}, {median}"
    if is_lucky(status):
        values = f"{median}, luckiest {best}"
    line = f"evaluation {status['evaluations']:,}: {values}, σ {status['sigma']:.3g}"
    if status.get("phase"):
        mean = "" if status["noisy"] else f", mean {number(status['mean_value'])}"
        line += f"{mean}, {status['phase']}"
    if validation := _validation(status):
        line += f", validation {validation}"
    if rate := status.get("evaluations_per_second"):
        line += f", {_rate(rate)}"
    if left := forecast(status)["seconds_left"]:
        line += f", about {format_duration(left)} left"
    return line


def result_line(report: Json) -> str:
    value = f"{'mean' if is_estimate(report) else 'best'} value {_best(report)}"
    if is_lucky(report):
        value = f"median {_median(report)} and {value}"
    line = (
        f"{report['state'].capitalize()} after {report['evaluations']:,} evaluations, with {value}"
    )
    if report["start_value"] is not None:
        start = (
            f"{'the start' if report.get('parent') else 'x0'} had {number(report['start_value'])})"
        )
        line = f"{line[:-1]}; {start}" if line.endswith(")") else f"{line} ({start}"
    if validation := _validation(report):
        line += f" and validation {validation}"
    line += f": {report['stop_message']}." if report["stop_message"] else ". Run it again to go on."
    notes = [line, report.get("warning"), _noise_note(report)]
    notes.append(as_sentences(diagnosis(report)))
    return printable(" ".join(filter(None, notes)))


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
    findings = diagnosis(r)
    advice = None if findings else r.get("advice")  # which repeats them
    notes = [r.get("stop_message"), r.get("error"), advice, _NEXT.get(r["state"])]
    notes += [r.get("warning"), _noise_note(r)]
    notes.append(_EDITED if r.get("objective_edited") else None)
    table += [("note", note) for note in notes if note]
    for code, text, command in without_repeats(findings):
        table.append((DIAGNOSIS, f"{code}: {text}"))
        if command:
            table.append((COMMAND, from_here(command)))
    return [(label, printable(text)) for label, text in table]


def _search_rows(r: Json) -> Rows:
    objective = r["objective"] or "a Python program's own"
    trend = r.get("trend", [])
    counts = f"{r['evaluations']:,} in {r['generation']:,} generations, {r['failures']:,} failed"
    if r["restarts"]:
        counts += f", {r['restarts']} {'wider searches' if r.get('phase') else 'restarts'}"
    width = max(14, len(_best(r)) + 2)
    bars = min(32, _TEXT_WIDTH - width)

    def with_trend(text: str, values: list[float | None]) -> str:
        return f"{text:<{width}}{sparkline(values, bars)}".rstrip()

    label = "mean value" if is_estimate(r) else "best value"
    best = label, with_trend(_best(r), [row[1] for row in trend])
    median = "median", with_trend(_median(r), r.get("trend_medians", []))
    leading = (
        [median, (label, f"{_best(r)}, which under noise is luck")]
        if is_lucky(r)
        else [best, median]
    )
    phase, values = [], []
    if r.get("phase"):
        phase = [("phase", f"{r['phase']} ({r['phase_text']})")]
        known = [
            ("start" if r.get("parent") else "x0", "start_value"),
            *[("mean", "mean_value")] * (not is_estimate(r)),
        ]
        texts = [f"{name} {number(r[key])}" for name, key in known if r[key] is not None]
        values = [("values", ", ".join(texts) or number(None))]
    return [
        ("objective", shlex.join(objective) if isinstance(objective, list) else objective),
        ("search", f"{search_text(r)}, seed {r['seed']}"),
        *_parent_rows(r),
        *phase,
        ("evaluations", counts),
        *leading,
        *_constraint_rows(r),
        *values,
        *_validation_rows(r),
        ("σ", with_trend(number(r["sigma"]), [row[2] for row in trend])),
    ]


def _parent_rows(r: Json) -> Rows:
    if not (parent := r.get("parent")):
        return []
    place = from_here(parent["run"])
    changed = f"; changed {', '.join(parent['changed'])}" if parent["changed"] else ""
    return [("parent", f"{place} at evaluation {parent['evaluation']:,}{changed}")]


def _constraint_rows(r: Json) -> Rows:
    if not r.get("constraints"):
        return []
    if r["feasible"] is None:
        text = f"the noise leaves a doubt; the violation is about {r['violation'] or 0:.3g}"
    elif r["feasible"]:
        text = "met by the best point"
    elif is_estimate(r):
        text = "not met by the mean"
    else:
        text = "no point has met them yet, so the best is the nearest"
    return [("constraints", f"{r['constraints']:,}: {text}")]


def _validation_rows(r: Json) -> Rows:
    if not (text := _validation(r)):
        return []
    if (generation := r["best_validation_generation"]) is not None:
        text = f"{text[:-1]} in generation {generation:,})"
    return [("validation", text)]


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
    if r.get("workers", 0) > 1 and r["busy_share"] is not None:
        table.append(("workers", f"{r['workers']:,}, busy {r['busy_share']:.0%} of the time"))
    sizes = (
        ("now", r.get("memory_bytes")),
        ("planned", r["memory_planned_bytes"]),
        ("limit", r["memory_limit_bytes"]),
    )
    table.append(
        ("memory", ", ".join(f"{format_size(size)} {what}" for what, size in sizes if size))
    )
    return table + _journal_rows(r)


def _journal_rows(r: Json) -> Rows:
    if r.get("journal_bytes") is None:
        return []
    text = format_size(r["journal_bytes"])
    if r["journal_limit_bytes"]:
        text += f"; the oldest evaluations go at {format_size(r['journal_limit_bytes'])}"
    elif (each := r.get("journal_bytes_per_evaluation")) and r["state"] == RunState.RUNNING:
        daily = each * r["evaluations_per_second"] * 86_400
        text += f", and grows by {format_size(each)} an evaluation, {format_size(daily)} a day"
    return [("journal", text)]


def as_lines(table: Rows) -> str:
    """A diagnosis is wrapped. Its command is not, so that it can be pasted."""
    lines = []
    for label, text in table:
        if label == DIAGNOSIS:
            text = textwrap.fill(text, _TEXT_WIDTH, break_long_words=False, break_on_hyphens=False)
        lines.append(f"{label:<14}{text}".replace("\n", "\n" + " " * 14))
    return "\n".join(lines)


def spectrum_rows(spectrum: Json | None) -> Rows:
    if not spectrum:
        return [("eigenvalues", NO_SPECTRUM)]
    eigenvalues = textwrap.fill(" ".join(f"{x:.4g}" for x in spectrum["eigenvalues"]), 64)
    table = [("eigenvalues", eigenvalues or "none learned yet")]
    if spectrum["bulk_count"]:
        table.append(("", f"and {spectrum['bulk_count']:,} times {spectrum['bulk']:.4g}"))
    table.append(("condition", f"{spectrum['condition']:.4g}"))
    for rank, axis in enumerate(spectrum["leading"], 1):
        weights = "  ".join(f"{weight:+.2g} x[{index}]" for index, weight in axis)
        table.append((f"direction {rank}", weights))
    return table
