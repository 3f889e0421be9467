"""daemon.log, bounded in size, and the progress lines that go into it."""

import contextlib
import io
import logging
import logging.handlers
import math
import os
import time
from pathlib import Path

from lmcma_daemon.aliases import Json
from lmcma_daemon.errors import LmcmaError
from lmcma_daemon.inspection.remedies import as_sentences, diagnosis
from lmcma_daemon.inspection.text import progress_line
from lmcma_daemon.memory import LOG_BYTES
from lmcma_daemon.search import Search
from lmcma_daemon.states import RunState
from lmcma_daemon.storage import disk
from lmcma_daemon.storage.directory import RunDirectory

log = logging.getLogger("lmcma_daemon")


class _LogFile(logging.handlers.RotatingFileHandler):
    """Follows a folder that has moved, and rotates nothing in one that is another writer's."""

    def __init__(self, directory: RunDirectory) -> None:
        super().__init__(directory.log, "a", LOG_BYTES, 1)
        self._directory = directory

    def _open(self) -> io.TextIOWrapper:
        file = disk.File(Path(self.baseFilename), os.O_WRONLY | os.O_CREAT | os.O_APPEND)
        return open(file.fd, "a", encoding="utf-8")

    def doRollover(self) -> None:
        with contextlib.suppress(LmcmaError):
            self.baseFilename = str(self._directory.log)
            super().doRollover()


def open_log(directory: RunDirectory) -> None:
    logging.raiseExceptions = False  # a full disk is reported once, by whatever needs it
    handler = _LogFile(directory)
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    log.addHandler(handler)


class ProgressLines:
    """Logs a run's progress: often at first, and at last once in five minutes.

    Each kind of finding is logged when it first shows.
    """

    def __init__(self) -> None:
        self._start, self._due, self._evaluations = time.monotonic(), 1.5, None
        self._codes: set[str] = set()

    def offer(self, status: Json) -> None:
        age = time.monotonic() - self._start
        news = status.get("evaluations") not in (0, self._evaluations)
        if status["state"] == RunState.RUNNING and news and age >= self._due:
            self._due, self._evaluations = age + min(max(age / 5, 1.5), 300), status["evaluations"]
            log.info("%s", progress_line(status), extra={"progress": True})
        codes = {finding["code"] for finding in status.get("diagnosis", ())} - self._codes
        if codes and status["state"] == RunState.RUNNING:
            self._codes |= codes
            new = [finding for finding in diagnosis(status) if finding["code"] in codes]
            log.warning("%s", as_sentences(new), extra={"progress": True})


class PhaseLines:
    """Logs each change of phase of `auto`: the first ones, and after those one in a minute."""

    AT_ONCE, SECONDS = 12, 60.0

    def __init__(self) -> None:
        self._phase, self._skipped, self._paid_until = "", 0, -math.inf

    def offer(self, search: Search) -> None:
        answer = search.state.answer
        phase, text = answer.shown_phase
        if phase == self._phase or not answer.phase:  # the paper's method logs none
            return
        self._phase, now = phase, time.monotonic()
        if self._paid_until > now + (self.AT_ONCE - 1) * self.SECONDS:
            self._skipped += 1
            return
        skipped = f", after {self._skipped:,} other changes" if self._skipped else ""
        self._paid_until, self._skipped = max(self._paid_until, now) + self.SECONDS, 0
        line = f"evaluation {search.evaluations:,}: phase {phase} ({text}){skipped}"
        log.info("%s", line, extra={"progress": True})
