"""A search that journals every value and commits now and then. opening.py makes one."""

import contextlib
import json
import logging
import math
import threading
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from pathlib import Path
from time import monotonic

from lmcma_daemon.aliases import Json
from lmcma_daemon.config import live_table
from lmcma_daemon.core.kernels import KERNELS
from lmcma_daemon.errors import DamageError, InputError, LmcmaError, ResourceError
from lmcma_daemon.host import this_host
from lmcma_daemon.memory import Plan
from lmcma_daemon.storage import disk
from lmcma_daemon.storage.commit import NOTES_BYTES, Commit
from lmcma_daemon.storage.directory import RunDirectory
from lmcma_daemon.storage.journal import Journal
from lmcma_daemon.storage.segment import FAILURE, RETRY, TOLD, VALUE, path_of
from lmcma_daemon.storage.state_file import StateFile

from . import copies, snapshots
from .course import Course
from .identity import Identity, Notes
from .tally import Tally

log = logging.getLogger("lmcma_daemon")
EVALUATIONS_PER_COMMIT = 1 << 17  # at most, so that readers and recovery have little to scan
SNAPSHOT_RETRY_SECONDS = 300.0


class Run:
    """It is `objectives.Work`. Whatever reads or changes it from another thread holds `mutex`."""

    def __init__(
        self,
        directory: RunDirectory,
        identity: Identity,
        notes: Notes,
        course: Course,
        store: StateFile,
        journal: Journal,
    ) -> None:
        self.directory, self.identity, self.notes, self.course = directory, identity, notes, course
        self.config = identity.config_in_force(notes)
        self.search = search = course.search
        self.stream, self.fill = search.stream, search.fill
        self.mutex = threading.RLock()
        self._store, self.journal, self._state = store, journal, search.state
        self._failure: BaseException | None = None
        self._committed = course.seconds, search.state.evaluations
        newest = snapshots.newest_automatic(directory, identity.run_id)
        self._covered, self._snapshot_at = newest or (-1, -math.inf)  # its segment, and its time
        self._retry_snapshot_at = -math.inf

    @property
    def pending(self) -> list[int]:
        return self.search.pending

    @property
    def population(self) -> int:
        return self.search.population

    @property
    def generation_size(self) -> int:
        return self.search.generation_size

    @property
    def first_number(self) -> int:
        return self.search.first_number

    @property
    def generation_seed(self) -> int:
        return self.search.generation_seed

    @property
    def stop_reason(self) -> str | None:
        return self.course.stop_reason(self.config.stop)

    def facts(self) -> Json:
        s = self._state
        tally = Tally.of(s.scalars(), s.costs, s.marks, self.course.seconds)
        return tally.facts(self.identity, self.notes) | {"kernels": KERNELS}

    @contextlib.contextmanager
    def _changing(self) -> Iterator[None]:
        """What fails halfway leaves memory unfit to commit. The next start recovers from disk."""
        with self.mutex:
            if isinstance(self._failure, LmcmaError):
                raise self._failure
            if self._failure:
                raise InputError("This search was interrupted or closed. Open its directory again.")
            try:
                yield
            except BaseException as error:
                self._failure = error
                raise

    def begin(self, plan: Plan, values: Mapping[int, float | None] | None = None) -> None:
        """Count a start, and get ready. `values` were found before the run was created."""
        with self._changing(), contextlib.ExitStack() as on_failure:
            on_failure.callback(self.abandon)
            notes = self.notes
            notes.state, notes.stop_reason, notes.host = "running", None, this_host()
            notes.starts += 1
            self.course.run_clock(True)
            self._reserve()
            if self.course.all_failed:
                self.retry_failures()
            for index, value in (values or {}).items():
                self.record(index, value)
            if len(self.pending) < self.population:
                self.search.point(0)  # or a snapshot's thread could draw the generation at once
            self.adopt(plan)
            disk.remove(self.directory.best)
            self._keep_up(new_segment=True)
            on_failure.pop_all()

    def adopt(self, plan: Plan) -> None:
        """Put the plan's settings in force."""
        with self._changing():
            note_plan(self.notes, plan)
            self.config = self.identity.config_in_force(self.notes)
            self.search.threads = self.config.resources.threads
            self.commit()
            if self.notes.source != str(self.directory.config):  # else it is the user's own
                copies.write_config(self.directory, self.config)

    def record(self, index: int, value: float | None) -> None:
        with self.mutex:
            s, seconds = self._state, monotonic() - self.course.origin  # type: ignore[operator]
            if value is None:
                self.journal.append(FAILURE, s.restarts, index, s.generation, seconds, 0.0)
            else:
                self.journal.append(VALUE, s.restarts, index, s.generation, seconds, value)
            self.search.record(index, value)

    def retry_failures(self) -> None:
        with self._changing():
            s = self._state
            self.journal.append(RETRY, s.restarts, 0, s.generation, self.course.seconds, 0.0)
            self.search.retry_failures()
            self._reserve()

    def tell(self) -> None:
        with self._changing():
            course, s = self.course, self._state
            course.tell()
            told = s.generation - 1
            self.journal.append(TOLD, s.restarts, course.digest(), told, course.seconds, s.sigma)
            self._keep_up(self._reserve())

    def _reserve(self) -> bool:
        """Before a generation is handed out, each of its values has a place, and so has its end."""
        return self.journal.reserve(self.population + 2, self.config.resources.journal_limit)

    def _keep_up(self, new_segment: bool) -> None:
        resources, now = self.config.resources, self.course.seconds
        excess = self.journal.excess(resources.journal_limit) if new_segment else []
        due = now - self._snapshot_at >= resources.snapshot_every
        if (due or (excess and excess[-1] >= self._covered)) and now >= self._retry_snapshot_at:
            self.automatic_snapshot()
        elif (
            now - self._committed[0] >= resources.checkpoint_every
            or self._state.evaluations - self._committed[1] >= EVALUATIONS_PER_COMMIT
        ):
            self.commit()
        # A snapshot is made of a commit, so the newest commit is past these segments too.
        for number in excess:
            if number < self._covered:
                disk.remove(path_of(self.directory.journal, number))

    def commit(self, closed: bool = False) -> Commit:
        with self._changing():
            self.journal.sync()  # the journal must reach every position that a commit names
            self.notes.closed = closed
            commit = self.course.commit(self._store, self.notes, self.journal.position)
            self._committed = self.notes.seconds, self._state.evaluations
            return commit

    def snapshot(self, name: str | None = None) -> Path:
        with self.mutex:
            return self._snapshot(
                snapshots.named_path(self.directory, name, self.facts()["evaluations"])
            )

    def _snapshot(self, path: Path) -> Path:
        commit = self.commit()
        try:
            snapshots.write(path, commit, self.course, self.identity, self.config, self.facts())
        except DamageError as error:  # in the state, then
            self._failure = error
            raise
        return path

    def automatic_snapshot(self) -> None:
        """If it does not fit, the run goes on without."""
        path = snapshots.automatic_path(self.directory, self.facts()["evaluations"])
        try:
            self._snapshot(path)
        except (ResourceError, InputError) as error:
            if self._failure:
                raise
            log.warning("No automatic snapshot: %s", error)
            self._retry_snapshot_at = self.course.seconds + SNAPSHOT_RETRY_SECONDS
        else:
            self._covered, self._snapshot_at = self.journal.position[0], self.notes.seconds
            snapshots.rotate(self.directory, path, self.config.resources.keep_snapshots)

    def release(self) -> None:
        """Give back the memory that can be had again from the file."""
        self._store.release()
        self.search.batch.release()

    def close(self, state: str | None = None) -> None:
        """Commit, unless a change has failed halfway. Without a state, the last one stays."""
        with self.mutex:
            try:
                self.course.run_clock(False)
                if self._failure:
                    with contextlib.suppress(LmcmaError):
                        self.journal.sync()
                    return
                if state:
                    self.notes.state = state
                    self.notes.stop_reason = self.stop_reason if state == "finished" else None
                if state == "finished":
                    copies.write_npy(self.directory.best, self.search.best_x)
                self.commit(closed=True)
                with contextlib.suppress(ResourceError):
                    copies.write_history(self.directory, self.course.history())
            finally:
                self.abandon()

    def abandon(self) -> None:
        """Let go of the files and write nothing, as a crash would."""
        self._failure = self._failure or GeneratorExit()
        self.journal.close()
        self._store.container.file.close()


def note_plan(notes: Notes, plan: Plan) -> None:
    notes.live, notes.python = live_table(plan.config), plan.config.objective.python
    notes.memory_planned_bytes, notes.disk_bytes = plan.memory_bytes, plan.disk_bytes
    notes.worker_share = plan.measured_share
    if len(json.dumps(asdict(notes))) > NOTES_BYTES - 512:
        notes.source, notes.sets = None, []  # `resume` then uses the stored settings alone
    if len(json.dumps(asdict(notes))) > NOTES_BYTES - 512:
        raise InputError(f"The paths in [objective] take over {NOTES_BYTES} bytes. Shorten them.")
