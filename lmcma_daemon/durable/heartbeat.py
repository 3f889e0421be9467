"""The thread that syncs the journal and keeps status.json fresh, whatever the search is doing."""

import contextlib
import threading
import time
from collections.abc import Callable

import numpy as np

from lmcma_daemon.aliases import Json
from lmcma_daemon.errors import LmcmaError
from lmcma_daemon.storage.directory import RunDirectory
from lmcma_daemon.storage.status_file import write_status

from . import copies
from .history import COLUMNS
from .run import Run
from .tally import finite

SYNC_SECONDS = 0.5
_HISTORY_SECONDS = 10.0
_TREND = [COLUMNS.index(name) for name in ("evaluations", "best_value", "sigma")]


class Heartbeat:
    """`extra` adds to the status, or overrides it. `run` is set once there is one."""

    def __init__(self, directory: RunDirectory, extra: Callable[[Json], Json]) -> None:
        self.run: Run | None = None
        self.status: Json = {}
        self._directory, self._extra = directory, extra
        self._facts: Json = {"state": "starting"}
        self._history = -1, 0.0  # the generation and the time of the last history.csv
        self._writing, self._done = threading.Lock(), threading.Event()
        self._threads = [
            threading.Thread(target=self._every, args=job, daemon=True)
            for job in ((SYNC_SECONDS, self._sync), (1.0, self.beat))
        ]

    def start(self) -> None:
        self.beat()
        for thread in self._threads:
            thread.start()

    def stop(self) -> None:
        self._done.set()
        for thread in self._threads:
            if thread.is_alive():
                thread.join()

    def _every(self, seconds: float, job: Callable[[], None]) -> None:
        while not self._done.wait(seconds):
            job()

    def _sync(self) -> None:
        with contextlib.suppress(LmcmaError):  # the next append raises it again, where it counts
            if self.run:
                self.run.journal.sync()

    def beat(self) -> None:
        with self._writing, contextlib.suppress(LmcmaError, OSError):
            run, history = self.run, None
            # A snapshot may hold the mutex for minutes; the last figures then stand.
            if run and run.mutex.acquire(timeout=0.3):
                try:
                    self._facts, history = run.facts(), run.course.history()
                finally:
                    run.mutex.release()
                picks = np.linspace(0, len(history) - 1, min(len(history), 48)).astype(int)
                trend = history[picks][:, _TREND].tolist()
                self._facts["trend"] = [[finite(x) for x in row] for row in trend]
            self.status = self._facts | self._extra(self._facts)
            write_status(self._directory, self.status)
            generation, now = self._facts.get("generation"), time.monotonic()
            stale = generation != self._history[0] and now > self._history[1] + _HISTORY_SECONDS
            if history is not None and stale and not self._done.is_set():
                copies.write_history(self._directory, history)
                self._history = generation or 0, now
