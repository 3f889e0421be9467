"""status.json: what the writer last said of itself. Its age shows a dead writer."""

import json
import os
import time

from lmcma_daemon import __version__
from lmcma_daemon.aliases import Json
from lmcma_daemon.host import this_host
from lmcma_daemon.states import ACTIVE

from . import disk
from .directory import RunDirectory
from .sealed import checksum
from .versions import FORMAT_VERSIONS

FRESH_SECONDS = 30.0


def _pid_namespace() -> int | None:
    try:
        return os.stat("/proc/self/ns/pid").st_ino
    except OSError:
        return None


def shares_pids(status: Json) -> bool:
    """Whether the status's `pid` means the same here, given that the host is the same."""
    return status.get("pid_namespace") in (None, _pid_namespace())


def is_of_this_process(status: Json) -> bool:
    return status["pid"] == os.getpid() and shares_pids(status)


def write_status(directory: RunDirectory, status: Json) -> None:
    status = status | {
        "format_version": FORMAT_VERSIONS["status"],
        "host": this_host(),
        "pid": os.getpid(),
        "pid_namespace": _pid_namespace(),
        "heartbeat": time.time(),
    }
    status["checksum"] = checksum(json.dumps(status).encode())
    disk.save(directory.status, json.dumps(status, allow_nan=False).encode(), durable=False)


def read_status(directory: RunDirectory) -> Json:
    """The last status, or {} if it is missing or spoilt: nothing depends on it alone."""
    try:
        status: Json = json.loads(directory.status.read_bytes())
        return status if status.pop("checksum") == checksum(json.dumps(status).encode()) else {}
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return {}


def stamp(directory: RunDirectory) -> str:
    """Changes with any write to the state or the journal, with a copy, and with the release."""
    stats = map(os.stat, [directory.state, *sorted(directory.journal.iterdir())])
    files = [(one.st_ino, one.st_size, one.st_mtime_ns, one.st_ctime_ns) for one in stats]
    return checksum(repr((__version__, files)).encode())


def is_fresh(status: Json) -> bool:
    return status.get("state") in ACTIVE and abs(time.time() - status["heartbeat"]) < FRESH_SECONDS
