"""The thread that takes commands, config edits and the deadline, whatever the main loop does."""

import logging
import threading
import time
from pathlib import Path
from typing import TYPE_CHECKING

from lmcma_daemon.aliases import Json
from lmcma_daemon.config import live_table, load
from lmcma_daemon.errors import InputError, LmcmaError, LockError
from lmcma_daemon.states import WORKING, RunState
from lmcma_daemon.storage import disk
from lmcma_daemon.storage.versions import is_newer

from . import control
from .watchers import Wakeup

if TYPE_CHECKING:
    from .daemon import Daemon

log = logging.getLogger("lmcma_daemon")
GRACE_SECONDS = 3.0  # for an objective in this process to give way to an exit `now`


class ControlThread:
    """Passes pause, resume and stop on to `Requests`, and replies once they have taken effect.

    Snapshots and config edits it carries out itself, since an evaluation may take hours.
    """

    def __init__(self, daemon: "Daemon") -> None:
        self._daemon, self._requests = daemon, daemon.requests
        self._directory = daemon.options.directory
        self._unanswered: list[tuple[Path, Json]] = []  # each request, after the path for its reply
        self._done = False
        self._wakeup = Wakeup()
        self._thread = threading.Thread(target=self._loop, daemon=True)

    def start(self) -> None:
        with disk.explained(self._directory.control):
            self._directory.control.mkdir(exist_ok=True)
        self._wakeup.watch(self._directory.control, ".request")
        if file := self._daemon.options.config_file:
            self._wakeup.watch(file.parent, file.name)
        self._thread.start()

    def wake(self) -> None:
        self._wakeup.wake()

    def stop(self) -> None:
        self._done = True
        self.wake()
        if self._thread.is_alive() and self._thread is not threading.current_thread():
            self._thread.join()

    def take_last_requests(self) -> None:
        """Take what has come since `stop`, while the directory is still this daemon's."""
        self._unanswered += control.take_requests(self._directory)

    def answer_last_requests(self) -> None:
        """Reply once the directory is free, so that a `stop` can be followed by a start."""
        state = self._daemon.heartbeat.state
        for path, request in self._unanswered:
            ended = LockError(f"The daemon has ended ({state}). See `lmcma status`.")
            control.reply(path, {"state": state} if request.get("command") == "stop" else ended)

    def _loop(self) -> None:
        daemon, requests, config_watch = self._daemon, self._requests, self._daemon.options.watch
        while not self._done:
            requests.check_deadline()
            try:
                self._take_requests()
                self._unanswered = [one for one in self._unanswered if not self._try_reply(*one)]
                if config_watch and daemon.run and config_watch.changed():
                    self._reload()
            except Exception:  # the run must stay within reach, whatever one request did
                log.exception("Dropping the requests in hand.")
                self._unanswered = []
            aborted_at, now = requests.aborted_at, time.monotonic()
            if aborted_at and now > aborted_at + GRACE_SECONDS and requests.interrupt.in_objective:
                daemon.give_up_on_objective()
            left = requests.deadline - now if requests.exit_status is None else 1.0
            for number in self._wakeup.wait(min(max(left, 0.0), 1.0)):
                requests.on_signal(number)

    def _take_requests(self) -> None:
        for path, request in control.take_requests(self._directory):
            command, now = request.get("command"), bool(request.get("now"))
            if request.get("daemon") != self._daemon.token:
                control.reply(path, {"stale": True})
                continue
            if is_newer("control", request):
                control.reply(path, _too_old(command))
                continue
            if command == "stop":
                self._requests.request_exit(0, now)
            elif command == "pause":
                self._requests.request_pause(now)
            elif command == "resume":
                self._requests.request_resume()
            self._daemon.heartbeat.beat()
            self._unanswered.append((path, request))

    def _try_reply(self, path: Path, request: Json) -> bool:
        """Reply if the request is done, can be done now, or has failed. Return whether it was."""
        try:
            answer: Json | LmcmaError | None = self._answer(request)
        except LmcmaError as error:
            answer = error
        if answer is not None:
            control.reply(path, answer)
        return answer is not None

    def _answer(self, request: Json) -> Json | None:
        daemon, command = self._daemon, request.get("command")
        if command in ("pause", "resume"):
            if self._requests.pause != (command == "pause"):
                raise LockError(f"A later command has undone this {command}.")
            state = daemon.heartbeat.last_status.get("state")
            done = state == RunState.PAUSED if command == "pause" else state in WORKING
            return {"state": state} if done else None
        if command == "snapshot":
            if not daemon.run and daemon.heartbeat.state == RunState.PAUSED:
                raise InputError("The run is made after its first evaluation. Resume it first.")
            return {"name": daemon.snapshot(request.get("name")).name} if daemon.run else None
        if command != "stop":  # which is answered last of all
            raise _too_old(command)
        return None

    def _reload(self) -> None:
        daemon, options = self._daemon, self._daemon.options
        assert daemon.run and options.config_file
        try:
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


def _too_old(command: object) -> InputError:
    return InputError(f"This daemon does not know this `{command}`. Restart it, to upgrade it.")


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
    return [f"{key} = {new.get(key, 'its default')}" for key in changed]
