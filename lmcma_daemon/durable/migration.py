"""Takes a run of format 1 or 2 from migrations/, which loads only then, and writes it anew.

The run is the old one until state.h5 is replaced, and the new one from then on.
"""

import contextlib
import logging
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

from lmcma_daemon.search import Search
from lmcma_daemon.storage import disk
from lmcma_daemon.storage.commit import Commit, newest_commit
from lmcma_daemon.storage.directory import RunDirectory
from lmcma_daemon.storage.journal import Journal, create_segment, segment_bytes
from lmcma_daemon.storage.segment import FAILURE, VALUE, Position, Record, places_for

from .contents import Contents, stored_rows
from .creation import copy_of, with_our_rules, writing_state
from .evaluations import Evaluation, Table, row_of
from .metadata import RunInfo, RunStatus
from .replay import catch_up, generation_of

if TYPE_CHECKING:
    from lmcma_daemon.migrations.journal import OldJournal
    from lmcma_daemon.migrations.migrated import MigratedCommit

log = logging.getLogger("lmcma_daemon")


def old_journal(commit: Commit, directory: RunDirectory) -> "OldJournal":
    from lmcma_daemon.migrations.journal import OldJournal

    return OldJournal(directory.path, commit.container, dict(commit.record))


def migrated(commit: Commit, journal: "OldJournal | None") -> "MigratedCommit":
    """An old commit, with the journal after it, as one of the newest format. In memory."""
    from lmcma_daemon.migrations.migrated import MigratedCommit

    return MigratedCommit(commit, journal)


class OldTable(Table):
    """The table of a run that has yet to be migrated."""

    def __init__(
        self, commit: "MigratedCommit", directory: RunDirectory, search: Search, info: RunInfo
    ) -> None:
        assert commit.journal
        self._commit = commit
        super().__init__(directory, info, search, commit.position, commit.journal.oldest)

    def _records(self) -> Iterator[Record]:
        return self._commit.results()

    def _rows(self) -> Iterator[Evaluation]:
        for record in self._records():
            if record.kind in (VALUE, FAILURE):
                yield row_of(record, generation_of(record, self._search.state.generation))


@contextlib.contextmanager
def migrating(
    directory: RunDirectory, commit: "MigratedCommit", status: RunStatus
) -> Iterator[None]:
    """Write the journal and the state, which takes the old one's place after the block.

    The old journal stays in its own folder, until a snapshot no longer needs it.
    """
    log.info("Writing the run in the newest format. Older releases will not open it.")
    assert commit.journal
    first, info = commit.journal.unused_number, RunInfo.of(commit)
    info = replace(info, stored=info.stored | {"migrated_at_segment": first})
    status = replace(status, first_segment=first)
    if not directory.old_journal.exists():
        disk.make_subfolder(directory.journal)  # a repair may find none
        disk.rename(directory.journal, directory.old_journal)
    try:
        limit = info.config_in_force(status).resources.journal_limit
        position = _write_journal(directory, info.run_id, first, limit, commit.results())
        space, contents = info.read_space(commit), Contents.read(commit, info)
        if contents.private:
            rows = stored_rows(commit, range(contents.state.directions), info.parameters)
            populate = copy_of(info, space, contents, rows)
        else:
            catch_up(run := contents.run(info.parameters, space, None), commit, ())
            populate = with_our_rules(directory, info, status, run)
        commit.release()
        with writing_state(directory, info, space, status, position, populate):
            yield
    except Exception:
        with contextlib.suppress(Exception), disk.File(directory.state) as file:
            if newest_commit(file).is_old:  # then leave the run as its own release can open it
                disk.remove_folder(directory.journal)
                disk.rename(directory.old_journal, directory.journal)
        raise


def _write_journal(
    directory: RunDirectory, run_id: int, first: int, limit: int | None, records: Iterator[Record]
) -> Position:
    disk.remove_folder(directory.journal)  # what an earlier try has left
    disk.make_directory(directory.journal)
    create_segment(directory.journal, run_id, first, segment_bytes(limit, 2, 0))
    with contextlib.closing(Journal(directory, run_id, (first, 0))) as journal:
        for record in records:
            journal.reserve(places_for(len(record.data)), limit)
            journal.append_with(record)
        journal.sync()
        return journal.position
