"""Checks every checksum of a run or a snapshot, and writes nothing."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from lmcma_daemon.errors import DamageError
from lmcma_daemon.states import RunState
from lmcma_daemon.storage import disk
from lmcma_daemon.storage.commit import Commit, commits, newest_commit
from lmcma_daemon.storage.directory import RunDirectory
from lmcma_daemon.storage.segment import Position, Scan, numbers_in, path_of

from .derived_files import check_config, check_npy
from .metadata import RunInfo, RunStatus
from .migration import old_journal
from .reader import SavedRun, Source


@dataclass
class Findings:
    """What a check has found: damage by file, and the traces of a crash."""

    damage: dict[Path, str] = field(default_factory=dict)
    crash: list[str] = field(default_factory=list)  # traces that the next start clears

    @property
    def verdict(self) -> str:
        return "damaged" if self.damage else "recoverable" if self.crash else "clean"

    def attempt(self, path: Path, check: Callable[..., object], *arguments: object) -> None:
        try:
            check(*arguments)
        except DamageError as error:
            self.damage[path] = str(error).split("\n")[0]


def check_snapshot(path: Path) -> None:
    try:
        with disk.File(path) as file:
            commit = newest_commit(file)
            RunInfo.of(commit)
            commit.check()
            commit.check_rows("V")
    except DamageError:
        if path.exists():  # else it has just been rotated away
            raise


def check_journal(directory: RunDirectory, run_id: int, needed: Position) -> None:
    """Check every segment, though a live writer may be deleting the oldest."""
    folder = directory.journal
    numbers = numbers_in(folder)
    for first in [*(number for number in numbers if number < needed[0]), needed[0]]:
        scan = Scan(folder, run_id, (first, 0))
        try:
            for _ in scan:
                pass
            break
        except DamageError:
            if first == needed[0] or path_of(folder, first).exists():
                raise
    if scan.end[0] < max([*numbers, needed[0]]):
        raise DamageError(f"{path_of(folder, scan.end[0] + 1)} is missing.")
    if scan.end < needed:
        raise DamageError(f"{path_of(folder, needed[0])}: record {scan.end[1]} fails its checksum.")


def verify(source: Source) -> Findings:
    findings, directory, was_live = Findings(), source.directory, source.is_live

    def check_state(commit: Commit) -> None:
        RunInfo.of(commit)
        commit.check()
        record = commit.record
        stale = commit.intact_v() < len(record["V"])
        found = commits(commit.container)
        torn = len(found) < 2 and record["sequence"] > 0 and not commit.is_snapshot
        at_rest = RunStatus.of(commit).closed and not torn
        if stale and (commit.is_snapshot or (at_rest and found[0].record == record)):
            raise DamageError(f"{source.file}: V fails its checksum.")
        if not (at_rest or commit.is_snapshot or was_live or source.is_live):
            findings.crash.append("The writer did not close the run. The next start recovers it.")

    def check_values(commit: Commit) -> None:
        assert directory
        saved = SavedRun(source, commit)
        if commit.is_old:
            return old_journal(commit, directory).check()
        check_journal(directory, saved.info.run_id, commit.position)
        source.oldest_segment()

    def check_point(path: Path, commit: Commit) -> None:
        status = RunStatus.of(commit)
        if status.closed and status.state == RunState.FINISHED and path.exists():
            run = SavedRun(source, commit).load()
            validated = run.validation.best_x if run.validation else None
            point = run.search.answer_x if path.stem == "best" else validated
            if point is not None:
                check_npy(path, point)

    findings.attempt(source.file, source.read_with_retry, check_state)
    if directory:
        if not findings.damage:
            findings.attempt(directory.journal, source.read_with_retry, check_values)
        for path in () if findings.damage else (directory.best, directory.validated):
            findings.attempt(path, source.read_with_retry, partial(check_point, path))
        for path in sorted(directory.snapshots.glob("*.h5")):
            findings.attempt(path, check_snapshot, path)
        if not _is_the_users_config(source):
            findings.attempt(directory.config, check_config, directory)
    return findings


def _is_the_users_config(source: Source) -> bool:
    try:
        given = source.read_with_retry(lambda commit: RunStatus.of(commit).source)
    except DamageError:
        return False
    return source.directory is not None and given == str(source.directory.config)
