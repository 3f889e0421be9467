"""Reads a commit of format 1 or 2, from a state file or a snapshot. Nothing leaves unchecked."""

import contextlib
import json
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lmcma_daemon.aliases import Floats, Json
from lmcma_daemon.errors import DamageError
from lmcma_daemon.storage.container import Container
from lmcma_daemon.storage.disk import File
from lmcma_daemon.storage.sealed import unseal
from lmcma_daemon.storage.segment import Position


class OldCommit:
    """A record whose checksum holds, and the data that it names."""

    def __init__(self, container: Container, record: Json) -> None:
        self.container, self.record, self.is_snapshot = container, record, container.is_snapshot
        self._side = 0 if self.is_snapshot else record["sequence"] % 2  # of the two copies
        self._group = "search" if self.is_snapshot else "live"
        self.path = container.file.path
        self.position: Position = tuple(record["position"])

    def run_info(self) -> Json:
        """The JSON that was stored when the run was created."""
        run: Json = json.loads(self.container.constant("run")[0])
        return run

    def space(self) -> dict[str, NDArray[Any]]:
        names = [name for name in self.container.datasets if name.startswith("space/")]
        return {name.removeprefix("space/"): self.container.constant(name) for name in names}

    def _room(self, dataset: str) -> int:
        return self.container.nbytes(dataset) // (1 if self.is_snapshot else 2)

    def read(self, name: str, out: NDArray[Any]) -> None:
        dataset = f"{self._group}/{name}"
        at = self._side * self._room(dataset)
        self.container.read(dataset, at, out, self.record["checksums"][name])

    def array(self, name: str) -> NDArray[Any]:
        """A flat array of any length. One that the commit leaves out is empty."""
        if name not in self.record["checksums"]:
            return np.empty(0)
        dataset = f"{self._group}/{name}"
        dtype = np.dtype(self.container.datasets[dataset]["dtype"])
        length = self.record.get("lengths", {}).get(name) or self._room(dataset) // dtype.itemsize
        self.read(name, out := np.empty(length, dtype))
        return out

    def read_row(self, matrix: str, age: int, out: Floats) -> None:
        """Read a row of "P" or "V". `age` is its place by age: 0 is the oldest."""
        dataset = matrix if self.is_snapshot else f"live/{matrix}"
        row = self.record["slots"][age] if matrix == "P" else age
        self.container.read(dataset, row * out.nbytes, out, self.record[matrix][age])


def newest_automatic(snapshots: Path, run_id: int) -> Position | None:
    """Where in the journal the run's last automatic snapshot stands, if it is intact."""
    for path in sorted(snapshots.glob("auto-*.h5"))[-1:]:
        with contextlib.suppress(DamageError), File(path) as file:
            container = Container.open(file)
            place = container.datasets["search/commit"]["offset"], container.nbytes("search/commit")
            commit = (record := unseal(file.read(*place))) and OldCommit(container, record)
            if commit and commit.run_info()["run_id"] == run_id:
                return commit.position
    return None
