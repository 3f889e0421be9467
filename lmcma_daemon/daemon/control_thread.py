"""The daemon's control thread, which also takes config edits, signals and the deadline."""

import logging
import time
from typing import TYPE_CHECKING

from lmcma_daemon.aliases import Json
from lmcma_daemon.config import live_table, load
from lmcma_daemon.control.thread import ControlThread
from lmcma_daemon.errors import LmcmaError
from lmcma_daemon.host import without_credentials

from .watchers import Wakeup

if TYPE_CHECKING:
    from .daemon import Daemon

log = logging.getLogger("lmcma_daemon")
GRACE_SECONDS = 3.0  # for an objective in this process to give way to an exit `now`


class DaemonControl(ControlThread):
    """Wakes on signals and on file events. Config edits it carries out itself, like snapshots."""

    def __init__(self, daemon: "Daemon") -> None:
        super().__init__(daemon.lock, daemon.requests, daemon.heartbeat)
        self._daemon, self._wakeup = daemon, Wakeup()

    def start(self) -> None:
        super().start()
        self._wakeup.watch(self._directory.control, ".request")
        if file := self._daemon.options.config_file:
            self._wakeup.watch(file.parent, file.name)

    def _wake(self) -> None:
        self._wakeup.wake()

    def _wait(self) -> None:
        requests = self._daemon.requests
        requests.check_deadline()
        aborted_at, now = requests.aborted_at, time.monotonic()
        if aborted_at and now > aborted_at + GRACE_SECONDS and requests.interrupt.in_objective:
            self._daemon.give_up_on_objective()
        left = requests.deadline - now if requests.exit_status is None else 1.0
        for number in self._wakeup.wait(min(max(left, 0.0), 1.0)):
            requests.on_signal(number)

    def _look(self) -> None:
        daemon, options = self._daemon, self._daemon.options
        if daemon.run and options.follow_project():
            daemon.run.status.source = str(options.config_file)
            daemon.run.status.sets = options.sets
            self._reload()
        super()._look()
        if options.watch and daemon.run and options.watch.changed():
            self._reload()

    def _reload(self) -> None:
        daemon, options = self._daemon, self._daemon.options
        assert daemon.run and options.config_file
        try:
            self._directory.keep_as_private_as(options.config_file)
            config = load(options.config_file, options.sets)
            options.require_same(daemon.run.info, daemon.run.status, config, read_files=False)
            before, after = live_table(daemon.plan.config), live_table(config)
            if before != after:
                daemon.reconfigure(config)
                log.info(
                    "Reloaded %s: %s.", options.config_file, ", ".join(_differences(before, after))
                )
            else:
                log.info("No setting has changed in %s.", options.describe())
        except LmcmaError as error:
            log.warning("Ignoring the edit of %s: %s", options.config_file, error)


def _differences(before: Json, after: Json) -> list[str]:
    old, new = (
        {
            f"{section}.{key}": value
            for section, keys in table.items()
            for key, value in keys.items()
        }
        for table in (before, after)
    )
    changed = sorted(key for key in old | new if old.get(key) != new.get(key))
    return [without_credentials(f"{key} = {new.get(key, 'its default')}") for key in changed]
