"""Runs a daemon for `run` and `resume`: here with a view or log lines, or in the background."""

import contextlib
import signal
import sys
import threading
import time
from typing import TYPE_CHECKING, Any

from lmcma_daemon.daemon.address_space import fit_address_space
from lmcma_daemon.daemon.detach import Detached, detach
from lmcma_daemon.errors import LmcmaError
from lmcma_daemon.host import require_linux
from lmcma_daemon.os_errors import address_limit, as_ours
from lmcma_daemon.states import WORKING, RunState

from .common import Stderr

if TYPE_CHECKING:
    from lmcma_daemon.daemon.daemon import Daemon

_START_SECONDS = 20.0  # after this, a daemon that is still starting is left to it


def serve(detached: bool, **options: Any) -> int:
    """Run a daemon with these `StartOptions`, and return the command's exit status."""
    require_linux("The daemon")
    # Before NumPy starts any thread, which a fork would not survive.
    handle = detach() if detached else None
    if isinstance(handle, int):
        return handle

    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])  # until it has a handler
    if address_limit():
        fit_address_space()
    from lmcma_daemon.daemon.exits import exit_now, limit_exit
    from lmcma_daemon.daemon.serve import serve
    from lmcma_daemon.daemon.start_options import StartOptions

    terminal = _Background(handle) if handle else _Foreground()
    try:
        with contextlib.closing(terminal):
            status = serve(StartOptions(**options), terminal)
    except Exception as error:
        limit_exit((as_ours(error) or LmcmaError).exit_status)
        raise
    if status < 0:
        exit_now(status)
    limit_exit(status)
    return status


class _Foreground:
    """Draws the live view, if standard error is a terminal that can show it."""

    def on_wait(self) -> None:
        pass

    def on_start(self, daemon: "Daemon") -> None:
        if not sys.stderr.isatty():  # and so rich need not be imported
            return
        from lmcma_daemon.inspection.forecast import forecast

        from .view import View, can_draw

        def report() -> dict[str, Any]:
            status = daemon.heartbeat.last_status | {"error": None, "stop_message": None}
            return status | forecast(status)

        if can_draw(sys.stderr):
            Stderr.view = View(sys.stderr, report)

    def close(self) -> None:
        view, Stderr.view = Stderr.view, None
        if view:
            with contextlib.suppress(OSError):  # the terminal has hung up
                view.close()


class _Background:
    """Lets the command return at the first value, so that a broken objective fails in sight."""

    def __init__(self, handle: Detached) -> None:
        self._handle = handle

    def on_wait(self) -> None:
        self._handle.release_terminal()

    def on_start(self, daemon: "Daemon") -> None:
        threading.Thread(target=self._release_when_up, args=(daemon,), daemon=True).start()

    def close(self) -> None:
        pass

    def _release_when_up(self, daemon: "Daemon") -> None:
        deadline, first = time.monotonic() + _START_SECONDS, None
        while time.monotonic() < deadline and daemon.heartbeat.state in WORKING:
            if daemon.run and daemon.heartbeat.state == RunState.RUNNING:
                report = daemon.run.report()
                values = report["evaluations"] - report["failures"]
                if first is None:
                    first, deadline = values, time.monotonic() + 1.0
                elif values > first:
                    break
            time.sleep(0.02)
        if not daemon.closing.locked():
            daemon.lock.keep_log = True
            self._handle.release_terminal()
