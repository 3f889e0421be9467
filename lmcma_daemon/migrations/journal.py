"""The segments of an old run's journal, wherever a migration or a repair has left them."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path

from lmcma_daemon.aliases import Json
from lmcma_daemon.errors import DamageError, LockError
from lmcma_daemon.storage.container import Container
from lmcma_daemon.storage.disk import File
from lmcma_daemon.storage.salvage import UNKNOWN, salvage
from lmcma_daemon.storage.segment import (
    Position,
    Record,
    Scan,
    intact_header,
    numbers_in,
    path_of,
    read_records,
)

from .commit import OldCommit, newest_automatic
from .records import TOLD, generation_of

# Each intact record after the number of places that are lost before it, and None for the end.
Salvaged = Iterator[tuple[float, Record | None]]


def _is_newer(path: Path) -> bool:
    with File(path) as file:
        return bool((header := intact_header(file)) and header.version > 2)


class OldJournal:
    """The journal beside a commit. Of one that `is_damaged`, only the intact records are read."""

    def __init__(self, run: Path, container: Container, record: Json) -> None:
        self._run, self._commit = run, OldCommit(container, record)
        self._run_id = int(self._commit.run_info()["run_id"])
        self.end: Position | None = None  # as `tail` has first found it
        self.first: int | None = record.get("upkeep", {}).get("first_segment")
        self.is_damaged = False

    @property
    def folder(self) -> Path:
        """A migration moves it aside before it writes the new one."""
        return aside if (aside := self._run / "journal.old").exists() else self._run / "journal"

    @property
    def _is_replaced(self) -> bool:
        """An old snapshot may be all that is left to repair a migrated run from."""
        return any(_is_newer(path_of(self.folder, number)) for number in numbers_in(self.folder))

    def tail(self) -> Iterator[Record]:
        """The records after the commit."""
        yield from (scan := Scan(self.folder, self._run_id, self._commit.position, self.end))
        self.end = scan.end

    def salvaged(self, start: Position) -> Salvaged:
        if self._is_replaced:
            return iter([(UNKNOWN, None)])
        return salvage(self.folder, self._run_id, start)

    def oldest(self) -> int:
        """The number that it begins with. Raises if an earlier one should be there."""
        found = numbers_in(self.folder)[:1]
        if found and _is_newer(path_of(self.folder, found[0])):
            raise LockError(f"{self._run} was migrated while it was read. Open it again.")
        if (first := self.first) is None:  # it was never trimmed past a snapshot
            snapshot = newest_automatic(self._run / "snapshots", self._run_id)
            first = min([*found, snapshot[0]] if snapshot else found, default=0)
        if not found or found[0] > first:
            raise DamageError(f"{path_of(self.folder, first)} is missing.")
        return found[0]

    def check(self, needed: Position | None = None) -> None:
        """Read all of it. It must reach the commit, and any position that is `needed`."""
        if self._is_replaced:
            raise DamageError(f"{self.folder} does not follow from {self._commit.path}.")
        needed, numbers = max(needed or (0, 0), self._commit.position), numbers_in(self.folder)
        scan = Scan(self.folder, self._run_id, (min(self.oldest(), self._commit.position[0]), 0))
        for _ in scan:
            pass
        if scan.end[0] < max([*numbers, needed[0]]):
            raise DamageError(f"{path_of(self.folder, scan.end[0] + 1)} is missing.")
        if scan.end < needed:
            path = path_of(self.folder, needed[0])
            raise DamageError(f"{path}: record {scan.end[1]} fails its checksum.")

    def _set_aside(self) -> dict[int, Path]:
        folders = [*sorted((self._run / "damaged").glob("*/")), *[self.folder] * self.is_damaged]
        return {n: path_of(folder, n) for folder in folders for n in numbers_in(folder)}

    @property
    def unused_number(self) -> int:
        """For a new journal, which must follow no segment and no commit of this one."""
        return max(*numbers_in(self.folder), *self._set_aside(), self._commit.position[0], 0) + 2

    def records(self, last: int) -> Iterator[Record]:
        """All that it holds, and what is intact of the segments that a repair has set aside.

        Such a one counts up to the generation that a later one begins with. `last` is in progress.
        """
        first = math.inf if self.is_damaged else self.oldest()
        aside = {n: path for n, path in self._set_aside().items() if n < first}

        def whole() -> Iterator[Record]:
            if not self.is_damaged:
                yield from Scan(self.folder, self._run_id, (int(first), 0), self.end)

        def intact(number: int) -> Iterator[Record]:
            if not _is_newer(aside[number]):
                with File(aside[number]) as file:
                    yield from filter(None, read_records(file, self._run_id, number, 0))

        def beginning(records: Iterator[Record]) -> float:
            with contextlib.suppress(StopIteration):
                return generation_of(next(records), last)
            return math.inf

        limits, limit = {}, min(last, beginning(whole()))
        for number in sorted(aside, reverse=True):
            limits[number], limit = limit, min(limit, beginning(intact(number)))
        for number in sorted(aside):
            for record in intact(number):
                if generation_of(record, last) + (record.kind == TOLD) <= limits[number]:
                    yield record
        yield from whole()
