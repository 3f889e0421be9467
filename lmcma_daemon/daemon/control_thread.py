"""The daemon's control thread, which also takes config edits, signals and the deadline."""

import logging
import time
from collections.abc import Callable

from lmcma_daemon.config import Config, load
from lmcma_daemon.config.changes import changes_between
from lmcma_daemon.control.thread import ControlThread
from lmcma_daemon.durable.heartbeat import Heartbeat
from lmcma_daemon.durable.writer import DurableRun
from lmcma_daemon.errors import LmcmaError
from lmcma_daemon.host import without_credentials
from lmcma_daemon.storage.lock import Lock

from .signals import DaemonRequests
from .start_options import StartOptions
from .watchers import Wakeup

log = logging.getLogger("lmcma_daemon")
GRACE_SECONDS = 3.0  # for an objective in this process to give way to an exit `now`


class DaemonControl(ControlThread):
    """Wakes on signals and on file events.

    Edited settings go to `reconfigure`. It calls `give_up` if the objective ignores an exit.
    """

    _requests: DaemonRequests

    def __init__(
        self,
        lock: Lock,
        requests: DaemonRequests,
        heartbeat: Heartbeat,
        options: StartOptions,
        reconfigure: Callable[[Config], None],
        give_up: Callable[[], None],
    ) -> None:
        super().__init__(lock, requests, heartbeat)
        self._options, self._reconfigure, self._give_up = options, reconfigure, give_up
        self._wakeup = Wakeup()

    def start(self) -> None:
        super().start()
        self._wakeup.watch(self._directory.control, ".request")
        if file := self._options.config_file:
            self._wakeup.watch(file.parent, file.name)

    def wake(self) -> None:
        self._wakeup.wake()

    def _wait(self) -> None:
        requests = self._requests
        requests.check_deadline()
        aborted_at, now = requests.aborted_at, time.monotonic()
        if aborted_at and now > aborted_at + GRACE_SECONDS and requests.interrupt.in_objective:
            self._give_up()
        left = requests.deadline - now if requests.exit_status is None else 1.0
        for number in self._wakeup.wait(min(max(left, 0.0), 1.0)):
            requests.on_signal(number)

    def _look(self) -> None:
        run, options = self._heartbeat.run, self._options
        if run and options.follow_project():
            run.status.source, run.status.sets = str(options.config_file), options.sets
            self._reload(run)
        super()._look()
        if run and options.watch and options.watch.changed():
            self._reload(run)

    def _reload(self, run: DurableRun) -> None:
        options, file = self._options, self._options.config_file
        assert file
        try:
            self._directory.keep_as_private_as(file)
            config = load(file, options.sets)
            options.require_same(run.info, run.status, config, read_files=False)
            with run.mutex:  # which is held until the run has begun with this start's settings
                changes = changes_between(run.config, config, live=True)
            if changes:
                self._reconfigure(config)
                texts = (f"{key} = {'its default' if v is None else v}" for key, _, v in changes)
                log.info("Reloaded %s: %s.", file, ", ".join(map(without_credentials, texts)))
            else:
                log.info("No setting has changed in %s.", options.describe())
        except LmcmaError as error:
            log.warning("Ignoring the edit of %s: %s", file, error)
