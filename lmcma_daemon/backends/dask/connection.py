"""The connection to a Dask scheduler, and the reason when there is none.

In the daemon, only this file uses what lies below the public `Client`.
"""

import asyncio
import contextlib
import json
import logging
import math
import os
import re
import threading
from collections.abc import Awaitable
from pathlib import Path
from typing import Any, TypeVar

import dask.config
from dask.utils import parse_timedelta
from distributed import Client, Security
from distributed.comm.addressing import parse_address
from distributed.comm.core import connect
from distributed.comm.registry import get_backend
from distributed.core import send_recv
from distributed.utils import import_term
from distributed.versions import get_versions
from tornado.httpclient import HTTPClientError

from lmcma_daemon.aliases import Json
from lmcma_daemon.errors import ObjectiveError
from lmcma_daemon.host import without_credentials

from .memory import Capacity

log = logging.getLogger("lmcma_daemon")
T = TypeVar("T")
CLOSE_SECONDS = 2.0
POLL_SECONDS = 0.5  # between two counts of the workers
_TICK = 0.1
_ANSWER_SECONDS = 10.0  # for a host to take a connection


class ClientThread(threading.Thread):
    """Runs the client's event loop. What Dask logs in it is dropped: we report each fault once."""

    def __init__(self) -> None:
        self.loop = asyncio.new_event_loop()
        self.loop.set_exception_handler(lambda *_: None)
        super().__init__(target=self.loop.run_forever, name="dask", daemon=True)
        for name in list(logging.root.manager.loggerDict):
            if name.partition(".")[0] in ("distributed", "tornado"):
                logging.getLogger(name).addFilter(_from_another_thread)


def _from_another_thread(record: logging.LogRecord) -> bool:
    return not isinstance(threading.current_thread(), ClientThread)


async def within(seconds: float, awaitable: Awaitable[T]) -> T:
    """`asyncio.wait_for`, but counted in ticks, so that the time of a suspension does not count."""
    task = asyncio.ensure_future(awaitable)
    try:
        for _ in range(math.ceil(seconds / _TICK)):
            await asyncio.wait([task], timeout=_TICK)
            if task.done():
                return task.result()
        raise TimeoutError
    finally:
        task.cancel()


