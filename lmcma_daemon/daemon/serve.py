"""A daemon's whole life, from its settings to its exit status."""

import contextlib
import logging
import math
import time
from collections.abc import Callable

from lmcma_daemon.config import Config, Inputs
from lmcma_daemon.durable import copies
from lmcma_daemon.durable.reading import Reading, Source, load
from lmcma_daemon.durable.starting import plan_for
from lmcma_daemon.durable.tally import MESSAGES, stop_reason
from lmcma_daemon.errors import LmcmaError, LockError
from lmcma_daemon.inspection.text import result_line
from lmcma_daemon.memory import Plan
from lmcma_daemon.objectives import Abandoned
from lmcma_daemon.storage.lock import Lock

from .launch import Launch
from .logs import open_log
from .loop import Daemon
from .reload import ConfigWatch
from .steward import Steward
from .wishes import OUT_OF_TIME, Wishes, leave

log = logging.getLogger("lmcma_daemon")
Hook = Callable[[], None]


def serve(
    launch: Launch, on_start: Callable[[Daemon], None], on_wait: Hook, on_giving_up: Hook
) -> int:
    """Returns the exit status; a negative one is a signal to end by.

    `on_wait` is called before a wait for the lock, `on_giving_up` before the process is ended
    under an objective that does not return.
    """
    wishes = Wishes()
    wishes.listen()
    deadline = time.monotonic() + (math.inf if launch.seconds is None else launch.seconds)
    with contextlib.suppress(Abandoned):
        with wishes.abortable():
            lock = _take_lock(launch, wishes, deadline, on_wait)
        with lock:
            _serve_locked(launch, lock, wishes, deadline, on_start, on_giving_up)
    return wishes.exit_status or 0


def _take_lock(launch: Launch, wishes: Wishes, deadline: float, on_wait: Hook) -> Lock:
    if launch.source:
        launch.load()  # a misspelt key should not wait for the lock
    waited = False
    while True:
        try:
            return Lock(launch.directory)
        except LockError:
            if not launch.wait_for_lock:
                raise
        if not waited:
            log.info("Waiting for the writer of %s to end.", launch.directory.path)
            on_wait()
        waited = True
        if time.monotonic() > deadline:
            wishes.end(OUT_OF_TIME)
        if wishes.exit_status is not None:
            raise Abandoned
        wishes.interrupt.wait(0.2)


def _prepare(launch: Launch, inputs: list[Inputs]) -> Plan | None:
    """Check all that can be checked without the objective. None if the run has finished."""
    directory = launch.directory
    if launch.source and not directory.holds_run():
        plan, given = launch.plan_new()
        inputs.append(given)
        return plan
    source = Source.at(directory.path)
    reading = Reading.of(source)
    config = launch.settings_for(reading)
    if not _is_finished(reading, config):
        return plan_for(reading, config)
    _, course = load(source)
    copies.write_npy(directory.best, course.search.best_x)
    copies.write_history(directory, course.history())
    log.info("%s", result_line(reading.tally.facts(reading.identity, reading.notes)))
    return None


def _is_finished(reading: Reading, config: Config) -> bool:
    notes, sign = reading.notes, -1.0 if reading.identity.maximize else 1.0
    reason = stop_reason(config.stop, reading.tally, sign, notes.seconds)
    return notes.closed and reason in MESSAGES and reason == notes.stop_reason


def _serve_locked(
    launch: Launch,
    lock: Lock,
    wishes: Wishes,
    deadline: float,
    on_start: Callable[[Daemon], None],
    on_giving_up: Hook,
) -> None:
    inputs: list[Inputs] = []
    # Before the file is read, so that no edit falls between the two.
    watch = ConfigWatch(launch.source) if launch.source else None
    try:
        with wishes.abortable():
            plan = _prepare(launch, inputs)
    except LmcmaError as error:
        if launch.wait_for_lock and launch.directory.holds_run():  # the terminal may be gone
            open_log(launch.directory)
            log.error("%s", error, extra={"shown_later": True})
        raise
    if not plan:
        return
    watch = watch or (ConfigWatch(launch.source) if launch.source else None)
    daemon = Daemon(launch, lock, plan, wishes)

    def finish(error: BaseException | None = None, stuck: bool = False) -> None:
        steward.stop()
        try:
            daemon.close(error, stuck)
            if daemon.run and not error:
                log.info("%s", result_line(daemon.run.facts()))
                if daemon.state == "finished" and wishes.exit_status == OUT_OF_TIME:
                    wishes.exit_status = 0
        finally:
            steward.take_last()
            lock.release()
            steward.answer_last()

    def give_up_on_objective() -> None:
        if daemon.closing.acquire(blocking=False):
            try:
                finish(stuck=True)
                on_giving_up()
            finally:
                leave(wishes.exit_status or 0)

    steward = Steward(daemon, deadline, watch, give_up_on_objective)
    open_log(launch.directory)
    failure = None
    try:
        steward.start()
        daemon.heartbeat.start()
        on_start(daemon)
        daemon.start(inputs)
        daemon.work()
    except Abandoned:
        pass
    except BaseException as error:
        failure = error
        known = isinstance(error, LmcmaError)
        log.error("%s", error, exc_info=not known, extra={"shown_later": True})
        raise
    finally:
        daemon.closing.acquire()
        finish(failure)
