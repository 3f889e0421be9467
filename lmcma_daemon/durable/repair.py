"""Rebuilds a run from the best of its state, snapshots and journal. It calls no objective."""

import contextlib
import itertools
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from lmcma_daemon.errors import DamageError
from lmcma_daemon.storage import disk
from lmcma_daemon.storage.commit import Commit, commits, newest_commit
from lmcma_daemon.storage.container import Container
from lmcma_daemon.storage.directory import RunDirectory
from lmcma_daemon.storage.journal import create_segment, segment_bytes
from lmcma_daemon.storage.lock import Lock
from lmcma_daemon.storage.segment import Scan, numbers_in, path_of, read_header, salvage

from . import copies
from .course import read_state
from .identity import Identity, Notes
from .opening import recover, restore, settle, transplant, writing_state
from .reading import Source, stored_rows
from .verify import Findings, check_journal, verify


@dataclass
class Report:
    findings: Findings
    rebuilt_from: Path | None = None
    kept_in: Path | None = None
    evaluations: int = 0  # that the run has now
    lost: int = 0  # evaluations that are known to have finished, and must be done again
    may_have_lost_more: bool = False  # the journal's end is damaged or missing
    moved: list[str] = field(default_factory=list)


def repair(directory: RunDirectory) -> Report:
    directory.require_run()
    with Lock(directory) as lock:
        report = Report(verify(Source(directory.state, directory)))
        damage = report.findings.damage
        if not damage:
            return report
        for folder in (directory.journal, directory.snapshots):
            disk.make_directory(folder)
        reached = _rebuild_state(directory, report) if directory.state in damage else 0
        _restart_journal(directory, report)
        for path in damage.keys() - {directory.state, directory.journal}:
            _set_aside(directory, path, report)
        run = recover(lock)
        try:
            report.evaluations = run.facts()["evaluations"]
            report.lost = max(report.lost, reached - report.evaluations)
            if not directory.config.exists():
                copies.write_config(directory, run.config)
            run.automatic_snapshot()
        finally:
            run.close("stopped")
        return report


def _set_aside(directory: RunDirectory, path: Path, report: Report) -> None:
    if not path.exists():
        return
    if not report.kept_in:
        folders = (directory.damaged / str(k) for k in itertools.count(1))
        report.kept_in = next(folder for folder in folders if not folder.exists())
        disk.make_directory(report.kept_in)
    disk.move(path, report.kept_in / path.name)
    report.moved.append(path.name)


def _candidates(directory: RunDirectory, files: contextlib.ExitStack) -> Iterator[Commit]:
    """Every intact record. Damaged HDF5 metadata is no obstacle, since it is not read."""
    for path in (directory.state, *sorted(directory.snapshots.glob("*.h5"))):
        with contextlib.suppress(DamageError):
            yield from commits(Container.open(files.enter_context(disk.File(path))))


def _journal_owner(directory: RunDirectory, run_id: int) -> bool:
    for number in reversed(numbers_in(directory.journal)):
        with (
            contextlib.suppress(DamageError),
            disk.File(path_of(directory.journal, number)) as file,
        ):
            return bool(read_header(file, run_id, number))
    return False


def _rebuild_state(directory: RunDirectory, report: Report) -> int:
    """From the latest commit whose data is whole. Returns the most evaluations that any claims."""
    with contextlib.ExitStack() as files:
        found = list(_candidates(directory, files))
        whole = []
        for commit in found:
            with contextlib.suppress(DamageError):
                whole.append((_journal_owner(directory, commit.run()["run_id"]), commit))
        # A snapshot that someone copied in from another run comes last.
        whole.sort(key=lambda pair: (pair[0], pair[1].position), reverse=True)
        for _, base in whole:
            with contextlib.suppress(DamageError):
                base.check()
                break
        else:
            raise DamageError(
                f"{directory.path} has no intact state or snapshot to rebuild from. Copy a "
                f"snapshot of this run into {directory.snapshots} and repair again, or start anew."
            )
        identity = Identity.of(base)
        # The settings come from the newest record, which may be intact where its data is not.
        own = [c for c in found if not c.is_snapshot or c is base]
        notes = Notes(**max(own, key=lambda c: c.record["notes"]["committed_at"]).record["notes"])
        notes.closed = False
        space, (state, table) = identity.space(base), read_state(base, identity.parameters)
        rows = stored_rows(base, list(range(state.directions)), identity.parameters.dimension)
        seconds = base.record["notes"]["seconds"]
        populate = transplant(identity, space, state, table, seconds, rows)
        with writing_state(directory, identity, space, notes, base.position, populate):
            _set_aside(directory, directory.state, report)
        report.rebuilt_from = base.path
        return max(int(commit.record["scalars"]["evaluations"]) for commit in own)


def _restart_journal(directory: RunDirectory, report: Report) -> None:
    """If the journal is damaged: commit what can be replayed of it, at the start of a new one."""
    settle(directory)
    with disk.File(directory.state, os.O_RDWR) as file:
        commit = newest_commit(file)
        identity, notes = Identity.of(commit), Notes(**commit.record["notes"])
        run_id, folder = identity.run_id, directory.journal
        report.findings.attempt(folder, check_journal, directory, run_id, commit.position[0])
        if folder not in report.findings.damage:
            return
        course, store = restore(commit, identity)
        report.lost = course.replay(salvage(folder, run_id, commit.position))
        tail = Findings()
        tail.attempt(folder, list, Scan(folder, run_id, commit.position))
        report.may_have_lost_more = bool(tail.damage) and not notes.closed
        old = numbers_in(folder)
        number = max([*old, commit.position[0]]) + 2  # a gap, so that it never follows the old
        size = segment_bytes(identity.config_in_force(notes).resources.journal_limit, 2, 0)
        create_segment(folder, run_id, number, size)
        course.commit(store, notes, (number, 0))
        store.release()
    for stale in old:
        _set_aside(directory, path_of(folder, stale), report)
