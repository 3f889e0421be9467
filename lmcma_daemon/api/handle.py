"""How a Python program holds a run: in memory, or in a directory with its lock and heartbeat."""

import contextlib
import copy
import logging
import os
import threading
from typing import Self

from lmcma_daemon.config import Config, resolve
from lmcma_daemon.config.tables import require_storable
from lmcma_daemon.durable.heartbeat import Heartbeat, Throughput
from lmcma_daemon.durable.reader import SavedRun
from lmcma_daemon.durable.run import Run
from lmcma_daemon.durable.startup import open_run, prepare, space_of
from lmcma_daemon.durable.writer import DurableRun
from lmcma_daemon.errors import ObjectiveError
from lmcma_daemon.memory import Plan, plan_run
from lmcma_daemon.os_errors import explained
from lmcma_daemon.states import RunState
from lmcma_daemon.storage.directory import RunDirectory
from lmcma_daemon.storage.lock import Lock

log = logging.getLogger("lmcma_daemon")


class Handle:
    """An open run, which `close` or the end of a `with` block closes."""

    def __init__(self, run: Run) -> None:
        self.run = run

    def begin(self) -> None:
        """Begin the run, if it has not begun."""

    def close(self, error: BaseException | None = None) -> None:
        self.run.close(error)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        # Ctrl-C only stops a run, and the caller's own error does not undo one that has finished.
        unfinished = isinstance(error, Exception) and not self.run.stop_reason
        self.close(error if unfinished or isinstance(error, ObjectiveError) else None)


class DirectoryHandle(Handle):
    """Holds a `DurableRun`, with its lock and its heartbeat.

    A finished run is begun only if more points are asked of it.
    """

    run: DurableRun

    def __init__(self, directory: RunDirectory, config: Config, code_digest: str | None) -> None:
        inputs, self._pid = resolve(config.problem), os.getpid()
        self._heartbeat = Heartbeat(directory, Throughput().figures)
        self._closing = threading.Lock()  # taken for good by the thread that closes
        with explained(directory.path), contextlib.ExitStack() as on_failure:
            self._lock = on_failure.enter_context(Lock(directory))
            saved = SavedRun.find(directory)
            startup = prepare(directory, saved, config, inputs, code_digest, in_daemon=False)
            self._plan: Plan | None = startup.plan  # until the run is begun with it
            super().__init__(open_run(self._lock, startup))
            on_failure.push(self)
            self._heartbeat.run, self._heartbeat.state = self.run, RunState.RUNNING
            self._heartbeat.start()
            if not startup.finished:
                self.begin()
            on_failure.pop_all()
        if startup.code_changed:
            log.warning(
                "%s was last run with another function, other values bound to it, or another "
                "Python. If its results have changed, the best point is stale: use a new "
                "directory.",
                directory.path,
            )

    def begin(self) -> None:
        plan, self._plan = self._plan, None
        if plan:
            self.run.begin(plan)
            self._heartbeat.beat()
            self.run.end_generation()  # a crash may have come between its last value and its tell

    def close(self, error: BaseException | None = None) -> None:
        if os.getpid() != self._pid:  # a forked child has a copy, and no right to the files
            self.run.closed = True
        elif threading.current_thread() in self._heartbeat.threads:
            threading.Thread(target=self.close).start()  # the garbage collector ran there
        elif self._closing.acquire(blocking=False):
            with self._lock:
                try:
                    self.run.close(error)
                finally:
                    self._heartbeat.close()


def open_handle(
    config: Config, directory: str | os.PathLike[str] | None, code_digest: str | None = None
) -> Handle:
    """Start a run, or go on with the one in `directory`."""
    if directory is not None:
        require_storable(config)
        return DirectoryHandle(RunDirectory(directory), config, code_digest)
    inputs = resolve(config.problem)
    space = copy.deepcopy(space_of(inputs))  # the caller may change its arrays
    plan = plan_run(config, inputs.dimension, space, None, in_daemon=False)
    run = Run.of(plan, space)
    run.start_clock()
    return Handle(run)