class Connection:
    """A Dask client, and a line of our own on which we ask the scheduler about itself.

    That line fails as soon as the scheduler has gone, whereas the client would try to reconnect.
    """

    def __init__(self, place: str) -> None:
        self._place = place  # an address, or the absolute path of a scheduler file
        self.place = without_credentials(place)  # for messages
        self.timeout = float(parse_timedelta(dask.config.get("distributed.comm.timeouts.connect")))
        self.client: Any = None
        self.has_worked = False  # a task has come back, so the versions are not to blame
        self._line: Any = None
        self._obstacle = "no answer"  # to blame, if the time to connect runs out now
        self._compared: set[str] = set()  # the workers whose versions have been asked for
        self.workers: set[str] = set()  # at the last count
        self.paused: set[str] = set()  # of those
        self.capacities: set[Capacity] = set()  # theirs; replaced, and never changed in place
        self._resting: set[str] = set()  # the workers that are not running
        self._mismatches: dict[str, str] = {}  # by "the scheduler" or "a worker"

    async def open(self, seconds: float, what: str) -> None:
        """Connect, trying for this long. `what` begins the message of the error."""
        try:
            await within(seconds, self._keep_trying())
        except TimeoutError:
            raise self.error(what, self._obstacle) from None

    async def count_threads(self) -> int:
        """The threads of all workers. New workers are asked for their versions."""
        threads: dict[str, int] = await self._ask("ncores")
        resting = threads.keys() - await self._ask("ncores_running")
        if threads.keys() != self._compared or resting != self._resting:
            known = (await self._ask("identity"))["workers"]  # a long answer, so only on a change
            self.capacities = {
                Capacity(one["memory_limit"] or 0, one["nthreads"]) for one in known.values()
            }
            self.paused = {address for address, one in known.items() if one["status"] == "paused"}
            self._resting = threads.keys() - {a for a in known if known[a]["status"] == "running"}
        new, self._compared = threads.keys() - self._compared, set(threads)
        self.workers = set(threads)
        if new:
            with contextlib.suppress(Exception):  # they may be too busy to say
                asking = self.tell(list(new), {"op": "versions"}, CLOSE_SECONDS, on_error="ignore")
                for versions in (await asking).values():
                    self._compare("a worker", versions)
        return sum(threads.values())

    async def addresses(self, seconds: float) -> set[str]:
        """Of the workers that are alive now."""
        return set(await within(seconds, self.client.scheduler.ncores()))

    async def tell(self, workers: list[str], message: Json, seconds: float, **options: str) -> Any:
        """Send workers a message through the scheduler. Return their answers, by address."""
        asking = self.client.scheduler.broadcast(msg=message, workers=workers, **options)
        return await within(seconds, asking)

    async def _ask(self, question: str) -> Any:
        return await within(self.timeout, send_recv(self._line, op=question))

    def describe(self, error: BaseException) -> str:
        """An error of Dask's, which may quote the address."""
        text = re.sub(r"\w+://\S+", lambda address: without_credentials(address[0]), str(error))
        return f"{type(error).__name__}: {text}"

    async def close(self) -> None:
        client, line, self.client, self._line = self.client, self._line, None, None
        if line is not None:
            line.abort()
        if client is not None:
            with contextlib.suppress(Exception):
                await within(CLOSE_SECONDS, client.close())

    def error(self, what: str, cause: str) -> ObjectiveError:
        return ObjectiveError(
            f"{what} the Dask scheduler at {self.place} ({cause}).\n"
            "Start it, or correct objective.scheduler, and run again; nothing is lost."
        )

    def version_error(self, symptom: str) -> ObjectiveError | None:
        """The error that blames other versions in the cluster, if there are any.

        They are not refused before something fails, since Dask often works across versions.
        """
        if self.has_worked or not self._mismatches:
            return None
        return ObjectiveError(
            f"The versions differ in the Dask cluster at {self.place}, and {symptom}: "
            f"{'; '.join(self._mismatches.values())}.\n"
            "Install the same versions on every host, and run again; nothing is lost."
        )

    async def _keep_trying(self) -> None:
        while True:
            await self.close()
            address = self._read_address()
            if address and await self._is_listening(address) and await self._connect(address):
                return
            await asyncio.sleep(2 * _TICK)

    def _read_address(self) -> str | None:
        """Read for each attempt, since a scheduler that starts late overwrites a stale file."""
        if not os.path.isabs(self._place):
            return self._place
        try:
            return str(json.loads(Path(self._place).read_bytes())["address"])
        except FileNotFoundError:
            self._obstacle = "there is no such scheduler file"
        except OSError as error:
            self._obstacle = f"the scheduler file cannot be read: {error.strerror}"
        except (ValueError, LookupError, TypeError):
            self._obstacle = "the file has no address: it is empty, cut short or no scheduler file"
        return None

    async def _is_listening(self, address: str) -> bool:
        shown = without_credentials(address)
        stale = f"the file names {shown}, and may be stale: " if address != self._place else ""
        if shown != address and parse_address(shown)[0] in ("tcp", "tls"):
            # Dask would look them up as a part of the host's name.
            self._obstacle = f"{stale}a tcp:// or tls:// address takes no credentials"
            return False
        try:
            scheme, location = parse_address(address)
            calling = get_backend(scheme).get_connector().connect(location, **_security(address))
            (await within(_ANSWER_SECONDS, calling)).abort()
        except Exception as error:
            cause = str(error).partition("\n")[0].rpartition(">: ")[2]  # less Dask's repr
            if shown != address:  # a parser's error may quote any piece of it
                cause = _system_cause(error)
            self._obstacle = stale + (cause or "no answer")
            return False
        self._obstacle = (
            f"{stale}what listens there does not answer as a Dask scheduler; "
            "it is another program, or is suspended"
        )
        return True

    async def _connect(self, address: str) -> bool:
        try:
            self._line = await connect(address, **_security(address))
            self._compared, self._mismatches = set(), {}
            self._compare("the scheduler", await send_recv(self._line, op="versions"))
        except Exception:
            return False
        try:
            kind = (await send_recv(self._line, op="identity"))["type"]
            if kind in ("Worker", "Nanny"):
                self._obstacle = (
                    f"{without_credentials(address)} is a Dask {kind.lower()}, not a scheduler"
                )
                return False
            self.client = Client(address, asynchronous=True, set_as_default=False)
            await self.client
        except Exception as error:
            self._obstacle = self.describe(error)
            if not isinstance(error, OSError) and (
                mismatch := self.version_error("the scheduler refuses this client")
            ):
                raise mismatch from None
            return False
        return True

    def _compare(self, who: str, versions: dict[str, Any]) -> None:
        theirs, ours = _essentials(versions), _essentials(get_versions())
        names = [name for name in ours if theirs[name] != ours[name]]
        if names and who not in self._mismatches:
            self._mismatches[who] = f"{who} has " + ", ".join(
                f"{name} {theirs[name]} (here {ours[name]})" for name in names
            )
            log.warning("Dask may fail, since %s.", self._mismatches[who])


def _system_cause(error: BaseException) -> str:
    """What went wrong, in the system's words or as the error's class, and with none of its text."""
    cause: BaseException | None = error
    while cause:
        if isinstance(cause, OSError) and cause.strerror:
            return cause.strerror
        if isinstance(cause, HTTPClientError):
            return f"HTTP status {cause.code}"
        cause = getattr(cause, "real_error", None) or cause.__cause__
    return type(error).__name__


def _security(address: str) -> dict[str, Any]:
    """The TLS settings that a `Client` takes from Dask's configuration."""
    loader = dask.config.get("distributed.client.security-loader")
    security: Any = import_term(loader)({"address": address}) if loader else None
    return dict((security or Security()).get_connection_args("client"))


def _essentials(versions: dict[str, Any]) -> dict[str, str]:
    """The versions on which Dask's own messages depend."""
    packages = versions["packages"]
    python = ".".join(packages["python"].split(".")[:2])
    return {"distributed": packages["distributed"], "dask": packages["dask"], "Python": python}
