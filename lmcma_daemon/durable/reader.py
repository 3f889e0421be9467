"""Reads a run or a snapshot, live or not. It writes nothing and never blocks the writer."""

import contextlib
import itertools
import os
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Self, TypeVar

from lmcma_daemon.aliases import Json
from lmcma_daemon.errors import DamageError, InputError, LockError
from lmcma_daemon.run.run import Run
from lmcma_daemon.search.rows import MemoryRows
from lmcma_daemon.storage import disk
from lmcma_daemon.storage.commit import MATRICES, Commit, newest_commit
from lmcma_daemon.storage.directory import RunDirectory, is_ours
from lmcma_daemon.storage.lock import is_held
from lmcma_daemon.storage.mapping import MappedMatrix
from lmcma_daemon.storage.segment import (
    Position,
    Record,
    Scan,
    byte_of,
    bytes_before,
    numbers_in,
    path_of,
)

from .contents import Contents, figures_of, has_our_rules
from .evaluations import Table
from .metadata import RunInfo, RunStatus
from .migration import OldTable, migrated, old_journal
from .replay import catch_up, replay
from .report import report
from .snapshots import first_needed

T = TypeVar("T")
RETRY_SECONDS = 60.0  # for which a reader starts again when a writer overtakes it


@contextlib.contextmanager
def advising_repair(directory: RunDirectory) -> Iterator[None]:
    """Add the remedy to any DamageError."""
    try:
        yield
    except DamageError as error:
        if "lmcma repair" in str(error):
            raise
        raise DamageError(f"{error}\n{directory.repair_advice}") from None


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

    def read_with_retry(self, read: Callable[[Commit], T]) -> T:
        """Apply `read` to the newest commit, and again if a writer has moved on under it."""
        if not self.directory:
            try:
                with disk.File(self.file) as file:
                    return read(newest_commit(file))
            except DamageError as error:
                raise DamageError(f"{error} Use another copy, or another snapshot.") from None
        deadline, failed_on = time.monotonic() + RETRY_SECONDS, -2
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

    def oldest_segment(self) -> int:
        """The number that the journal begins with. Raises if an earlier one should be there."""
        directory = self.directory
        assert directory
        # In this order, since a writer commits that a segment is to go before it removes it.
        found = numbers_in(directory.journal)[:1]
        run_id, first = self.read_with_retry(
            lambda commit: (RunInfo.run_id_of(commit), RunStatus.of(commit).first_segment)
        )
        first = first_needed(directory, run_id) if first is None else first
        with advising_repair(directory):
            if not found or found[0] > first:
                raise DamageError(f"{path_of(directory.journal, first)} is missing.")
        return found[0]

    @property
    def path(self) -> Path:
        return self.directory.path if self.directory else self.file

    @property
    def is_live(self) -> bool:
        return self.directory is not None and is_held(self.directory)


class SavedRun:
    """A run as its files have it: one commit, and the journal as far as it went when this was made.

    Making one reads the settings, and the figures into `run`. `load` reads the vectors too.
    """

    def __init__(self, source: Source, commit: Commit) -> None:
        self._old = None
        if commit.is_old:
            journal = old_journal(commit, source.directory) if source.directory else None
            commit = self._old = migrated(commit, journal)
        self.source, self.commit = source, commit
        self.info, self.status = RunInfo.of(commit), RunStatus.of(commit)
        self.config = self.info.config_in_force(self.status)
        self.release: Callable[[], None] = lambda: None  # drops the mapped pages of P, if any
        self._end: Position | None = None
        self.run = figures_of(commit, self.info)
        self.run.configure(self.config)
        if has_our_rules(commit, self.info.parameters):
            replay(self.run, self._scan())
        else:  # no figure may be that of a point which cannot be had
            catch_up(self.run, commit, self._scan())

    @classmethod
    def of(cls, source: Source) -> Self:
        """Read the figures and the settings alone: the file is closed on return."""
        return source.read_with_retry(lambda commit: cls(source, commit))

    @classmethod
    def find(cls, directory: RunDirectory) -> Self | None:
        """Read a directory's run as `of` does, or return None if it has none."""
        return cls.of(Source(directory.state, directory)) if directory.holds_run() else None

    def report(self) -> Json:
        figures = report(self.run, self.info, self.status, self.config)
        if (directory := self.source.directory) and (end := self._end):
            figures["journal_bytes"] = bytes_before(directory.journal, end[0]) + byte_of(end[1])
        return figures

    def _scan(self) -> Iterator[Record]:
        if (directory := self.source.directory) and not self._old:
            scan = Scan(directory.journal, self.info.run_id, self.commit.position, self._end)
            yield from scan
            self._end = scan.end

    def evaluations(self) -> Table:
        """The journal's evaluations. It opens the segments anew, so it outlives the state file."""
        directory, search = self.source.directory, self.run.search
        if directory and self._old:
            with advising_repair(directory):
                return OldTable(self._old, directory, search, self.info)
        if not (directory and self._end):
            raise InputError(
                f"{self.source.file} has no journal beside it, and only the journal holds the "
                "single evaluations: a snapshot does not. Name the run's directory."
            )
        return Table(directory, self.info, search, self._end, self.source.oldest_segment)

    def load(self, rows: bool = False) -> Run:
        """The latest state. P and V are there if `rows` asks for them or the replay needs them."""
        commit, p = self.commit, self.info.parameters
        contents = Contents.read(commit, self.info)
        state, filled = contents.state, contents.state.directions
        state.slots[:filled] = range(filled)
        replays = self.run.generation > state.generation or self.run.search.leader()[1] is not None
        rows = rows or (replays and bool(contents.private))
        store = MemoryRows(p.m if rows and not commit.is_snapshot else 0, p.dimension, p.dtype)
        intact = filled
        if rows and commit.is_snapshot:
            for matrix in MATRICES:
                commit.check_rows(matrix)
            mapped = [MappedMatrix(commit.container, matrix) for matrix in MATRICES]
            store.P, store.V = (matrix.array for matrix in mapped)
            self.release = mapped[0].release
        elif rows:
            for age in reversed(range(filled)):  # the newest rows are the first to be reused
                commit.read_row("P", age, store.P[age])
            try:
                for intact in range(filled):
                    commit.read_row("V", intact, store.V[intact])
                intact = filled
            except DamageError:
                pass  # overwritten since the commit
        run = contents.run(p, self.info.read_space(commit), store)
        if intact < filled:
            run.search.directions.compute_v(intact, 1)
        catch_up(run, commit, self._scan())
        return run


def load(source: Source, rows: bool = False) -> tuple[SavedRun, Run]:
    """Read a run's latest state into memory."""

    def read(commit: Commit) -> tuple[SavedRun, Run]:
        saved = SavedRun(source, commit)
        return saved, saved.load(rows)

    return source.read_with_retry(read)
