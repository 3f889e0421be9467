"""A pause, as the thread that drives a run goes through it."""

import contextlib
import ctypes
import logging
from collections.abc import Callable

from lmcma_daemon.backends.evaluator import Evaluator
from lmcma_daemon.durable.heartbeat import Heartbeat
from lmcma_daemon.durable.writer import DurableRun
from lmcma_daemon.states import RunState

from .requests import LoopRequests

log = logging.getLogger("lmcma_daemon")


def pause_if_asked(
    requests: LoopRequests, evaluator: Evaluator, heartbeat: Heartbeat, announce: Callable[[], None]
) -> None:
    """Clear the interrupt. For a pause, end the workers, commit, give memory back, and wait.

    The wait ends with a resume or an exit. `announce` follows each change of the heartbeat's state.
    """
    requests.interrupt.clear()
    if not requests.pause or requests.exit_status is not None:
        return
    run, before = heartbeat.run, heartbeat.state
    evaluator.close()
    if run:
        with run.mutex:
            run.stop_clock()
            run.commit(with_v=True)
    release_memory(run)
    log.info("Paused.")
    heartbeat.state = RunState.PAUSED
    announce()
    while requests.pause and requests.exit_status is None:
        requests.interrupt.wait(1.0)
        requests.interrupt.clear()
    if requests.exit_status is None:
        log.info("Resumed.")
        # A snapshot releases memory while the run is paused, and must have done so by now.
        with run.mutex if run else contextlib.nullcontext():
            heartbeat.state = before
            if run:
                run.start_clock()
        announce()


def release_memory(run: DurableRun | None) -> None:
    if run:
        run.release_memory()
    with contextlib.suppress(AttributeError):  # glibc alone has it
        ctypes.CDLL(None).malloc_trim(0)
