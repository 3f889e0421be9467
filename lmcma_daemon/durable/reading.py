"""Reads a run or a snapshot, live or not. It writes nothing and never blocks the writer."""

import itertools
import os
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Self, TypeVar

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.config import Config
from lmcma_daemon.core import Search
from lmcma_daemon.core.rows import MemoryRows
from lmcma_daemon.errors import DamageError, InputError, LockError
from lmcma_daemon.storage import disk
from lmcma_daemon.storage.commit import Commit, newest_commit
from lmcma_daemon.storage.directory import RunDirectory, is_ours
from lmcma_daemon.storage.lock import is_held
from lmcma_daemon.storage.mapping import MappedMatrix
from lmcma_daemon.storage.segment import Record, Scan

from .course import Course, read_state
from .identity import Identity, Notes
from .opening import advising_repair
from .tally import Tally

T = TypeVar("T")
PATIENCE_SECONDS = 60.0


@dataclass(frozen=True)
class Source:
    """A state file or a snapshot, and the directory whose journal goes on from it."""

    file: Path
    directory: RunDirectory | None

    @classmethod
    def at(cls, path: str | os.PathLike[str]) -> Self:
        given = RunDirectory(path)
        around = RunDirectory(given.path.parent)
        if given.path == around.state and around.journal.is_dir():
            given = around
        if not given.path.is_file():
            given.require_run()
            return cls(given.state, given)
        with disk.File(given.path):  # for the error, if it cannot be read
            in_a_run = RunDirectory(around.path.parent).snapshots == around.path
        if not (is_ours(given.path) or in_a_run):
            raise InputError(f"{given.path} is neither a state nor a snapshot of lmcma. Name one.")
        return cls(given.path, None)

    def steadily(self, read: Callable[[Commit], T]) -> T:
        """Apply `read` to the newest commit, and again if a writer has moved on under it."""
        if not self.directory:
            try:
                with disk.File(self.file) as file:
                    return read(newest_commit(file))
            except DamageError as error:
                raise DamageError(f"{error} Use another copy, or another snapshot.") from None
        deadline, failed_on = time.monotonic() + PATIENCE_SECONDS, -2
        for attempt in itertools.count():
            sequence = -1
            with advising_repair(self.directory):
                try:
                    with disk.File(self.file) as file:
                        commit = newest_commit(file)
                        sequence = commit.record["sequence"]
                        return read(commit)
                except DamageError:
                    if sequence == failed_on:  # nothing has been committed since the last try
                        raise
                    failed_on = sequence
            if attempt > 2 and time.monotonic() > deadline:
                break
        raise LockError(
            f"{self.directory.path} is committed faster than it can be read. "
            "Take a snapshot, and read that."
        )

    @property
    def is_live(self) -> bool:
        return self.directory is not None and is_held(self.directory)


class Reading:
    """One commit and the journal after it, as far as the journal went when this was made."""

    def __init__(self, source: Source, commit: Commit) -> None:
        self.source, self.commit = source, commit
        self.identity, self.notes = Identity.of(commit), Notes(**commit.record["notes"])
        self.release: Callable[[], None] = lambda: None  # drops the mapped pages of P, if any
        self.records = 0  # in the journal, after the commit
        self.tally = Tally.read(commit, self.identity, self._count())

    @classmethod
    def of(cls, source: Source) -> Self:
        """For the figures and the settings alone: the file is closed on return."""
        return source.steadily(lambda commit: cls(source, commit))

    @property
    def config(self) -> Config:
        return self.identity.config_in_force(self.notes)

    def _scan(self) -> Iterator[Record]:
        if directory := self.source.directory:
            yield from Scan(directory.journal, self.identity.run_id, self.commit.position)

    def _count(self) -> Iterator[Record]:
        for self.records, record in enumerate(self._scan(), 1):  # noqa: B020
            yield record

    def load(self, rows: bool = False) -> Course:
        """The latest state. P and V are there if `rows` asks for them or the replay needs them."""
        commit, p, scalars = self.commit, self.identity.parameters, self.commit.record["scalars"]
        state, table = read_state(commit, p)
        count = state.directions
        state.slots[:count] = range(count)
        replays = self.tally.generation > state.generation
        rows = rows or replays or self.tally.totals()[2] < scalars["best_cost"]
        store = MemoryRows(p.m if rows and not commit.is_snapshot else 0, p.dimension)
        intact = count
        if rows and commit.is_snapshot:
            for matrix in "PV":
                commit.check_rows(matrix)
            mapped = [MappedMatrix(commit.container, matrix) for matrix in "PV"]
            store.P, store.V = (matrix.array for matrix in mapped)
            self.release = mapped[0].release
        elif rows:
            for age in reversed(range(count)):  # the newest rows are the first to be reused
                commit.read_row("P", age, store.P[age])
            try:
                for intact in range(count):
                    commit.read_row("V", intact, store.V[intact])
                intact = count
            except DamageError:
                pass  # overwritten since the commit
        search = Search(p, self.identity.space(commit), store, state)
        if intact < count:
            search.directions.compute_v(intact, 1)
        course = Course(search, table, self.notes.seconds)
        course.replay(itertools.islice(self._scan(), self.records))
        return course


def load(source: Source, rows: bool = False) -> tuple[Reading, Course]:
    def read(commit: Commit) -> tuple[Reading, Course]:
        reading = Reading(source, commit)
        return reading, reading.load(rows)

    return source.steadily(read)


def stored_rows(commit: Commit, ages: list[int], n: int) -> Iterator[Floats]:
    """Rows of P through one buffer."""
    row = np.empty(n)
    for age in ages:
        commit.read_row("P", age, row)
        yield row
