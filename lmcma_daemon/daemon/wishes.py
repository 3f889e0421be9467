"""What signals and commands have asked of the loop. They only queue; the loop acts."""

import contextlib
import ctypes
import os
import signal
import threading
import time
from collections.abc import Iterator
from types import FrameType
from typing import NoReturn

from lmcma_daemon.objectives import ABORT, DRAIN, Abandoned, Interrupt

OUT_OF_TIME = 75  # the exit status that asks to be run again
_FATAL = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
_NUDGE = signal.SIGUSR2  # interrupts an objective in the main thread


class Wishes:
    """A wish is set before the interrupt is raised, so clearing the interrupt loses none."""

    def __init__(self) -> None:
        self.interrupt = Interrupt()
        self.pause = False
        self.exit_status: int | None = None  # negative: end by that signal
        self.urgent_since: float | None = None
        self._abortable = False

    def listen(self) -> None:
        for number in (*_FATAL, signal.SIGUSR1, _NUDGE):
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup
                signal.signal(number, self._handle)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGUSR1])  # held back during imports

    def _handle(self, number: int, frame: FrameType | None) -> None:
        self.signalled(number)
        if self.interrupt.level == ABORT and self.interrupt.in_objective:
            raise Abandoned
        if self._abortable and self.urgent_since:
            self._abortable = False
            raise Abandoned

    def signalled(self, number: int) -> None:
        if number in _FATAL:
            self._end(-number, now=True)
        elif number == signal.SIGUSR1:
            self._end(OUT_OF_TIME, now=False)

    def _end(self, status: int, now: bool) -> None:
        if self.exit_status is None or status < self.exit_status:  # a signal, a stop, the time
            self.exit_status = status
        if now and self.urgent_since is None:
            self.urgent_since = time.monotonic()
        self.interrupt.request(ABORT if now else DRAIN)

    def end(self, status: int, now: bool = False) -> None:
        self._end(status, now)
        self.interrupt_loop(now)

    def interrupt_loop(self, now: bool = False) -> None:
        self.interrupt.request(ABORT if now else DRAIN)
        if now:
            signal.pthread_kill(threading.main_thread().ident or 0, _NUDGE)

    @contextlib.contextmanager
    def abortable(self) -> Iterator[None]:
        """For long work that is safe to drop, such as a recovery: an urgent end raises in it."""
        self._abortable = True
        try:
            if self.urgent_since:
                raise Abandoned
            yield
        finally:
            self._abortable = False


def leave(status: int) -> NoReturn:
    """End the process at once, from any thread."""
    if status < 0:
        # Python resets a handler only from the main thread.
        ctypes.CDLL(None).signal(-status, ctypes.c_void_p(int(signal.SIG_DFL)))
        os.kill(os.getpid(), -status)
    os._exit(status if status >= 0 else 128 - status)  # process 1 of a container ignores signals
