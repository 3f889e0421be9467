"""The thread that takes commands, config edits and the deadline, whatever the main loop does."""

import contextlib
import logging
import threading
import time
from collections.abc import Callable
from typing import TYPE_CHECKING

from lmcma_daemon.aliases import Json
from lmcma_daemon.config import live_table, load
from lmcma_daemon.errors import InputError, LmcmaError, LockError, ResourceError, error_text
from lmcma_daemon.os_errors import as_ours, explained
from lmcma_daemon.states import WORKING, RunState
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
        self._unanswered: list[tuple[str, Json]] = []  # each request, after its name
        self._replies: list[tuple[str, Json | LmcmaError]] = []  # that a full disk has held up
        self._done = False
        self._wakeup = Wakeup()
        self._thread = threading.Thread(target=self._loop, daemon=True)

    def start(self) -> None:
        with explained(self._directory.control):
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
        with contextlib.suppress(LmcmaError, OSError):
            self._unanswered += control.take_requests(self._directory)

    def answer_last_requests(self) -> None:
        """Reply once the directory is free, so that a `stop` can be followed by a start."""
        state = self._daemon.heartbeat.state
        ended = LockError(f"The daemon has ended ({state}). See `lmcma status`.")
        for name, request in self._unanswered:
            is_stop = request.get("command") == "stop"
            self._replies.append((name, {"state": state} if is_stop else ended))
        self._send_replies()

    def _loop(self) -> None:
        daemon, requests, options = self._daemon, self._requests, self._daemon.options
        while not self._done:
            requests.check_deadline()
            try:
                daemon.lock.check()
                if daemon.run and options.follow_project():
                    daemon.run.status.source = str(options.config_file)
                    daemon.run.status.sets = options.sets
                    self._reload()
                self._serve_requests()
                if options.watch and daemon.run and options.watch.changed():
                    self._reload()
                if daemon.run:
                    daemon.check_code()
            except LockError:  # the directory is no longer this daemon's
                requests.request_exit(LockError.exit_status, now=True)
            except (ResourceError, OSError):  # a failing disk ends the run at its next write
                pass
            except Exception:  # the run must stay within reach
                log.exception("The control thread met an error, and goes on.")
            aborted_at, now = requests.aborted_at, time.monotonic()
            if aborted_at and now > aborted_at + GRACE_SECONDS and requests.interrupt.in_objective:
                daemon.give_up_on_objective()
            left = requests.deadline - now if requests.exit_status is None else 1.0
            for number in self._wakeup.wait(min(max(left, 0.0), 1.0)):
                requests.on_signal(number)

    def _serve_requests(self) -> None:
        self._send_replies()
        for name, request in control.take_requests(self._directory):
            if not self._try(self._accept, name, request):
                self._unanswered.append((name, request))
        self._unanswered = [one for one in self._unanswered if not self._try(self._answer, *one)]

    def _try(self, step: Callable[[Json], Json | None], name: str, request: Json) -> bool:
        """Reply with what the step returns or raises, if anything. Return whether it did."""
        try:
            answer: Json | LmcmaError | None = step(request)
        except Exception as error:
            if not (answer := as_ours(error)):
                log.exception("A request has failed.")
                answer = LmcmaError(f"The daemon failed at this: {error_text(error)}")
        if answer is not None:
            self._replies.append((name, answer))
            self._send_replies()
        return answer is not None

    def _send_replies(self) -> None:
        self._replies = [one for one in self._replies if not control.reply(self._directory, *one)]

    def _accept(self, request: Json) -> Json | None:
        command, now = request.get("command"), bool(request.get("now"))
        if not command:
            raise InputError("The daemon cannot read this request. Is an argument very long?")
        if request.get("daemon") != self._daemon.token:
            return {"stale": True}
        if is_newer("control", request):
            raise _too_old(command)
        if command == "stop":
            self._requests.request_exit(0, now)
        elif command == "pause":
            self._requests.request_pause(now)
        elif command == "resume":
            self._requests.request_resume()
        self._daemon.heartbeat.beat()
        return None

    def _answer(self, request: Json) -> Json | None:
        """The reply, if the request is done or can be done now."""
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
