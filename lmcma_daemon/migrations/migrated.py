"""An old commit and the journal after it, behind the interface of a commit of format 3."""

from collections.abc import Iterator
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from lmcma_daemon.aliases import Arrays, Json
from lmcma_daemon.errors import DamageError
from lmcma_daemon.storage.commit import Commit, CommitRecord, Matrix
from lmcma_daemon.storage.segment import Record

from . import format_3
from .commit import OldCommit
from .journal import OldJournal
from .numbering import counts_of, numbered
from .run import OldRun
from .search.rows import Rows
from .stored import notes


class MigratedCommit(Commit):
    """The run as of its journal's end. Making one writes nothing, and keeps only the figures.

    Whoever asks for a vector or a row gets it from a second replay, which gives each one's memory
    back as it is read. So the old run and its copy never take more than one of them.
    """

    def __init__(self, commit: Commit, journal: OldJournal | None) -> None:
        self._old, self.journal = OldCommit(commit.container, cast(Json, commit.record)), journal
        run, old = self._replayed(), self._old.record
        self._tables, self._counts = format_3.tables(run), counts_of(run.state)
        self._parameters = run.parameters
        self._vectors: Arrays = {}
        self._has_told = run.state.generation > old["scalars"]["generation"]
        self._rows: Rows | None = None
        self._slots: dict[int, int] = {}  # by age, of the rows that `_rows` still has
        record = {key: old[key] for key in ("sequence", "position", "slots", "P", "V")}
        record |= format_3.content(run) | {"notes": notes(old) | {"seconds": run.seconds}}
        record["checksums"] = dict.fromkeys([*self._tables, *format_3.vector_names(run)], "")
        super().__init__(commit.container, cast(CommitRecord, record))

    def _replayed(self) -> OldRun:
        run, journal = OldRun(self._old), self.journal
        if journal and journal.is_damaged:
            run.replay_salvaged(journal.salvaged(self._old.position))
        elif journal and run.replay(journal.tail()):
            raise DamageError(f"{journal.folder} does not follow from {self._old.path}.")
        return run

    def release(self) -> None:
        """Give back the vectors that nobody has read."""
        self._vectors = {}

    def _replay_again(self) -> None:
        self._vectors, self._rows = {}, None
        run = self._replayed()
        self._vectors = format_3.vectors(run)
        if self._has_told:
            self._rows = run.search.rows
            self._slots = dict(enumerate(run.search.directions.slots.tolist()))

    def array(self, name: str) -> NDArray[Any]:
        if name in self._tables:
            return self._tables[name].copy()
        if name not in self._vectors:
            self._replay_again()
        return self._vectors.pop(name)

    def read(self, name: str, out: NDArray[Any]) -> None:
        np.copyto(out, self._tables[name] if name in self._tables else self.array(name))

    def read_row(self, matrix: Matrix, age: int, out: NDArray[Any]) -> None:
        if not self._has_told:
            return self._old.read_row(matrix, age, out)
        if matrix == "V":  # as after any crash, the reader computes it from P
            raise DamageError(f"{self.path}: /live/V is stale.")
        if age not in self._slots:
            self._replay_again()
        assert self._rows
        out[:] = self._rows.P[slot := self._slots.pop(age)]
        self._rows.release_p(slot)

    def results(self) -> Iterator[Record]:
        """All that the table of evaluations has, and the validations, as records of version 3."""
        journal, counts = self.journal, self._counts
        assert journal
        return numbered(lambda: journal.records(counts.generation), counts, self._parameters)
