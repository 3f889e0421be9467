"""The two threads that sync the journal and keep status.json fresh, whatever the search does."""

import contextlib
import threading
import time
from collections import deque
from collections.abc import Callable

from lmcma_daemon.aliases import Floats, Json
from lmcma_daemon.errors import LmcmaError, error_text
from lmcma_daemon.host import resident
from lmcma_daemon.states import RunState
from lmcma_daemon.storage.directory import RunDirectory
from lmcma_daemon.storage.status_file import stamp, write_status
from lmcma_daemon.storage.versions import FORMAT_VERSIONS

from . import derived_files
from .writer import DurableRun

SYNC_SECONDS = 0.5
BEAT_SECONDS = 1.0
_HISTORY_SECONDS = 10.0


class Heartbeat:
    """Shows the world that a writer is alive, and makes its values safe from a power cut.

    The writer sets `state`, and `run` once there is one. `extra` gets each status, and returns
    keys to add to it or to replace.
    """

    def __init__(self, directory: RunDirectory, extra: Callable[[Json], Json]) -> None:
        self.state = RunState.STARTING
        self.run: DurableRun | None = None
        self.last_status: Json = {}
        self._directory, self._extra = directory, extra
        self._report: Json = {}
        self._error: str | None = None
        self._history_progress: object = None  # at the last history.csv
        self._history_at = 0.0
        self._writing, self._done = threading.Lock(), threading.Event()
        self.threads = [
            threading.Thread(target=self._every, args=job, daemon=True)
            for job in ((SYNC_SECONDS, self._sync_journal), (BEAT_SECONDS, self.beat))
        ]

    def start(self) -> None:
        self.beat()
        for thread in self.threads:
            thread.start()

    def close(self, error: BaseException | None = None) -> None:
        """End the threads, and write how the run was closed, or how its start ended."""
        self._done.set()
        for thread in self.threads:
            if thread.is_alive():
                thread.join()
        if self.run:
            self.state, self._error = self.run.status.state, self.run.error
        elif error:
            self.state, self._error = RunState.FAILED, error_text(error)
        else:
            self.state = RunState.STOPPED
        self.beat()

    def beat(self) -> None:
        """Write status.json now. Any thread may call it."""
        with self._writing, contextlib.suppress(LmcmaError, OSError):
            run, history = self.run, None
            # A snapshot may hold the mutex for minutes; the last figures then stand.
            if run and run.mutex.acquire(timeout=0.3):
                try:
                    self._report = run.report()
                    if self._history_is_due:
                        history = run.history_rows(), run.history.columns
                    if run.closed and run.status.closed and not run.error:
                        self._report["closed"] = self._closed(run)
                finally:
                    run.mutex.release()
            status = self._report | {"state": self.state, "error": self._error}
            self.last_status = status | self._extra(status)
            write_status(self._directory, self.last_status)
            if run and history:
                self._write_history(run, *history)

    def _closed(self, run: DurableRun) -> Json | None:
        """By which a reader knows that this status is still that of the saved run."""
        with contextlib.suppress(LmcmaError, OSError):
            return {"stamp": stamp(self._directory), "format_version": FORMAT_VERSIONS["state"]}
        return None

    @property
    def _progress(self) -> object:
        """It changes with the history. A long validation may end well after its generation."""
        return self._report["generation"], self._report["validation_value"]

    @property
    def _history_is_due(self) -> bool:
        is_old = time.monotonic() > self._history_at + _HISTORY_SECONDS
        return is_old and self._progress != self._history_progress

    def _write_history(self, run: DurableRun, rows: Floats, columns: tuple[str, ...]) -> None:
        with run.history_lock:
            if not run.closed:
                derived_files.write_history(self._directory, rows, columns)
        self._history_progress, self._history_at = self._progress, time.monotonic()

    def _every(self, seconds: float, job: Callable[[], None]) -> None:
        while not self._done.wait(seconds):
            job()

    def _sync_journal(self) -> None:
        with contextlib.suppress(LmcmaError):  # the next append raises it again, where it counts
            if self.run:
                self.run.journal.sync()


class Throughput:
    """A run's recent speed, over the last 30 heartbeats that saw progress.

    So it also suits evaluations that take hours.
    """

    def __init__(self) -> None:
        self._samples: deque[tuple[float, int, float, int]] = deque(maxlen=30)

    def figures(
        self, status: Json, objective_seconds: float | None = None, workers_bytes: int = 0
    ) -> Json:
        """The keys of a status that only a live writer knows: its speed and its memory."""
        figures: Json = {"memory_bytes": resident() + workers_bytes}
        if "evaluations" not in status:
            return figures
        if not self._samples or status["evaluations"] != self._samples[-1][1]:
            sample = status["running_seconds"], status["evaluations"], objective_seconds or 0.0
            self._samples.append((*sample, status["journal_bytes"]))
        seconds, evaluations, waited, journalled = (
            last - first for first, last in zip(self._samples[0], self._samples[-1], strict=True)
        )
        if seconds > 0 and evaluations > 0:
            figures["evaluations_per_second"] = evaluations / seconds
            if status["journal_limit_bytes"] is None and journalled > 0:
                figures["journal_bytes_per_evaluation"] = journalled / evaluations
            if objective_seconds is not None:
                figures["objective_share"] = min(max(waited / seconds, 0.0), 1.0)
        return figures
