"""The thread that takes commands, whatever the run's loop does."""

import contextlib
import ctypes
import logging
import threading
from collections.abc import Callable

from lmcma_daemon.aliases import Json
from lmcma_daemon.durable.heartbeat import Heartbeat
from lmcma_daemon.durable.writer import DurableRun
from lmcma_daemon.errors import InputError, LmcmaError, LockError, ResourceError, error_text
from lmcma_daemon.os_errors import as_ours
from lmcma_daemon.states import WORKING, RunState
from lmcma_daemon.storage import disk
from lmcma_daemon.storage.lock import Lock
from lmcma_daemon.storage.versions import is_newer

from . import files
from .requests import Requests

log = logging.getLogger("lmcma_daemon")
POLL_SECONDS = 0.2


def release_memory(run: DurableRun | None) -> None:
    if run:
        run.release_memory()
    with contextlib.suppress(AttributeError):  # glibc alone has it
        ctypes.CDLL(None).malloc_trim(0)


class ControlThread:
    """Passes pause, resume and stop on to `Requests`, and replies once they have taken effect.

    Snapshots it takes itself, since an evaluation may take hours. It polls, and so leaves the
    process's signals alone and holds no descriptor.
    """

    def __init__(self, lock: Lock, requests: Requests, heartbeat: Heartbeat) -> None:
        self._lock, self._requests, self._heartbeat = lock, requests, heartbeat
        self._directory, self._noun = lock.directory, requests.writer.noun
        self._unanswered: list[tuple[str, Json]] = []  # each request, after its name
        self._replies: list[tuple[str, Json | LmcmaError]] = []  # that a full disk has held up
        self._done = False
        self._woken = threading.Event()
        self.thread = threading.Thread(target=self._loop, daemon=True)

    def start(self) -> None:
        disk.make_subfolder(self._directory.control)
        self.thread.start()

    def stop(self) -> None:
        self._done = True
        self.wake()
        if self.thread.is_alive() and self.thread is not threading.current_thread():
            self.thread.join()

    def release_directory(self, error: BaseException | None = None) -> None:
        """Release the lock, and only then answer the rest, so that a start can follow a `stop`."""
        with contextlib.suppress(LmcmaError, OSError):
            self._unanswered += files.take_requests(self._directory)
        self._lock.release(error)
        state = self._heartbeat.state
        ended = LockError(f"The {self._noun} has left the run ({state}). See `lmcma status`.")
        for name, request in self._unanswered:
            is_stop = request.get("command") == "stop"
            self._replies.append((name, {"state": state} if is_stop else ended))
        self._send_replies()

    def _loop(self) -> None:
        while not self._done:
            try:
                self._lock.check()
                self._look()
            except LockError:  # the directory is no longer this writer's
                self._requests.request_exit(LockError.exit_status, now=True)
            except (ResourceError, OSError):  # a failing disk ends the run at its next write
                pass
            except Exception:  # the run must stay within reach
                log.exception("The control thread met an error, and goes on.")
            self._wait()

    # The three methods that the daemon overrides

    def wake(self) -> None:
        self._woken.set()

    def _wait(self) -> None:
        self._woken.wait(POLL_SECONDS)
        self._woken.clear()

    def _look(self) -> None:
        self._send_replies()
        for name, request in files.take_requests(self._directory):
            if not self._try(self._accept, name, request):
                self._unanswered.append((name, request))
        self._unanswered = [one for one in self._unanswered if not self._try(self._answer, *one)]

    # One request

    def _try(self, step: Callable[[Json], Json | None], name: str, request: Json) -> bool:
        """Reply with what the step returns or raises, if anything. Return whether it did."""
        try:
            answer: Json | LmcmaError | None = step(request)
        except Exception as error:
            if not (answer := as_ours(error)):
                log.exception("A request has failed.")
                answer = LmcmaError(f"The {self._noun} failed at this: {error_text(error)}")
        if answer is not None:
            self._replies.append((name, answer))
            self._send_replies()
        return answer is not None

    def _send_replies(self) -> None:
        self._replies = [one for one in self._replies if not files.reply(self._directory, *one)]

    def _accept(self, request: Json) -> Json | None:
        command, now = request.get("command"), bool(request.get("now"))
        if not command:
            raise InputError(
                f"The {self._noun} cannot read this request. Is an argument very long?"
            )
        if request.get("daemon") != self._requests.token:
            return {"stale": True}
        if is_newer("control", request):
            raise self._too_old(command)
        if command == "stop":
            self._requests.request_exit(0, now)
        elif command == "pause":
            self._requests.request_pause(now)
        elif command == "resume":
            self._requests.request_resume()
        self._heartbeat.beat()
        return None

    def _answer(self, request: Json) -> Json | None:
        """The reply, if the request is done or can be done now."""
        command = request.get("command")
        if command in ("pause", "resume"):
            if self._requests.pause != (command == "pause"):
                raise LockError(f"A later command has undone this {command}.")
            state = self._heartbeat.last_status.get("state")
            done = state == RunState.PAUSED if command == "pause" else state in WORKING
            return {"state": state} if done else None
        if command == "snapshot":
            return self._snapshot(request.get("name"))
        if command != "stop":  # which is answered last of all
            raise self._too_old(command)
        return None

    def _snapshot(self, name: str | None) -> Json | None:
        heartbeat = self._heartbeat
        if not (run := heartbeat.run):
            if heartbeat.state == RunState.PAUSED:
                raise InputError("The run is made after its first evaluation. Resume it first.")
            return None
        with run.mutex:
            path = run.snapshot(name)
            if heartbeat.state == RunState.PAUSED:
                release_memory(run)
            log.info("Wrote %s.", path)
        return {"name": path.name}

    def _too_old(self, command: object) -> InputError:
        return InputError(
            f"This {self._noun} does not know this `{command}`. Restart it, to upgrade it."
        )
