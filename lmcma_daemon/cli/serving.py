"""Runs a daemon for `run` and `resume`: here with a view or log lines, or in the background."""

import contextlib
import signal
import sys
import threading
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from lmcma_daemon.daemon.detach import Detached, detach

from .common import Stderr

if TYPE_CHECKING:
    from lmcma_daemon.daemon.loop import Daemon

_START_SECONDS = 20.0  # after this, a daemon that is still starting is left to it


def serve(detached: bool, **launch: Any) -> int:
    # Before NumPy starts any thread, which a fork would not survive.
    handle = detach() if detached else None
    if isinstance(handle, int):
        return handle

    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])  # until it has a handler
    from lmcma_daemon.daemon.launch import Launch
    from lmcma_daemon.daemon.serve import serve
    from lmcma_daemon.daemon.wishes import leave

    def on_start(daemon: "Daemon") -> None:
        if handle:
            threading.Thread(target=_let_go, args=(handle, daemon), daemon=True).start()
        elif sys.stderr.isatty():
            _show(daemon)

    on_wait: Callable[[], None] = handle.let_go if handle else lambda: None
    try:
        status = serve(Launch(**launch), on_start, on_wait, _close_view)
    finally:
        _close_view()
    if status < 0:
        leave(status)
    return status


def _let_go(handle: Detached, daemon: "Daemon") -> None:
    """At the first value, so that an objective that cannot work fails in plain sight."""
    deadline, first = time.monotonic() + _START_SECONDS, None
    while time.monotonic() < deadline and daemon.state in ("starting", "running"):
        if run := daemon.run:
            facts = run.facts()
            values = facts["evaluations"] - facts["failures"]
            if first is None:
                first, deadline = values, time.monotonic() + 1.0
            elif values > first:
                break
        time.sleep(0.02)
    if not daemon.closing.locked():
        daemon.lock.keep_log = True
        handle.let_go()


def _show(daemon: "Daemon") -> None:
    from lmcma_daemon.inspection.forecast import forecast

    from .view import View, can_draw

    def report() -> dict[str, Any]:
        status = daemon.heartbeat.status | {"error": None, "stop_message": None}
        return status | forecast(status)

    if can_draw(sys.stderr):
        Stderr.view = View(sys.stderr, report)


def _close_view() -> None:
    view, Stderr.view = Stderr.view, None
    if view:
        with contextlib.suppress(OSError):  # the terminal has hung up
            view.close()
