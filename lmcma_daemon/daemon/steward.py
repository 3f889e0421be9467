"""The control thread: requests, the config file and the deadline, whatever the loop is doing."""

import logging
import threading
import time
from collections.abc import Callable
from pathlib import Path

from lmcma_daemon.aliases import Json
from lmcma_daemon.config import live_table, load
from lmcma_daemon.errors import InputError, LmcmaError, LockError
from lmcma_daemon.storage import disk

from . import control
from .bell import Bell
from .loop import Daemon
from .reload import ConfigWatch
from .wishes import OUT_OF_TIME

log = logging.getLogger("lmcma_daemon")
GRACE_SECONDS = 3.0  # for an objective in this process to give way to an urgent end


class Steward:
    def __init__(
        self,
        daemon: Daemon,
        deadline: float,
        watch: ConfigWatch | None,
        on_stuck: Callable[[], None],
    ) -> None:
        self._daemon, self._deadline, self._watch, self._on_stuck = (
            daemon,
            deadline,
            watch,
            on_stuck,
        )
        self._directory, self._wishes = daemon.launch.directory, daemon.wishes
        self._waiting: list[tuple[Path, Json]] = []
        self._done = False
        self._bell = Bell()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        daemon.on_change = self._bell.ring

    def start(self) -> None:
        with disk.explained(self._directory.control):
            self._directory.control.mkdir(exist_ok=True)
        self._bell.watch(self._directory.control, ".request")
        if source := self._daemon.launch.source:
            self._bell.watch(source.parent, source.name)
        self._thread.start()

    def stop(self) -> None:
        self._done = True
        self._bell.ring()
        if self._thread.is_alive() and self._thread is not threading.current_thread():
            self._thread.join()

    def take_last(self) -> None:
        self._waiting += control.take_requests(self._directory)

    def answer_last(self) -> None:
        """Once the directory is free, so that whoever asked for a stop can start again at once."""
        state = self._daemon.state
        for path, request in self._waiting:
            ended = LockError(f"The daemon has ended ({state}). See `lmcma status`.")
            control.reply(path, {"state": state} if request.get("command") == "stop" else ended)

    def _serve(self) -> None:
        wishes = self._wishes
        while not self._done:
            left = self._deadline - time.monotonic()
            if left <= 0 and wishes.exit_status is None:
                wishes.end(OUT_OF_TIME)
            try:
                self._take_requests()
                self._waiting = [entry for entry in self._waiting if not self._settle(*entry)]
                if self._watch and self._daemon.run and self._watch.changed():
                    self._reload()
            except Exception:  # the run must stay within reach, whatever one request did
                log.exception("Dropping the requests in hand.")
                self._waiting = []
            since = wishes.urgent_since
            if since and time.monotonic() > since + GRACE_SECONDS and wishes.interrupt.in_objective:
                self._on_stuck()
            for number in self._bell.wait(left if 0 < left < 1 else 1.0):
                wishes.signalled(number)

    def _take_requests(self) -> None:
        wishes = self._wishes
        for path, request in control.take_requests(self._directory):
            command, now = request.get("command"), bool(request.get("now"))
            if request.get("daemon") != self._daemon.token:
                control.reply(path, {"stale": True})
                continue
            if command == "stop":
                wishes.end(0, now)
            elif command == "pause":
                wishes.pause = True
                wishes.interrupt_loop(now)
            elif command == "resume":
                wishes.pause = False
                wishes.interrupt.wake()
            self._daemon.heartbeat.beat()
            self._waiting.append((path, request))

    def _settle(self, path: Path, request: Json) -> bool:
        """Reply, if the thing is done or can be done now."""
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
            if self._wishes.pause != (command == "pause"):
                raise LockError(f"A later command has undone this {command}.")
            state = daemon.heartbeat.status.get("state")
            done = state == "paused" if command == "pause" else state in ("starting", "running")
            return {"state": state} if done else None
        if command == "snapshot":
            if not daemon.run and daemon.state == "paused":
                raise InputError("The run is made after its first evaluation. Resume it first.")
            if not daemon.run:
                return None
            path = daemon.run.snapshot(request.get("name"))
            if daemon.state == "paused":
                daemon.give_back()
            log.info("Wrote %s.", path)
            return {"name": path.name}
        if command != "stop":
            raise InputError(f"This daemon does not know `{command}`. Restart it, to upgrade it.")
        return None

    def _reload(self) -> None:
        daemon, launch = self._daemon, self._daemon.launch
        assert daemon.run and launch.source
        try:
            config = load(launch.source, launch.sets)
            launch.require_same(daemon.run.identity, daemon.run.notes, config, read_files=False)
            before, after = live_table(daemon.plan.config), live_table(config)
            if before != after:
                daemon.adopt(daemon.plan_with(config))
                log.info("Reloaded %s: %s.", launch.source, ", ".join(_differences(before, after)))
            else:
                log.info("No setting has changed in %s.", launch.describe())
        except LmcmaError as error:
            log.warning("Ignoring the edit of %s: %s", launch.source, error)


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
