"""Brings each Dask worker the vectors that it asks for. It all runs in the client's thread.

The first copy of a vector comes from the daemon, through the scheduler. Then each worker that has
it serves one other at a time, so the copies double. Dask's own data would not do: a task goes only
to workers that hold its data, spare copies are deleted every two seconds, and workers that cannot
reach each other wait for ever.
"""

import asyncio
import logging
import time
from collections import Counter
from typing import Any

from lmcma_daemon.errors import ObjectiveError

from .connection import Connection
from .packing import Catalog, Name
from .vector_cache import PIECE, TOPIC

log = logging.getLogger("lmcma_daemon")
_DAEMON = ""  # as a source
_PIECES_AT_ONCE = 4  # which bounds the memory of the daemon and of the scheduler
_ATTEMPTS = 3
_PEER_SECONDS = 5.0  # for a worker to give another a piece
_PAUSES = 10.0, 3600.0  # the first and the longest, of copies between workers once one has failed


class _Sources:
    """Who can give a vector: the workers that hold it, or else the daemon."""

    def __init__(self) -> None:
        self._all: set[str] = set()
        self.free: asyncio.Queue[str] = asyncio.Queue()
        self.add(_DAEMON)

    def add(self, source: str) -> None:
        if source not in self._all:
            self._all.add(source)
            self.free.put_nowait(source)

    def give_back(self, source: str, is_good: bool) -> None:
        """Return one that was taken from `free`."""
        self._all.remove(source)
        if is_good or not self._all:
            self.add(source if is_good else _DAEMON)


class Delivery:
    """Answers the requests of a run's workers, one vector at a time for each."""

    def __init__(self, connection: Connection, catalog: Catalog, token: str) -> None:
        self._connection, self._catalog, self._token = connection, catalog, token
        self._requests: dict[str, dict[Name, None]] = {}  # by worker, in order
        self._serving: dict[str, asyncio.Task[None]] = {}
        self._sources: dict[Name, _Sources] = {}
        self._pieces = asyncio.Semaphore(_PIECES_AT_ONCE)
        self._failures: Counter[str] = Counter()  # in a row
        self._pause, self._paused_until = 0.0, 0.0
        self.error: ObjectiveError | None = None

    def listen(self) -> None:
        """Call it for each new client, before that submits a task."""
        self._connection.client.subscribe_topic(TOPIC, self._on_request)

    def _on_request(self, event: tuple[float, Any]) -> None:
        token, worker, names = event[1]
        if token != self._token:
            return
        self._connection.workers.add(worker)  # it may be newer than the last count
        if worker not in self._serving or self._serving[worker].done():
            self._requests[worker] = {}
            self._serving[worker] = asyncio.create_task(self._serve(worker))
        self._requests[worker] |= dict.fromkeys(names)

    def forget_the_dead(self) -> None:
        """Each would hold a source for as long as the scheduler tries to reach it."""
        for worker in self._serving.keys() - self._connection.workers:
            self._serving.pop(worker).cancel()
            del self._requests[worker], self._failures[worker]

    async def _serve(self, worker: str) -> None:
        """After an error the worker asks again, unless it has died."""
        names = self._requests[worker]
        try:
            while names:
                await self._deliver(worker, name := next(iter(names)))
                del names[name]
            del self._failures[worker]
        except Exception as error:
            self._note_failure(worker, error)

    def _note_failure(self, worker: str, error: Exception) -> None:
        self._failures[worker] += 1
        if self._failures[worker] >= _ATTEMPTS:
            cause = self._connection.describe(error) if str(error) else "no answer"
            self.error = ObjectiveError(
                f"Cannot send the Dask worker {worker} its data ({cause}).\nSee its log and its "
                "memory, and that the scheduler can reach it. Then run again; nothing is lost."
            )

    async def _deliver(self, worker: str, name: Name) -> None:
        if name not in self._sources:
            keep = self._catalog.worth_keeping()
            self._sources = {kept: self._sources[kept] for kept in self._sources.keys() & keep}
        sources = self._sources.setdefault(name, _Sources())
        while name in self._catalog.vectors:  # or else its calls were abandoned
            source, is_good = await sources.free.get(), True
            if time.monotonic() < self._paused_until:
                sources.give_back(source, is_good)
                await self._send(worker, name)
                return sources.add(worker)
            try:
                if source == _DAEMON:
                    await self._send(worker, name)
                    is_good = False  # from now on the workers serve each other
                elif not (is_good := await self._copy(worker, name, source)):
                    continue
                return sources.add(worker)
            finally:
                sources.give_back(source, is_good)

    async def _send(self, worker: str, name: Name) -> None:
        """From the daemon's own memory, which is looked up anew for each piece."""
        for at in range(0, self._size(name), PIECE):
            async with self._pieces:
                if not (piece := self._catalog.piece(name, slice(at, at + PIECE))):
                    return
                await self._tell(worker, name, 0.0, op="lmcma_take", at=at, piece=piece)

    async def _copy(self, worker: str, name: Name, source: str) -> bool:
        """Have the worker fetch it from another. Return whether it could."""
        connection = self._connection
        if source == worker or source not in connection.workers:
            return False
        longest = _PEER_SECONDS * (1 + self._size(name) // PIECE)
        message = {"op": "lmcma_fetch", "source": source, "seconds": _PEER_SECONDS}
        answer = await self._tell(worker, name, longest, **message)
        if answer == "copied":
            self._pause = 0.0
        # The source may have died since the last count.
        if answer == "unreachable" and source in await connection.addresses(connection.timeout):
            self._pause_copies(worker, source)
        return bool(answer == "copied")

    def _pause_copies(self, worker: str, source: str) -> None:
        """A firewall may lie between the workers. Try less and less often whether it does."""
        if time.monotonic() < self._paused_until:
            return
        if not self._paused_until:
            log.warning(
                "The Dask worker %s cannot reach %s. While that lasts, the daemon sends each "
                "worker its own copy of the vectors, which is slower.",
                *(worker, source),
            )
        self._pause = min(max(2 * self._pause, _PAUSES[0]), _PAUSES[1])
        self._paused_until = time.monotonic() + self._pause

    def _size(self, name: Name) -> int:
        return len(self._catalog.vectors.get(name, b""))

    async def _tell(self, worker: str, name: Name, extra_seconds: float, **message: Any) -> Any:
        """Send a worker a message about a vector, through the scheduler, and return its answer."""
        connection, keep = self._connection, list(self._catalog.worth_keeping())
        message |= {"token": self._token, "name": name, "size": self._size(name), "keep": keep}
        seconds = connection.timeout + extra_seconds
        return (await connection.tell([worker], message, seconds))[worker]
