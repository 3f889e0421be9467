"""Rebuilds a run from the best of its state, snapshots and journal. It calls no objective."""

import contextlib
import itertools
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from lmcma_daemon.config import fixed_changes, live_table
from lmcma_daemon.errors import DamageError
from lmcma_daemon.storage import disk
from lmcma_daemon.storage.commit import Commit, commits, newest_commit
from lmcma_daemon.storage.container import Container
from lmcma_daemon.storage.directory import RunDirectory
from lmcma_daemon.storage.journal import create_segment, segment_bytes
from lmcma_daemon.storage.lock import Lock, share_with_readers
from lmcma_daemon.storage.salvage import salvage
from lmcma_daemon.storage.segment import numbers_in, path_of, read_header
from lmcma_daemon.storage.status_file import read_status

from . import copies
from .course import read_state
from .identity import Identity, Notes
from .loss import Count, Landmark, usable
from .opening import recover, restore, settle, transplant, writing_state
from .reading import Source, stored_rows
from .verify import Findings, check_journal, verify


@dataclass
class Report:
    findings: Findings
    rebuilt_from: Path | None = None
    kept_in: Path | None = None
    evaluations: int = 0  # that the run has now
    lost: int = 0  # evaluations that had finished, and must be done again
    exact: bool = True  # or else `lost` is a lower bound
    moved: list[str] = field(default_factory=list)


def repair(directory: RunDirectory) -> Report:
    """It may be killed at any point, and run again."""
    directory.require_run()
    with Lock(directory) as lock:
        settle(directory)
        report = Report(verify(Source(directory.state, directory)))
        damage = report.findings.damage
        if not damage:
            return report
        for folder in (directory.journal, directory.snapshots):
            if not folder.is_dir():
                disk.make_directory(folder)
        landmarks = _rebuild_state(directory, report) if directory.state in damage else []
        segments = numbers_in(directory.journal)
        reached = _restart_journal(directory, report, landmarks)
        for path in damage.keys() - {directory.state, directory.journal}:
            _set_aside(directory, path, report)
        disk.remove(directory.status, durable=False)  # its figures may no longer be the run's
        run = recover(lock)
        try:
            report.evaluations, report.exact = run.facts()["evaluations"], reached.exact
            report.lost = max(0, reached.evaluations - report.evaluations)
            if not directory.config.exists():
                copies.write_config(directory, run.config)
            run.automatic_snapshot()
            if directory.journal in damage:  # only now: the older snapshots need them
                for number in segments:
                    _set_aside(directory, path_of(directory.journal, number), report)
        finally:
            run.close("finished" if run.stop_reason else "stopped")
        return report


def _keep(directory: RunDirectory, path: Path, report: Report) -> None:
    if not path.exists():
        return
    if not report.kept_in:
        folders = (directory.damaged / str(k) for k in itertools.count(1))
        report.kept_in = next(folder for folder in folders if not folder.exists())
        disk.make_directory(report.kept_in)
    name = path.name
    while name in report.moved:  # a snapshot may be called state.h5
        name = f"{path.parent.name}-{name}"
    disk.keep_as(path, report.kept_in / name)
    report.moved.append(name)


def _set_aside(directory: RunDirectory, path: Path, report: Report) -> None:
    _keep(directory, path, report)
    disk.remove(path)


def _candidates(directory: RunDirectory, files: contextlib.ExitStack) -> Iterator[Commit]:
    """Every intact record. Damaged HDF5 metadata is no obstacle, since it is not read."""
    for path in (directory.state, *sorted(directory.snapshots.glob("*.h5"))):
        with contextlib.suppress(DamageError):
            yield from commits(Container.open(files.enter_context(disk.File(path))))


def _run_sum(commit: Commit) -> object:
    """The same for every file of one run, and known even if the dataset is damaged."""
    return commit.container.datasets["run"]["checksum"]


def _journal_owner(directory: RunDirectory, run_id: int) -> bool:
    for number in reversed(numbers_in(directory.journal)):
        with (
            contextlib.suppress(DamageError),
            disk.File(path_of(directory.journal, number)) as file,
        ):
            return bool(read_header(file, run_id, number))
    return False


def _rebuild_state(directory: RunDirectory, report: Report) -> list[Landmark]:
    """From the latest commit whose data is whole. Returns what the others show of the run."""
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
        own = [commit for commit in found if _run_sum(commit) == _run_sum(base)]
        newest = max(own, key=lambda commit: commit.record["notes"]["committed_at"])
        notes = Notes(**newest.record["notes"] | {"closed": False})
        if newest.path != directory.state:
            _take_later_settings(directory, identity, notes)
        space, (state, table) = identity.space(base), read_state(base, identity.parameters)
        rows = stored_rows(base, list(range(state.directions)), identity.parameters.dimension)
        seconds = base.record["notes"]["seconds"]
        populate = transplant(identity, space, state, table, seconds, rows)
        with writing_state(directory, identity, space, notes, base.position, populate):
            _keep(directory, directory.state, report)  # and in place, until it is replaced
        report.rebuilt_from, landmarks = base.path, []
        for commit in own:
            with contextlib.suppress(DamageError):
                landmarks.append(Landmark.of(commit, identity))
        return landmarks


def _take_later_settings(directory: RunDirectory, identity: Identity, notes: Notes) -> None:
    """A snapshot has the settings of its time, and config.toml those that were last in force."""
    before, now = identity.config_in_force(notes), copies.read_config(directory)
    if now and not fixed_changes(before, now) and live_table(now) != live_table(before):
        # Or `resume` would apply the older --sets again.
        notes.live, notes.source, notes.sets = live_table(now), None, []


def _restart_journal(directory: RunDirectory, report: Report, landmarks: list[Landmark]) -> Count:
    """If the journal is damaged: commit what can be replayed of it, at the start of a new one.

    Returns how far the run had come, if that may be further than it is now.
    """
    with disk.File(directory.state, os.O_RDWR) as file:
        share_with_readers(file)
        commit = newest_commit(file)
        identity, notes = Identity.of(commit), Notes(**commit.record["notes"])
        run_id, folder = identity.run_id, directory.journal
        marks = [*landmarks, Landmark.of(commit, identity)]
        last = max(marks, key=lambda mark: (mark.position, mark.final))
        for needed in {commit.position, last.position}:
            report.findings.attempt(folder, check_journal, directory, run_id, needed)
        if folder not in report.findings.damage:
            return Count(0, True)
        reached = last.reached(salvage(folder, run_id, last.position), identity.parameters)
        if not reached.exact:
            reached = Count(max(reached.evaluations, _last_reported(directory)), False)
        course, store = restore(commit, identity)
        course.replay(usable(salvage(folder, run_id, commit.position), course.search))
        number = max([*numbers_in(folder), last.position[0]]) + 2  # so that it follows none
        size = segment_bytes(identity.config_in_force(notes).resources.journal_limit, 2, 0)
        create_segment(folder, run_id, number, size)
        course.commit(store, notes, (number, 0))
        store.release()
    return reached


def _last_reported(directory: RunDirectory) -> int:
    """Evaluations by the last heartbeat, less the failures that may have been withdrawn since."""
    status = read_status(directory)
    if "evaluations" not in status:
        return 0
    return int(status["evaluations"] - min(status["failures"], status["population"]))
