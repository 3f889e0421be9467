"""Evaluation on a Dask cluster."""

from __future__ import annotations

import asyncio
import contextlib
import dataclasses
import logging
import os
import threading
from collections.abc import Coroutine
from concurrent.futures import Future
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.errors import InputError, LmcmaError, ObjectiveError, missing_extra
from lmcma_daemon.objectives.interrupt import ABORT, Interrupt
from lmcma_daemon.objectives.outcomes import Outcome
from lmcma_daemon.objectives.parallel import Fill, Finished, Job, ParallelBackend
from lmcma_daemon.objectives.spec import ObjectiveSpec, python_file, require_file

try:
    import cloudpickle  # type: ignore[import-untyped]
    import dask.config
    from dask.utils import parse_timedelta
    from distributed import Client, KilledWorker

    from lmcma_daemon.objectives import remote
except ImportError:
    raise missing_extra("dask", "objective.scheduler") from None

if TYPE_CHECKING:
    from lmcma_daemon.config.settings import Objective

log = logging.getLogger("lmcma_daemon")
T = TypeVar("T")
_SUBMISSIONS = 3  # of one call; Dask itself moves each past several dead workers
_CLOSE_SECONDS = 2.0


class Cluster(ParallelBackend):
    """The workers of a Dask scheduler. `size` follows their threads, up to `limit`.

    The client lives in a thread of its own, so that no wait outlasts an abort.
    """

    def __init__(
        self, spec: ObjectiveSpec, settings: Objective, limit: int, interrupt: Interrupt
    ) -> None:
        super().__init__(_with_code(spec), limit if settings.workers else 1, interrupt)
        self._settings, self._limit = settings, limit
        self._token = f"lmcma-{os.urandom(8).hex()}"
        self._connect_timeout = float(
            parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
        )
        self._client: Any = None
        self._threads: int | None = None
        self._calls: dict[int, tuple[list[int], Future[Outcome]]] = {}  # by {worker}
        self._watcher: Future[None] | None = None
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, name="dask", daemon=True)
        self._thread.start()

    def start(self) -> None:
        self._run_to_end(self._connect())
        if self._interrupt.level == ABORT:
            return
        self._watcher = self._launch(self._watch())
        if self._threads:  # find a broken objective now, if there is a worker to try it on
            self._run_to_end(self._call(Job([], 0, 0), np.empty(0), 0))

    def has_room(self) -> bool:
        return len(self._calls) < self.size

    def submit(self, job: Job, fill: Fill) -> bool:
        points = np.empty((len(job.indices), self._spec.dimension))
        for row, index in enumerate(job.indices):
            fill(index, points[row])
        label = min(set(range(len(self._calls) + 1)) - self._calls.keys())
        self._calls[label] = job.indices, self._launch(self._call(job, points, label))
        return True

    def wait(self) -> Finished:
        if not any(future.done() for _, future in self._calls.values()):
            self._wait_for_news()
        done = {label: call for label, call in self._calls.items() if call[1].done()}
        # Values first: an error keeps until the next call.
        good = [label for label, (_, future) in done.items() if not future.exception()]
        for label in good or done:
            del self._calls[label]
        return [(done[label][0], done[label][1].result()) for label in good or done]

    def abandon(self) -> None:
        for _, future in self._calls.values():
            future.cancel()
        self._calls.clear()

    def close(self) -> None:
        self.abandon()
        with contextlib.suppress(Exception):  # the scheduler may be gone
            asyncio.run_coroutine_threadsafe(self._disconnect(), self._loop).result(
                4 * _CLOSE_SECONDS
            )
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join(_CLOSE_SECONDS)
        if not self._thread.is_alive():
            self._loop.close()

    def _launch(self, coroutine: Coroutine[Any, Any, T]) -> Future[T]:
        future = asyncio.run_coroutine_threadsafe(coroutine, self._loop)
        future.add_done_callback(lambda _: self._interrupt.wake())
        return future

    def _wait_for_news(self) -> None:
        if self._watcher and self._watcher.done():
            self._watcher.result()
        self._interrupt.wait(1.0)

    def _run_to_end(self, coroutine: Coroutine[Any, Any, Any]) -> None:
        future = self._launch(coroutine)
        while not future.done():
            if self._interrupt.level == ABORT:
                future.cancel()
                return
            self._wait_for_news()
        future.result()

    def _unreachable(self, what: str, error: BaseException) -> ObjectiveError:
        cause = str(error).partition("\n")[0] or f"no answer in {self._connect_timeout:g} s"
        if not isinstance(error, OSError | ValueError):
            cause = "the connection was closed"
        return ObjectiveError(
            f"{what} the Dask scheduler at {self._settings.scheduler} ({cause}).\n"
            "Start it, or correct objective.scheduler, and run again; nothing is lost."
        )

    # Everything below runs in the client's thread.

    async def _connect(self) -> None:
        place = self._settings.scheduler or ""
        where = {"scheduler_file" if os.path.isabs(place) else "address": place}
        try:
            async with asyncio.timeout(self._connect_timeout):  # Dask waits for a file for ever
                self._client = Client(asynchronous=True, set_as_default=False, **where)
                await self._client
                await self._count_threads()
        except Exception as error:
            missing = "scheduler_file" in where and not os.path.exists(place)
            cause = OSError("there is no such scheduler file") if missing else error
            raise self._unreachable("Cannot reach", cause) from None

    async def _count_threads(self) -> None:
        threads = sum((await self._client.scheduler.ncores()).values())
        if not threads and self._threads != 0:
            log.warning(
                "The Dask scheduler at %s has no workers; waiting.", self._settings.scheduler
            )
        self._threads = threads
        if not self._settings.workers and self.size != (size := min(self._limit, max(1, threads))):
            self.size = size
            self._interrupt.wake()

    async def _watch(self) -> None:
        """Notices workers that come and go, and a scheduler that falls silent."""
        try:
            while True:
                await asyncio.sleep(1.0)
                async with asyncio.timeout(self._connect_timeout):
                    await self._count_threads()
        except Exception as error:
            raise self._unreachable("Lost", error) from None

    async def _call(self, job: Job, points: Floats, label: int) -> Outcome:
        """Run one call on the cluster. No error of Dask's counts as the objective's failure."""
        # As one object, or Dask would search the arguments for its own keys and tasks.
        task = remote.Task(self._token, self._spec, self._settings.timeout, job, points, label)
        for _ in range(_SUBMISSIONS):
            future = None
            try:
                with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1PB"}):
                    future = self._client.submit(task.run, key=f"lmcma-{os.urandom(16).hex()}")
                outcome: Outcome | LmcmaError = await future
            except KilledWorker:
                continue
            except (Exception, asyncio.CancelledError) as error:
                current = asyncio.current_task()
                if current and current.cancelling():
                    raise
                if future is None or future.status != "error":
                    raise self._unreachable("Lost", error) from None
                raise ObjectiveError(
                    f"A Dask worker cannot run the task ({type(error).__name__}: {error}).\n"
                    "Install the same lmcma-daemon there as here, and run again."
                ) from None
            finally:
                if future is not None:
                    future.release()
            if not isinstance(outcome, LmcmaError):
                return outcome
            raise ObjectiveError(str(outcome)) if job.indices else outcome
        raise ObjectiveError(
            "Every Dask worker that took an evaluation has died. "
            "See their logs and memory limits, and run again; nothing is lost."
        )

    async def _disconnect(self) -> None:
        if self._watcher:
            self._watcher.cancel()
        if self._client is not None:
            if self._client.status == "running":
                with contextlib.suppress(Exception):
                    closing = self._client.run(remote.close_workers, self._token, on_error="ignore")
                    await asyncio.wait_for(closing, _CLOSE_SECONDS)
            with contextlib.suppress(Exception):
                await asyncio.wait_for(self._client.close(), _CLOSE_SECONDS)
        if others := asyncio.all_tasks() - {asyncio.current_task()}:
            for task in others:
                task.cancel()
            await asyncio.wait(others, timeout=_CLOSE_SECONDS)


def _with_code(spec: ObjectiveSpec) -> ObjectiveSpec:
    """The spec with its function pickled or its file read, for hosts that have neither."""
    if spec.function is not None:
        try:
            return dataclasses.replace(spec, function=cloudpickle.dumps(spec.function))
        except Exception as error:
            raise InputError(f"The objective cannot be sent to Dask: {error}") from None
    if spec.python:
        place = spec.python.rpartition(":")[0]
        require_file(place)
        file = python_file(place, spec.folder)
        if file and file.suffix == ".py" and (place.endswith(".py") or file.parent == spec.folder):
            try:
                return dataclasses.replace(spec, source=file.read_bytes())
            except OSError as error:
                raise InputError(
                    f"objective.python: cannot read {file}: {error.strerror}."
                ) from None
    return spec
