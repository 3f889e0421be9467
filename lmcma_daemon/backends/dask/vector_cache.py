"""The vectors that a Dask worker holds for a run. It asks for them, and `delivery.py` answers."""

import asyncio
import math
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from lmcma_daemon.aliases import Floats

from .packing import Name, Unpacker, Vector, name_of

TOPIC = "lmcma-vectors"  # of the requests; one for all runs, since a scheduler never drops a topic
PIECE = 2**20  # the bytes of a vector in one message
CHECK_SECONDS = 0.2
_ASK_AGAIN_SECONDS = 5.0

_lock = threading.Lock()
_caches: WeakValueDictionary[str, "VectorCache"] = WeakValueDictionary()  # by token


class VectorCache:
    """One run's vectors in this process. It lasts for as long as someone holds it."""

    def __init__(self, token: str) -> None:
        self._token = token
        self.vectors: dict[Name, Vector] = {}
        self.incomplete: dict[str, Vector] = {}  # by address: Dask workers may share a process
        self._asked: dict[Name, float] = {}  # and when
        self._arrival = threading.Condition()
        self._deriving = threading.Lock()
        self._derived: dict[bytes, Floats] = {}  # only the newest

    def wait_for(
        self, names: Iterable[Name], worker: Any, is_wanted: Callable[[], bool]
    ) -> dict[Name, Vector] | None:
        """Get these vectors, in a task's thread. Return None once the task is not wanted."""
        found: dict[Name, Vector] = {}
        missing = list(names)
        with self._arrival:
            while True:
                found |= {name: self.vectors[name] for name in missing if name in self.vectors}
                if not (missing := [name for name in missing if name not in found]):
                    return found
                if not is_wanted():
                    return None
                self._ask(missing, worker)
                self._arrival.wait(CHECK_SECONDS)

    def _ask(self, names: list[Name], worker: Any) -> None:
        now = time.monotonic()
        due = [name for name in names if self._asked.get(name, -math.inf) <= now]
        if due:
            self._asked |= dict.fromkeys(due, now + _ASK_AGAIN_SECONDS)
            _Handlers(worker).install()
            worker.log_event(TOPIC, (self._token, worker.address, due))

    def add(self, name: Name, vector: Vector, keep: Iterable[Name]) -> None:
        """Take a vector, and drop all that are not to be kept."""
        if name_of(vector) != name:
            raise ValueError("a vector has arrived with the wrong checksum")
        vector.flags.writeable = False
        with self._arrival:
            self.keep_only(keep)
            self.vectors[name] = vector
            self._asked.pop(name, None)
            self._arrival.notify_all()

    def keep_only(self, keep: Iterable[Name]) -> None:
        with self._arrival:
            self.vectors = {kept: self.vectors[kept] for kept in self.vectors.keys() & keep}
            self._asked = {kept: self._asked[kept] for kept in self._asked.keys() & keep}

    def unpack(self, pickled: bytes, vectors: Mapping[Name, Vector]) -> Any:
        return Unpacker(pickled, vectors, lambda how: self._derive(how, vectors)).load()

    def _derive(self, how: bytes, vectors: Mapping[Name, Vector]) -> Floats:
        with self._deriving:
            if how not in self._derived:
                self._derived.clear()
                fill, length = self.unpack(how, vectors)
                fill(vector := np.empty(length))
                self._derived[how] = vector
            return self._derived[how]


def cache_for(token: str) -> VectorCache:
    with _lock:
        return _caches.setdefault(token, VectorCache(token))


class _Handlers:
    """The messages that a Dask worker learns to answer, in its event loop.

    `Client.run` could do their work, but the worker would log each call.
    """

    def __init__(self, worker: Any) -> None:
        self._worker = worker

    def install(self) -> None:
        for handler in (self.take, self.give, self.fetch):
            self._worker.handlers.setdefault(f"lmcma_{handler.__name__}", handler)

    def take(
        self, token: str, name: Name, size: int, keep: list[Name], at: int, piece: bytes
    ) -> None:
        """Take the next piece of a vector from the daemon."""
        if cache := _caches.get(token):
            address = self._worker.address
            vector = cache.incomplete.pop(address, None) if at else np.empty(size, np.uint8)
            if vector is None:  # the cache is newer than the first piece, and will ask again
                return
            vector[at : at + len(piece)] = np.frombuffer(piece, np.uint8)
            if at + len(piece) < size:
                cache.incomplete[address] = vector
            else:
                cache.add(name, vector, keep)

    def give(self, token: str, name: Name, at: int) -> bytes | None:
        """A piece of a vector for another worker, if it is still here."""
        vector = cache.vectors.get(name) if (cache := _caches.get(token)) else None
        return None if vector is None else vector[at : at + PIECE].tobytes()

    async def fetch(
        self, token: str, name: Name, size: int, keep: list[Name], source: str, seconds: float
    ) -> str:
        """Copy a vector from another worker, which has this long for each piece."""
        vector, peer = np.empty(size, np.uint8), self._worker.rpc(source)
        for at in range(0, size, PIECE):
            try:
                asking = peer.lmcma_give(token=token, name=name, at=at)
                piece = await asyncio.wait_for(asking, seconds)
            except OSError:  # which a timeout is too
                return "unreachable"
            if piece is None:
                return "dropped"
            vector[at : at + PIECE] = np.frombuffer(piece, np.uint8)
        if cache := _caches.get(token):
            cache.add(name, vector, keep)
        return "copied"
