"""A run that a Python program holds open: its lock, its heartbeat, and their end."""

import contextlib
import os
import threading

from lmcma_daemon.config import Config, Inputs
from lmcma_daemon.memory import plan_run
from lmcma_daemon.storage.directory import RunDirectory
from lmcma_daemon.storage.lock import Lock

from .heartbeat import Heartbeat
from .identity import space_of
from .opening import recover
from .pace import Pace
from .reading import Reading, Source
from .run import Run
from .starting import create_new, plan_for


def open_run(lock: Lock, config: Config, inputs: Inputs) -> Run:
    """Create the run, or go on with the one that is there. It is ready to take values."""
    directory = lock.directory
    if directory.holds_run():
        reading = Reading.of(Source.at(directory.path))
        reading.identity.require_same(reading.notes, config, inputs, directory.path)
        plan = plan_for(reading, config, in_daemon=False)
    else:
        space = space_of(inputs)
        plan = plan_run(config, inputs.dimension, space, directory.path, in_daemon=False)
        create_new(lock, plan, inputs)
    run = recover(lock)
    run.begin(plan)
    return run


class Session:
    def __init__(self, directory: RunDirectory, config: Config, inputs: Inputs) -> None:
        self._pid, pace = os.getpid(), Pace()
        with contextlib.ExitStack() as stack:
            self.run = run = open_run(stack.enter_context(Lock(directory)), config, inputs)
            heartbeat = Heartbeat(directory, lambda facts: pace.figures(facts, None, 0))
            heartbeat.run = run
            stack.callback(heartbeat.beat)
            stack.callback(self._close_run)
            stack.callback(heartbeat.stop)
            before = set(threading.enumerate())
            heartbeat.start()
            self._threads = set(threading.enumerate()) - before
            self._stack = stack.pop_all()

    def _close_run(self) -> None:
        run = self.run
        try:
            run.close("finished" if run.stop_reason else "stopped")
        finally:
            if not run.notes.closed:
                run.notes.state = "failed"

    def close(self) -> None:
        if os.getpid() == self._pid:  # a forked child has a copy, and no right to the files
            if threading.current_thread() in self._threads:  # the garbage collector ran there
                threading.Thread(target=self._stack.close).start()
            else:
                self._stack.close()
