"""The flag by which signal handlers and other threads end an evaluator's work."""

import contextlib
import os
import select
import weakref

NONE = 0
DRAIN = 1  # finish what is in flight, start nothing
ABORT = 2  # abandon what is in flight, and record no failure


class Abandoned(BaseException):
    """Unwinds the main thread out of work that is to be dropped, where dropping it is safe."""


class Interrupt:
    """A level (NONE, DRAIN or ABORT) that the evaluator obeys, and a pipe that wakes it to look.

    It takes no lock, since a signal handler may interrupt the thread that would hold it.
    """

    def __init__(self) -> None:
        self.level = NONE
        self.in_objective = False  # the user's code is running in the main thread
        self.pid = os.getpid()  # of the process that may go on with the run
        self._read_fd, self._write_fd = os.pipe()
        _instances.add(self)
        for end in (self._read_fd, self._write_fd):
            os.set_blocking(end, False)
            weakref.finalize(self, os.close, end).atexit = False

    def request(self, level: int) -> None:
        # The interpreter runs handlers and switches threads only at calls and loops: keep both
        # out from between the test and the store.
        if level > self.level:
            self.level = level
        self.wake()

    def clear(self) -> None:
        self.level = NONE

    def wake(self) -> None:
        with contextlib.suppress(BlockingIOError):  # a full pipe is readable already
            os.write(self._write_fd, b"!")

    def fileno(self) -> int:
        """Readable from a `wake` until the next `wait`."""
        return self._read_fd

    def wait(self, seconds: float) -> None:
        poller = select.poll()
        poller.register(self._read_fd, select.POLLIN)
        if poller.poll(1000 * seconds):
            os.read(self._read_fd, 2**16)


_instances: weakref.WeakSet[Interrupt] = weakref.WeakSet()


def _abort_in_child() -> None:
    """A child that the objective forks must not go on with the run, should it ever return."""
    for interrupt in _instances:
        if interrupt.in_objective:
            interrupt.level, interrupt.in_objective = ABORT, False
        else:
            interrupt.pid = os.getpid()


os.register_at_fork(after_in_child=_abort_in_child)
