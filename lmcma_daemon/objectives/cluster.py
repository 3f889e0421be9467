"""Evaluation on a Dask cluster."""

from __future__ import annotations

import asyncio
import contextlib
import dataclasses
import logging
import os
import pickle
import time
from collections.abc import Coroutine
from concurrent.futures import Future
from functools import partial
from operator import methodcaller
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from lmcma_daemon import __version__
from lmcma_daemon.errors import InputError, LmcmaError, ObjectiveError, missing_extra
from lmcma_daemon.objectives.command import placeholders
from lmcma_daemon.objectives.context import NO_CONTEXT
from lmcma_daemon.objectives.interrupt import Interrupt
from lmcma_daemon.objectives.outcomes import Outcome
from lmcma_daemon.objectives.parallel import Fill, Finished, Job, ParallelBackend
from lmcma_daemon.objectives.spec import ObjectiveSpec, python_file, require_file

try:
    import cloudpickle  # type: ignore[import-untyped]
    import dask.config
    from distributed import KilledWorker
    from distributed.scheduler import NoValidWorkerError, NoWorkerError
    from toolz import compose  # type: ignore[import-untyped]

    from lmcma_daemon.objectives import remote
    from lmcma_daemon.objectives.connection import CLOSE_SECONDS, ClientThread, Connection, within
except ImportError:
    raise missing_extra("dask", "objective.scheduler") from None

if TYPE_CHECKING:
    from lmcma_daemon.config.settings import Objective

log = logging.getLogger("lmcma_daemon")
T = TypeVar("T")
_SUBMISSIONS = 3  # of one call; Dask itself moves each past several dead workers
_POLL_SECONDS = 0.5
_RECONNECT_SECONDS = 5.0
_SILENT_SECONDS = 10.0  # a drain does not wait for a worker that says nothing for this long
_STALL_SECONDS = 5.0


class _Call(NamedTuple):
    indices: list[int]
    key: str  # of its task in Dask
    future: Future[Outcome | None]  # cancelled if the call is withdrawn


