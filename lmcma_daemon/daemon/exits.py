"""Ends the daemon's process, whatever the objective has left running in it."""

import atexit
import contextlib
import ctypes
import gc
import io
import logging
import os
import signal
import threading
import time
from typing import NoReturn

log = logging.getLogger("lmcma_daemon")

_THREAD_SECONDS = 2.0  # for the objective's threads to end by themselves
_EXIT_SECONDS = 10.0  # for its exit handlers, which may wait for a child process


def exit_now(status: int) -> NoReturn:
    """End the process at once, from any thread. A negative status is a signal to end by."""
    if status < 0:
        # Python resets a handler only from the main thread.
        ctypes.CDLL(None).signal(-status, ctypes.c_void_p(int(signal.SIG_DFL)))
        os.kill(os.getpid(), -status)
    os._exit(status if status >= 0 else 128 - status)  # process 1 of a container ignores signals


def _flush_files() -> None:
    """Write out what the objective's open files hold, as an ordinary exit would."""
    for file in gc.get_objects():
        if issubclass(type(file), io.IOBase):
            with contextlib.suppress(Exception):
                file.flush()
    ctypes.CDLL(None).fflush(None)


def limit_exit(status: int) -> None:
    """See to it that Python's own exit, which waits for every thread, does not last."""
    exiting = threading.Event()

    def pass_threads() -> None:
        exiting.wait()
        time.sleep(_THREAD_SECONDS)
        main = threading.main_thread()
        if any(not thread.daemon and thread is not main for thread in threading.enumerate()):
            log.warning("Exiting without waiting for the objective's threads.")
            atexit._run_exitfuncs()
            _flush_files()
            exit_now(status)

    def give_up() -> None:
        exiting.wait()
        time.sleep(_EXIT_SECONDS)
        exit_now(status)

    threading._register_atexit(exiting.set)  # type: ignore[attr-defined]  # before those waits
    for job in (pass_threads, give_up):
        with contextlib.suppress(RuntimeError):  # the host has no more threads to give
            threading.Thread(target=job, daemon=True).start()
