"""A run's history as TensorBoard scalars, once or for as long as the run is live."""

import contextlib
import importlib.util
import math
import time
from collections.abc import Iterator
from pathlib import Path

from lmcma_daemon.durable.metadata import RunInfo
from lmcma_daemon.durable.reader import Source, load
from lmcma_daemon.errors import missing_extra
from lmcma_daemon.run.history import COLUMNS
from lmcma_daemon.run.metric_columns import OF_OBJECTIVE, OF_VALIDATION, metric_of
from lmcma_daemon.storage.access import readers_of
from lmcma_daemon.storage.directory import RunDirectory
from lmcma_daemon.storage.lock import is_held

History = list[dict[str, float]]
_POLL_SECONDS = 0.5
_LARGEST = 3.4e38  # a scalar is a float32
# TensorBoard sorts the groups by name, so `objective` comes first.
_TAGS = {
    "best_value": "objective/best",
    "mean_value": "objective/mean",
    "median_value": "objective/median",
    "validation_value": "objective/validation",
    "violation": "objective/violation",
    "sigma": "search/sigma",
    **{name: f"search/{name}" for name in ("generation", "restarts", "failures", "phase")},
    "distance": "search/distance",
}
_METRIC_GROUPS = {OF_OBJECTIVE: "objective_metrics", OF_VALIDATION: "validation_metrics"}
_WITH_LOGARITHM = ("best_value", "mean_value", "median_value", "validation_value", "sigma")


def export_tensorboard(path: str, folder: Path, follow: bool = False) -> None:
    if not importlib.util.find_spec("tensorboard"):
        raise missing_extra("tensorboard", "`lmcma export STATE tensorboard`")
    from .event_file import EventFile, Row

    file = None
    with contextlib.ExitStack() as files:
        for info, history in _histories(path, follow):
            if not file or file.run_id != info.run_id:  # another run in its place is refused
                readers = readers_of([Source.at(path).file], folder)
                file = files.enter_context(contextlib.closing(EventFile(folder, info, readers)))
            lucky = info.parameters.noisy and info.parameters.method != "auto"
            file.update(
                [Row(int(r["evaluations"]), r["seconds"], scalars(r, lucky)) for r in history]
            )


def scalars(row: dict[str, float], lucky: bool) -> dict[str, float]:
    """A row by tag, without what a float32 cannot hold. `lucky`: the best value is mere luck."""
    tags = _TAGS | ({"best_value": "search/lucky_best"} if lucky else {})
    found = {tag: row[name] for name, tag in tags.items() if name in row}
    for label, value in row.items():
        if metric := metric_of(label):
            found[f"{_METRIC_GROUPS[metric[0]]}/{metric[1]}"] = value
    if found.get("search/phase", 0) < 0:  # before a fork to `auto`
        del found["search/phase"]
    # Logarithms keep what a float32 loses: the very small and large, and late digits.
    sizes = {tags[name]: row[name] for name in _WITH_LOGARITHM if name in row}
    if not lucky:
        sizes["objective/median_minus_best"] = row["median_value"] - row["best_value"]
    for tag, size in sizes.items():
        if size:
            found[tag.replace("/", "_log10/")] = math.log10(abs(size))
    return {tag: x for tag, x in found.items() if abs(x) <= _LARGEST}


def _histories(path: str, follow: bool) -> Iterator[tuple[RunInfo, History]]:
    """With `follow`, each history.csv of a live writer. Then the history that the run has saved."""
    given, seen = RunDirectory(path), b""
    directory = Source.at(path).directory if given.path.is_file() else given
    while follow and directory and is_held(directory):
        text = seen
        with contextlib.suppress(OSError):  # a run that is starting has no history yet
            text = directory.history.read_bytes()
        if text != seen and (history := _parse(seen := text)):
            yield Source.at(path).read_with_retry(RunInfo.of), history
        time.sleep(_POLL_SECONDS)
    saved, run = load(Source.at(path))
    table = run.history_rows().tolist()
    yield saved.info, [dict(zip(run.history.columns, row, strict=True)) for row in table]


def _parse(text: bytes) -> History:
    """The rows of a history.csv, or none if a power cut has spoilt it: the writer replaces it."""
    try:
        names, *lines = (line.split(",") for line in text.decode().splitlines())
        rows = [dict(zip(names, map(float, line), strict=True)) for line in lines]
    except ValueError:
        return []
    return rows if set(COLUMNS) <= set(names) else []
