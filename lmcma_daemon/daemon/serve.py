"""The daemon's process: take the lock, check the settings, and run a `Daemon` if there is work."""

import contextlib
import logging
import math
import time
from dataclasses import replace

from lmcma_daemon.durable import derived_files
from lmcma_daemon.durable.reader import SavedRun, Source, load
from lmcma_daemon.durable.recovery import recover
from lmcma_daemon.errors import LmcmaError, LockError
from lmcma_daemon.inspection.text import result_line
from lmcma_daemon.memory import Plan
from lmcma_daemon.objective.interrupt import Abandoned
from lmcma_daemon.run.recheck import Recheck
from lmcma_daemon.storage.lock import Lock

from .daemon import Daemon, Terminal, evaluator_for
from .logs import open_log
from .signals import DaemonRequests
from .start_options import StartOptions

log = logging.getLogger("lmcma_daemon")


def serve(options: StartOptions, terminal: Terminal) -> int:
    """Run until the run is finished or the daemon is told to end.

    Return the exit status; a negative one is a signal to end by.
    """
    seconds = math.inf if options.seconds is None else options.seconds
    requests = DaemonRequests(deadline=time.monotonic() + seconds)
    requests.install_handlers()
    with contextlib.suppress(Abandoned):
        with requests.abortable():
            lock = _take_lock(options, requests, terminal)
        with lock:
            _serve_locked(options, lock, requests, terminal)
    return requests.exit_status or 0


def _take_lock(options: StartOptions, requests: DaemonRequests, terminal: Terminal) -> Lock:
    if options.config_file:
        options.load()  # a misspelt key should not wait for the lock
    waited = False
    while True:
        try:
            return Lock(options.directory)
        except LockError:
            if not options.wait_for_lock:
                raise
        if not waited:
            log.info("Waiting for the writer of %s to end.", options.directory.path)
            terminal.on_wait()
        waited = True
        requests.check_deadline()
        if requests.exit_status is not None:
            raise Abandoned
        requests.interrupt.wait(0.2)


def _serve_locked(
    options: StartOptions, lock: Lock, requests: DaemonRequests, terminal: Terminal
) -> None:
    try:
        with requests.abortable():
            startup = options.prepare()
            options.directory.keep_as_private_as(options.config_file)
        if startup.finished:
            return _repeat_result(lock, startup.plan, requests)
    except LmcmaError as error:
        if options.wait_for_lock and options.directory.holds_run():  # the terminal may be gone
            options.directory.keep_as_private_as(options.config_file)
            open_log(options.directory)
            log.error("%s", error, extra={"shown_later": True})
        raise
    open_log(options.directory)
    Daemon(options, lock, startup, requests, terminal).serve()


def _repeat_result(lock: Lock, plan: Plan, requests: DaemonRequests) -> None:
    """Give the result of a finished run again, if its objective still does."""
    directory = lock.directory
    with requests.abortable():
        saved, run = load(Source.at(directory.path))
        derived_files.write_points(directory, run)
        derived_files.write_history(directory, run.history_rows(), run.history.columns)
    run.configure(plan.config)
    checks, config = run.ledger.vitals.checks, plan.config
    differed = checks.differs
    if config.objective.local_workers:
        config = replace(config, objective=replace(config.objective, workers=1))
    try:
        with evaluator_for(replace(plan, config=config), requests.interrupt) as evaluator:
            recheck = Recheck(run, evaluator, directory)
            while recheck.is_due:
                if requests.interrupt.level:
                    raise Abandoned
                recheck.step()
    finally:
        if checks.differs != differed:  # the only reason to open it for writing
            writer = recover(lock)
            writer.ledger.vitals.checks = checks
            writer.close(keep_state=True)
            saved = SavedRun.of(saved.source)
    log.info("%s", result_line(saved.report() | {"directory": str(directory.path)}))
