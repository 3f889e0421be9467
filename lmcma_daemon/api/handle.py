"""How a Python program holds a run: in memory, or in a directory where commands reach it."""

import contextlib
import copy
import os
import threading
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn, Self

from lmcma_daemon.aliases import Json
from lmcma_daemon.backends.evaluator import Evaluator
from lmcma_daemon.config import Config, Inputs
from lmcma_daemon.config.combinations import check_named
from lmcma_daemon.config.settings import VECTORS
from lmcma_daemon.config.tables import require_storable
from lmcma_daemon.control.pausing import pause_if_asked
from lmcma_daemon.control.requests import LoopRequests, Requests
from lmcma_daemon.control.thread import ControlThread, status_keys
from lmcma_daemon.durable.heartbeat import Heartbeat, Throughput
from lmcma_daemon.durable.inputs import read_inputs
from lmcma_daemon.durable.reader import SavedRun
from lmcma_daemon.durable.startup import open_run, prepare, space_of
from lmcma_daemon.durable.writer import DurableRun
from lmcma_daemon.errors import InputError, LmcmaError, ObjectiveError
from lmcma_daemon.memory import Plan, plan_run
from lmcma_daemon.os_errors import explained
from lmcma_daemon.run.run import Run
from lmcma_daemon.states import RunState
from lmcma_daemon.storage.directory import RunDirectory
from lmcma_daemon.storage.lock import Lock
from lmcma_daemon.tensors import TensorLayout
from lmcma_daemon.variables.model_files.model import Model

from .result import Result, result_of

BY_COMMAND, BY_CALLBACK = "command", "callback"  # the stop reasons that do not finish a run
_MESSAGES = {BY_COMMAND: "the command `lmcma stop` ended it", BY_CALLBACK: "the callback ended it"}


class Handle:
    """An open run, which `close` or the end of a `with` block closes."""

    def __init__(
        self, run: Run, layout: TensorLayout | None, directory: RunDirectory | None = None
    ) -> None:
        self.run, self.layout, self.directory = run, layout, directory

    @property
    def stop_reason(self) -> str | None:
        return self.run.stop_reason

    def result(self, stop_reason: str | None = None) -> Result:
        """The outcome so far. A `stop_reason` that is given takes the place of the run's."""
        result, reason = result_of(self.run, self.layout), stop_reason or self.stop_reason
        if self.layout:
            result.layout, result.tensors = self.layout, self.layout.split(result.x)
        if reason in _MESSAGES:
            result.stop_reason, result.message = reason, _MESSAGES[reason]
        return result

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
    """Holds a `DurableRun`, with its lock, its heartbeat and its control thread.

    A finished run is begun only if more points are asked of it.
    """

    run: DurableRun

    def __init__(self, directory: RunDirectory, config: Config, requests: Requests) -> None:
        inputs, self._pid = inputs_for(config, directory.path), os.getpid()
        self._requests, self._heartbeat = requests, Heartbeat(directory, _figures(requests))
        self._closing = threading.Lock()  # taken for good by the thread that closes
        with explained(directory.path), contextlib.ExitStack() as on_failure:
            self._lock = on_failure.enter_context(Lock(directory))
            self._control = ControlThread(self._lock, requests, self._heartbeat)
            saved = SavedRun.find(directory)
            startup = prepare(directory, saved, config, inputs, in_daemon=False)
            self._plan: Plan | None = startup.plan  # until the run is begun with it
            super().__init__(open_run(self._lock, startup), startup.plan.layout, directory)
            on_failure.push(self)
            self._heartbeat.run, self._heartbeat.state = self.run, RunState.RUNNING
            self._heartbeat.start()
            if not startup.finished:
                self.begin()
            elif any(self.run.search.marks):  # ask and tell has gone on past the stop rule
                self.run.draw()
            self._control.start()
            on_failure.pop_all()

    def __getstate__(self) -> NoReturn:
        raise InputError(
            "A search with a directory cannot be copied or pickled, since a directory has one "
            "writer. It is saved already: make an LMCMA with the same directory= to go on, or "
            "`lmcma fork` it."
        )

    def begin(self) -> None:
        plan, self._plan = self._plan, None
        if plan:
            self.run.begin(plan)
            self._heartbeat.beat()
            self.run.end_generation()  # a crash may have come between its last value and its tell

    @property
    def stop_reason(self) -> str | None:
        return self.run.stop_reason or (BY_COMMAND if self._requests.exit_status == 0 else None)

    def obey(self, evaluator: Evaluator, on_state: Callable[[RunState], None] | None) -> None:
        """Do what the evaluator was interrupted for. A stop shows in `stop_reason`."""

        def announce() -> None:
            if on_state:
                on_state(self._heartbeat.state)
            self._control.announce()

        assert isinstance(self._requests, LoopRequests)
        pause_if_asked(self._requests, evaluator, self._heartbeat, announce)
        self._lock.check()  # whose loss is the other cause of an exit

    def close(self, error: BaseException | None = None) -> None:
        if os.getpid() != self._pid:  # a forked child has a copy, and no right to the files
            self.run.closed = True
        elif threading.current_thread() in (*self._heartbeat.threads, self._control.thread):
            threading.Thread(target=self.close).start()  # the garbage collector ran there
        elif self._closing.acquire(blocking=False):
            with contextlib.ExitStack() as last_first:  # each step is taken, whichever fails
                last_first.push(lambda _, failure, __: self._control.release_directory(failure))
                last_first.callback(self._heartbeat.close)
                last_first.callback(self.run.close, error)
                self._control.stop()


def _figures(requests: Requests) -> Callable[[Json], Json]:
    """What a program adds to each heartbeat. No method, since a cycle would keep files open."""
    throughput = Throughput()
    return lambda status: throughput.figures(status) | status_keys(requests, status)


def inputs_for(config: Config, directory: str | os.PathLike[str] | None) -> Inputs:
    """A program's vectors, read as the run in `directory` has them, if there is one."""
    saved = None
    sources = (getattr(config.problem, key) for key in VECTORS)
    if directory is not None and any(isinstance(source, Path | Model) for source in sources):
        with contextlib.suppress(LmcmaError, OSError):  # opening the run will say what is wrong
            saved = SavedRun.find(RunDirectory(directory))
    return read_inputs(config, (saved.info, saved.status) if saved else None, in_daemon=False)


def open_handle(
    config: Config,
    directory: str | os.PathLike[str] | None,
    requests: Requests,
) -> Handle:
    """Start a run, or go on with the one in `directory`, whose commands go to `requests`."""
    if directory is not None:
        require_storable(config)
        return DirectoryHandle(RunDirectory(directory), config, requests)
    inputs = inputs_for(config, None)
    check_named(config, inputs.layout)
    space = copy.deepcopy(space_of(inputs))  # the caller may change its arrays
    plan = plan_run(config, inputs.dimension, space, None, in_daemon=False, layout=inputs.layout)
    run = Run.of(plan, space)
    run.start_clock()
    return Handle(run, inputs.layout)
