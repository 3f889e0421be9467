"""The history's columns for metrics, which come into being as the metrics appear."""

import functools
import math
import re
from collections.abc import Mapping
from urllib.parse import unquote

import numpy as np

from lmcma_daemon.aliases import Arrays, Floats, Shapes
from lmcma_daemon.objective.results import LONGEST_NAME, MOST_METRICS
from lmcma_daemon.storage.commit import Commit

# A column's label begins with the source of its metric. No other column has a dot.
OF_OBJECTIVE, OF_VALIDATION = "metric.", "validation."
_LABEL = f"|S{len(OF_VALIDATION) + 3 * LONGEST_NAME}"


@functools.lru_cache(2 * MOST_METRICS)
def label_of(source: str, name: str) -> str:
    """One word that needs no quotes in any table: other characters are written as in a URL."""
    return source + re.sub(r"[^\w./-]", lambda odd: f"%{odd[0].encode().hex('%').upper()}", name)


def metric_of(label: str) -> tuple[str, str] | None:
    """The source and the name of a column's metric, if it is the column of one."""
    source, dot, name = label.partition(".")
    return (source + dot, unquote(name)) if dot else None


class MetricColumns:
    """Up to MOST_METRICS columns for each source, in the order of their labels.

    `numbers` has a line for each: its rows, and then its latest value. NaN is no value.
    """

    def __init__(self, sources: tuple[str, ...], rows: int) -> None:
        self.sources = sources
        self.labels: list[str] = []
        self.numbers: Floats = np.empty((0, rows + 1))

    def take(self, source: str, values: Mapping[str, float]) -> None:
        """Set the latest values of all the source's columns."""
        if source not in self.sources:
            return
        latest = {label_of(source, name): value for name, value in values.items()}
        if latest.keys() - self.labels:
            self._make_room(source, list(latest))
        for k, label in enumerate(self.labels):
            if label.startswith(source):
                self.numbers[k, -1] = latest.get(label, math.nan)

    def _make_room(self, source: str, wanted: list[str]) -> None:
        """If there are too many, those go that have been without a value for longest."""
        old = dict(zip(self.labels, self.numbers, strict=True))
        others = [label for label in old if label.startswith(source) and label not in wanted]
        others.sort(key=lambda label: -np.flatnonzero(~np.isnan(old[label])).max(initial=-1))
        self._arrange(sorted({*old, *wanted} - {*others[MOST_METRICS - len(wanted) :]}), old)

    def _arrange(self, labels: list[str], known: Mapping[str, Floats]) -> None:
        self.labels, self.numbers = labels, np.empty((len(labels), self.numbers.shape[1]))
        for label, line in zip(labels, self.numbers, strict=True):
            line[:] = known.get(label, math.nan)

    def inherit(self, parent: "MetricColumns") -> None:
        known = dict(zip(parent.labels, parent.numbers, strict=True))
        self._arrange([label for label in known if label.startswith(self.sources)], known)

    def keep_latest(self, row: int) -> None:
        self.numbers[:, row] = self.numbers[:, -1]

    def thin(self) -> None:
        """Drop every other row."""
        half = self.numbers.shape[1] // 2
        self.numbers[:, :half] = self.numbers[:, 1:-1:2]
        self.numbers[:, half:-1] = math.nan

    def shapes(self) -> Shapes:
        """The room that they need in a commit. `arrays` gives the part that is in use."""
        most = MOST_METRICS * len(self.sources)
        numbers = most * self.numbers.shape[1]
        return {"metric_history": ((numbers,), "<f8"), "metric_labels": ((most,), _LABEL)}

    def arrays(self) -> Arrays:
        labels = np.array([label.encode() for label in self.labels], _LABEL)
        return {"metric_history": self.numbers.ravel(), "metric_labels": labels}

    def read(self, commit: Commit) -> None:
        self.labels = [label.decode() for label in commit.array("metric_labels").tolist()]
        self.numbers = commit.array("metric_history").reshape(-1, self.numbers.shape[1])