class Cluster(ParallelBackend):
    """The workers of a Dask scheduler. `size` follows their threads, up to `limit`.

    The client lives in a thread of its own, so that no wait outlasts an interrupt.
    """

    def __init__(
        self, spec: ObjectiveSpec, settings: Objective, limit: int, interrupt: Interrupt
    ) -> None:
        for one in spec.parts:
            if one.persistent and "worker" in placeholders(one.command or ()):
                raise InputError(
                    f"{one.section}.command: on Dask a persistent command has no lasting "
                    '{worker}. Take it out, and read "worker" from each line of input.'
                )
        super().__init__(_with_code(spec), limit if settings.workers else 1, interrupt)
        self._settings, self._limit = settings, limit
        self._token = f"lmcma-{os.urandom(8).hex()}"
        self._connection = Connection(settings.scheduler or "")
        self._threads: int | None = None  # None while it is not connected
        self._calls: dict[int, _Call] = {}  # by {worker}
        self._serial = 0  # of the last call
        self._last_result = time.monotonic()
        self._placeholders: list[Any] = []
        self._withdrawal: Future[None] | None = None
        self._thread = ClientThread()
        self._thread.start()
        self._watcher = self._launch(self._watch())

    def start(self) -> None:
        while self._threads is None and not self._interrupt.level:
            self.wait()
        self._last_result = time.monotonic()
        if self._threads:  # find a broken objective now, if a worker is free to try it
            self.submit(Job([], NO_CONTEXT), lambda *_: None)
        while self._calls and not self._interrupt.level:
            if self.is_stalled():
                self.withdraw()
            self.wait()
        self.abandon()

    def has_room(self) -> bool:
        return bool(self._threads) and len(self._calls) < self.size

    def submit(self, job: Job, fill: Fill) -> bool:
        points = np.empty((len(job.indices), self._spec.dimension), self._spec.dtype)
        for row, index in enumerate(job.indices):
            fill(index, points[row])
        label = min(set(range(len(self._calls) + 1)) - self._calls.keys())
        self._serial += 1
        spec, timeout = self._spec, self._settings.timeout
        task = remote.Task(
            __version__, self._token, self._serial, spec, timeout, job, points, label
        )
        key = _new_key()
        self._calls[label] = _Call(job.indices, key, self._launch(self._call(task, key)))
        return True

    def wait(self) -> Finished:
        if not any(call.future.done() for call in self._calls.values()):
            if self._watcher.done() and not self._interrupt.level:  # a drain needs no scheduler
                self._watcher.result()
            self._interrupt.wait(1.0)
        done = [label for label, call in self._calls.items() if call.future.done()]
        finished: Finished = []
        for label in done:
            indices, _, future = self._calls[label]
            outcome = None
            if not future.cancelled():
                if future.exception() and finished:
                    continue  # values first: an error keeps until the next call
                if (outcome := future.result()) is not None:
                    self._last_result = time.monotonic()
            del self._calls[label]
            finished.append((indices, outcome))
        return finished

    def is_stalled(self) -> bool:
        return self._threads == 0 or time.monotonic() > self._last_result + _STALL_SECONDS

    def threads(self) -> int:
        threads = self._threads or 0
        return min(threads, self._settings.workers or threads)

    def withdraw(self) -> None:
        if self._withdrawal is None or self._withdrawal.done():
            self._withdrawal = self._launch(self._withdraw([*self._calls.values()], self._serial))

    def abandon(self) -> None:
        for call in self._calls.values():
            call.future.cancel()
        self._calls.clear()

    def close(self) -> None:
        self.abandon()
        loop = self._thread.loop
        with contextlib.suppress(Exception):  # the scheduler may be gone
            asyncio.run_coroutine_threadsafe(self._disconnect(), loop).result(4 * CLOSE_SECONDS)
        loop.call_soon_threadsafe(loop.stop)
        self._thread.join(CLOSE_SECONDS)
        if not self._thread.is_alive():
            loop.close()

    def _launch(self, coroutine: Coroutine[Any, Any, T]) -> Future[T]:
        future = asyncio.run_coroutine_threadsafe(coroutine, self._thread.loop)
        future.add_done_callback(lambda _: self._interrupt.wake())
        return future

    # Everything below runs in the client's thread.

    async def _watch(self) -> None:
        """Connect, and follow the workers as they come and go. It ends only by an error."""
        connection = self._connection
        await connection.open(connection.timeout, "Cannot reach")
        while True:
            try:
                self._note_threads(await connection.count_threads())
                self._show_backlog()
            except LmcmaError:
                raise
            except TimeoutError:
                raise connection.error("Lost", f"no answer in {connection.timeout:g} s") from None
            except Exception:  # only the connection may be lost, or the scheduler be back at once
                self._threads, self._placeholders = None, []
                await connection.open(min(_RECONNECT_SECONDS, connection.timeout), "Lost")
                log.warning("Connected again to the Dask scheduler at %s.", connection.place)
            await asyncio.sleep(_POLL_SECONDS)

    def _note_threads(self, threads: int) -> None:
        if threads == self._threads:
            return
        if not threads:
            if self._threads and (error := self._connection.version_error("its workers have died")):
                raise error
            log.warning("The Dask scheduler at %s has no workers; waiting.", self._connection.place)
        if not self._settings.workers:
            self.size = min(self._limit, max(1, threads))
        self._threads, self.waiting_for = threads, None if threads else "Dask workers"
        self._interrupt.wake()

    def _show_backlog(self) -> None:
        """Keep a task with the scheduler for each call that more threads would let us make.

        An adaptive cluster grows by them. They ask for a resource that no worker has, so they never
        run, and unlike the calls themselves they hold no point and no {worker} number.
        """
        wanted = min(self.backlog, self._limit - len(self._calls))
        pending = [future for future in self._placeholders if future.status == "pending"]
        self._placeholders = pending[:wanted]  # Dask drops a task with its last future
        while len(self._placeholders) < wanted:
            self._placeholders.append(
                self._connection.client.submit(int, key=_new_key(), resources={"lmcma-backlog": 1})
            )

    async def _call(self, task: remote.Task, key: str) -> Outcome | None:
        """Run one call on the cluster. No error of Dask's counts as the objective's failure."""
        connection = self._connection
        for _ in range(_SUBMISSIONS):
            while not self._threads:
                await asyncio.sleep(_POLL_SECONDS)
            future = None
            try:
                future = self._send(task, key)
                outcome: Outcome | LmcmaError | None = await future
            except (NoWorkerError, NoValidWorkerError):  # the scheduler's no-workers-timeout
                return None
            except KilledWorker:
                failure = connection.version_error("its workers have died") or ObjectiveError(
                    "Every Dask worker that took an evaluation has died. "
                    "See their logs, memory and time limits, and run again; nothing is lost."
                )
            except (Exception, asyncio.CancelledError) as error:
                current = asyncio.current_task()
                if current and current.cancelling():
                    raise
                if future is not None and future.status == "error":
                    raise self._cannot_run(error) from None
                failure = connection.version_error(
                    "the scheduler drops our tasks"
                ) or connection.error("Lost", "it drops our tasks; see its log")
            else:
                connection.has_worked = True
                if not isinstance(outcome, LmcmaError):
                    return outcome
                raise ObjectiveError(str(outcome)) if task.job.indices else outcome
            finally:
                if future is not None:
                    future.release()
            await asyncio.sleep(2 * _POLL_SECONDS)  # for `_watch` to see whether it is all gone
        raise failure

    def _send(self, task: remote.Task, key: str) -> Any:
        """Submit a task as bytes, to be unpickled as it runs.

        Had Dask to unpickle it, the scheduler would need this package, and a worker without it
        would die. It is all one object, or Dask would search the arguments for its own keys.
        """
        points: list[pickle.PickleBuffer] = []  # beside the pickle, so that they are not copied
        pickled = pickle.dumps(task, 5, buffer_callback=points.append)
        run = compose(methodcaller("evaluate"), partial(pickle.loads, pickled, buffers=points))
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1PB"}):
            return self._connection.client.submit(run, key=key)

    def _cannot_run(self, error: BaseException) -> ObjectiveError:
        symptom = f"Dask worker cannot run the task ({type(error).__name__}: {error})"
        about_us = "lmcma" in str(error) or "'Task' object" in str(error)
        if not about_us and (mismatch := self._connection.version_error(f"a {symptom}")):
            return mismatch
        return ObjectiveError(
            f"A {symptom}.\nInstall the same version of lmcma-daemon there as here "
            f"({__version__}), restart the Dask workers, and run again."
        )

    async def _withdraw(self, calls: list[_Call], serial: int) -> None:
        """Cancel the calls that no worker has begun, once no worker can begin them."""
        client, keys = self._connection.client, [call.key for call in calls]
        begun: set[str] = set()

        async def ask(worker: str) -> None:  # each on its own, since some may never answer
            answers = await client.run(
                remote.withdraw, self._token, serial, keys, workers=[worker], on_error="ignore"
            )
            begun.update(*answers.values())

        with contextlib.suppress(Exception):
            if self._threads:
                workers = await within(_SILENT_SECONDS, client.scheduler.ncores())
                asking = asyncio.gather(*map(ask, workers), return_exceptions=True)
                await within(_SILENT_SECONDS, asking)
        for call in calls:
            if call.key not in begun:
                call.future.cancel()
        await asyncio.sleep(_POLL_SECONDS)  # until the next round, which finds workers that died

    async def _disconnect(self) -> None:
        self._watcher.cancel()
        if self._threads:
            with contextlib.suppress(Exception):
                client = self._connection.client
                closing = client.run(remote.close_workers, self._token, on_error="ignore")
                await within(CLOSE_SECONDS, closing)
        await self._connection.close()
        if others := asyncio.all_tasks() - {asyncio.current_task()}:
            for task in others:
                task.cancel()
            await asyncio.wait(others, timeout=CLOSE_SECONDS)


