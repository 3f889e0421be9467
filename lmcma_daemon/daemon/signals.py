"""The requests that only a daemon gets: from signals, and from its deadline."""

import contextlib
import os
import signal
import threading
import time
from collections.abc import Iterator
from types import FrameType

from lmcma_daemon.control.files import Writer
from lmcma_daemon.control.requests import LoopRequests
from lmcma_daemon.objective.interrupt import ABORT, DRAIN, Abandoned

OUT_OF_TIME = 75  # the exit status that asks to be run again
_EXIT_NOW = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
_WAKE_MAIN = signal.SIGUSR2  # reaches an objective that runs in the main thread
_HANDLED = (*_EXIT_NOW, signal.SIGUSR1, _WAKE_MAIN)


class DaemonRequests(LoopRequests):
    """Signals ask for an exit too, and one of them abandons an objective in the main thread.

    A negative `exit_status` is a signal to end by.
    """

    def __init__(self, deadline: float) -> None:
        super().__init__(Writer.DAEMON)
        self.deadline = deadline  # of `--for`, by time.monotonic
        self.aborted_at: float | None = None  # when it was first told to exit at once
        self._abortable = False
        self._masks: dict[int, set[int | signal.Signals]] = {}  # of each thread that is forking

    def install_handlers(self) -> None:
        for number in _HANDLED:
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup
                signal.signal(number, self._handle)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGUSR1])  # held back during imports
        os.register_at_fork(
            before=self._block_signals,
            after_in_parent=self._unblock_signals,
            after_in_child=self._disown_signals,
        )

    # A child that the objective forks would pass each signal that it gets on to the daemon.

    def _block_signals(self) -> None:
        self._masks[threading.get_ident()] = signal.pthread_sigmask(signal.SIG_BLOCK, _HANDLED)

    def _unblock_signals(self) -> None:
        signal.pthread_sigmask(signal.SIG_SETMASK, self._masks.pop(threading.get_ident()))

    def _disown_signals(self) -> None:
        signal.set_wakeup_fd(-1)
        for number in _HANDLED:
            if signal.getsignal(number) == self._handle:
                # SIGUSR1 may go to a whole job, and lets the evaluation in flight finish.
                drains = number == signal.SIGUSR1
                signal.signal(number, (lambda *_: None) if drains else signal.SIG_DFL)
        self._unblock_signals()

    def _handle(self, number: int, frame: FrameType | None) -> None:
        self.on_signal(number)
        if self.interrupt.level == ABORT and self.interrupt.in_objective:
            raise Abandoned
        if self._abortable and self.aborted_at:
            self._abortable = False
            raise Abandoned

    def on_signal(self, number: int) -> None:
        """Note what a signal asks for. The handler and the control thread both call it."""
        if number in _EXIT_NOW:
            self._note_exit(-number, now=True)
        elif number == signal.SIGUSR1:
            self._note_exit(OUT_OF_TIME, now=False)

    def _note_exit(self, status: int, now: bool) -> None:
        self._note_status(status)
        if now and self.aborted_at is None:
            self.aborted_at = time.monotonic()
        self.interrupt.request(ABORT if now else DRAIN)

    def request_exit(self, status: int, now: bool = False) -> None:
        self._note_exit(status, now)
        self.interrupt_loop(now)

    def check_deadline(self) -> None:
        if time.monotonic() >= self.deadline and self.exit_status is None:
            self.request_exit(OUT_OF_TIME)

    def interrupt_loop(self, now: bool = False) -> None:
        super().interrupt_loop(now)
        if now:
            signal.pthread_kill(threading.main_thread().ident or 0, _WAKE_MAIN)

    @contextlib.contextmanager
    def abortable(self) -> Iterator[None]:
        """Mark long work that is safe to drop, such as a recovery: an exit `now` raises in it."""
        self._abortable = True
        try:
            if self.aborted_at:
                raise Abandoned
            yield
        finally:
            self._abortable = False
