"""What an old run kept of its results beside the search: totals, validations and vitals."""

import copy
import math
from dataclasses import dataclass

import numpy as np

from lmcma_daemon.aliases import Floats, Json

from .commit import OldCommit
from .losses import Losses
from .payload import NUMBER, Metrics
from .totals import Key, Totals, numbers_in


@dataclass
class Scores:
    """The figures of the validations so far. A cost that is not known is infinite."""

    generation: int = 0  # that had been told at the latest one; the start is never scored
    seconds: float = 0.0  # the running time then
    cost: float = math.inf
    failures: int = 0  # in a row, up to the latest
    failure: str | None = None  # its kind
    best_cost: float = math.inf  # of the feasible ones
    best_generation: int | None = None


class Ledger:
    """As a commit holds it. Format 1 has none, and gives an empty one."""

    def __init__(self, commit: OldCommit, most_numbers: int, validates: bool, size: int) -> None:
        stored = commit.record.get("ledger", {})
        self.vitals: Json = copy.deepcopy(commit.record.get("vitals", {}))
        self.losses = Losses(**self.vitals.pop("losses", {}))
        self.checks: Json = self.vitals.pop("checks", {})

        self.totals = totals = Totals(most_numbers)
        totals.sums, keys = _read_metrics(commit, "totals"), _read_keys(commit, "metrics")
        totals.keys = {key: numbers_in(keys[:k]) for k, key in enumerate(keys)}
        if (waiting := totals.waiting(size)).size:
            commit.read("metrics", waiting)
        if left_out := stored.get("first_left_out"):
            totals.first_left_out = tuple(left_out)

        self.scores = Scores(**stored.get("validation", {})) if validates else None
        self.validated: Floats = np.empty(0)  # the best mean, once it is read
        self.validated_totals = _read_metrics(commit, "validated_totals")


def _read_keys(commit: OldCommit, dataset: str) -> list[Key]:
    names, lengths = (commit.array(f"{dataset}_{part}").tolist() for part in ("names", "lengths"))
    return [(name.decode(), length) for name, length in zip(names, lengths, strict=True)]


def _read_metrics(commit: OldCommit, dataset: str) -> Metrics:
    metrics: Metrics = {}
    numbers = commit.array(dataset)
    for name, length in _read_keys(commit, dataset):
        metrics[name] = float(numbers[0]) if length == NUMBER else numbers[:length]
        numbers = numbers[abs(length) :]
    return metrics