def _new_key() -> str:
    """Dask takes the part before the dash as the kind of task, and learns how long those take."""
    return f"lmcma-{os.urandom(16).hex()}"


def _with_code(spec: ObjectiveSpec) -> ObjectiveSpec:
    """The spec with its functions pickled or its files read, for hosts that have neither."""
    code, validation = _code(spec), spec.validation
    if validation:  # what they share stays one object, which a task then carries once
        same = validation.origin == spec.origin
        validation = dataclasses.replace(validation, **(code if same else _code(validation)))
    return dataclasses.replace(spec, validation=validation, **code)


def _code(spec: ObjectiveSpec) -> dict[str, Any]:
    if spec.function is not None:
        try:
            return {"function": cloudpickle.dumps(spec.function)}
        except Exception as error:
            raise InputError(f"The {spec.section} cannot be sent to Dask: {error}") from None
    if spec.python:
        place = spec.python.rpartition(":")[0]
        require_file(place, spec.section)
        file = python_file(place, spec.folder)
        if file and file.suffix == ".py" and (place.endswith(".py") or file.parent == spec.folder):
            try:
                return {"source": file.read_bytes()}
            except OSError as error:
                raise InputError(
                    f"{spec.section}.python: cannot read {file}: {error.strerror}."
                ) from None
    return {}
