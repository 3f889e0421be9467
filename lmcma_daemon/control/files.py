"""Requests and replies: small JSON files, renamed into control/. No socket, so any host will do.

A request names the writer that it is meant for, so one left over from a crash does nothing.
"""

import contextlib
import json
import os
import time
from collections.abc import Iterator
from enum import StrEnum
from pathlib import Path

from lmcma_daemon import errors
from lmcma_daemon.aliases import Json
from lmcma_daemon.errors import LmcmaError, LockError
from lmcma_daemon.quoting import shell_line
from lmcma_daemon.states import RunState
from lmcma_daemon.storage import disk
from lmcma_daemon.storage.directory import RunDirectory
from lmcma_daemon.storage.lock import is_held, name_of_writer
from lmcma_daemon.storage.status_file import is_fresh, read_status
from lmcma_daemon.storage.versions import FORMAT_VERSIONS

_LARGEST = 1 << 16
_MESSAGE_LIMIT = _LARGEST // 16  # JSON spells a character in up to 12 bytes
_KEEP_SECONDS = 3600.0


class Writer(StrEnum):
    """What holds a run. It begins the token in its status, by which a request names it."""

    DAEMON = "daemon"
    MINIMIZE = "minimize"
    ASK_TELL = "LMCMA"

    def new_token(self) -> str:
        return f"{self}-{os.urandom(8).hex()}"

    @property
    def noun(self) -> str:
        return "daemon" if self == Writer.DAEMON else "program"


def writer_of(status: Json) -> Writer:
    token = status.get("daemon", "")
    return next((one for one in Writer if token.startswith(one)), Writer.DAEMON)


def _send(path: Path, content: Json) -> None:
    text = json.dumps({"format_version": FORMAT_VERSIONS["control"]} | content)
    disk.save(path, text.encode(), durable=False)


def _take(path: Path) -> Json | None:
    try:
        with path.open("rb") as file:
            text = file.read(_LARGEST)
        path.unlink()
        content = json.loads(text)
    except OSError:
        return None
    except (ValueError, RecursionError):
        return {}
    return content if isinstance(content, dict) else {}


def take_requests(directory: RunDirectory) -> Iterator[tuple[str, Json]]:
    """Each request, oldest first, after its name. One that makes no sense is empty."""
    for path in sorted(directory.control.glob("*")):
        if path.suffix == ".request":
            if (request := _take(path)) is not None:
                yield path.stem, request
        else:
            with contextlib.suppress(OSError):
                if time.time() - path.stat().st_mtime > _KEEP_SECONDS:
                    path.unlink()


def reply(directory: RunDirectory, name: str, answer: Json | LmcmaError) -> bool:
    """Return whether the reply could be written."""
    if isinstance(answer, LmcmaError):
        answer = {"error": type(answer).__name__, "message": str(answer)[:_MESSAGE_LIMIT]}
    try:
        _send(directory.control / f"{name}.reply", answer)
    except LmcmaError:
        return False
    return True


def send_command(directory: RunDirectory, timeout: float, command: str, **details: object) -> Json:
    """Send a command to the run's writer, and return its reply once it has been carried out."""
    deadline, refused_by = time.monotonic() + timeout, None
    while is_held(directory):
        status = read_status(directory)
        if is_fresh(status) and status.get("daemon") != refused_by:
            request = {"daemon": status["daemon"], "command": command} | details
            answer = _exchange(directory, request, deadline, status)
            if "error" in answer:
                raise getattr(errors, answer["error"], LmcmaError)(answer["message"])
            if "stale" not in answer:
                return answer
            refused_by = status["daemon"]
        if time.monotonic() > deadline:
            see = shell_line("lmcma", "status", directory.path)
            raise LockError(f"No daemon answers in {directory.path}. See `{see}`.")
        time.sleep(0.02)
    if writer_of(read_status(directory)) != Writer.DAEMON:
        raise LockError(f"No program is running in {directory.path}. Run it again to go on.")
    resume = shell_line("lmcma", "resume", directory.path)
    raise LockError(f"No daemon is running in {directory.path}. `{resume}` starts one.")


def _exchange(directory: RunDirectory, request: Json, deadline: float, status: Json) -> Json:
    path = directory.control / f"{time.time_ns()}-{os.urandom(4).hex()}.request"
    with contextlib.suppress(LmcmaError):
        disk.make_subfolder(directory.control)
    _send(path, request)
    pause, last_seen = 0.002, time.monotonic()
    try:
        # The listing makes a network file system look again.
        while not (answer := next(map(_take, directory.control.glob(f"{path.stem}.reply")), None)):
            now = time.monotonic()
            if is_held(directory):
                last_seen = now
            elif now > last_seen + 2:  # a stopping writer lets go first, and then replies
                # One that had made no run yet took control/ with it.
                stopped = request["command"] == "stop" and not directory.control.exists()
                return {"state": RunState.STOPPED} if stopped else {"stale": True}
            if now > deadline:
                raise _too_late(directory, request["command"], status, taken=not path.exists())
            time.sleep(pause := min(1.5 * pause, 0.1))
    finally:
        path.unlink(missing_ok=True)
    return answer


def _too_late(directory: RunDirectory, command: str, status: Json, taken: bool) -> LockError:
    writer = writer_of(status)
    if taken and (writer, command) == (Writer.ASK_TELL, "stop"):
        return LockError(
            f"The program ({name_of_writer(directory, status)}) has not closed its search "
            "in time, and still holds the run. Its `stop_reason` stays set. If it never reads "
            "that, or never calls `close`, end the program: every value that it has told is safe."
        )
    fate = "it is still at it" if taken else "it has been withdrawn"
    return LockError(
        f"The {writer.noun} did not finish `{command}` in time; {fate}. "
        "See `lmcma status`, or give a longer --timeout."
    )
