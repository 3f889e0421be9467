"""Evaluation on a Dask cluster."""

from __future__ import annotations

import asyncio
import contextlib
import heapq
import logging
import os
import pickle
import time
from collections import deque
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from lmcma_daemon import __version__
from lmcma_daemon.config import format_size
from lmcma_daemon.core.recipes import Recipe, write
from lmcma_daemon.errors import InputError, LmcmaError, missing_extra
from lmcma_daemon.objectives.backend import Stopwatch, Work
from lmcma_daemon.objectives.command import placeholders
from lmcma_daemon.objectives.context import Context
from lmcma_daemon.objectives.interrupt import Interrupt
from lmcma_daemon.objectives.outcomes import Outcome
from lmcma_daemon.objectives.parallel import Fill, Finished, Job, ParallelBackend
from lmcma_daemon.objectives.policy import FailurePolicy
from lmcma_daemon.objectives.spec import ObjectiveSpec

try:
    from lmcma_daemon.objectives import remote
    from lmcma_daemon.objectives.connection import (
        CLOSE_SECONDS,
        POLL_SECONDS,
        ClientThread,
        Connection,
        within,
    )
    from lmcma_daemon.objectives.delivery import Delivery
    from lmcma_daemon.objectives.packing import Catalog, Packed
    from lmcma_daemon.objectives.submission import new_key, run_task
except ImportError:
    raise missing_extra("dask", "objective.scheduler") from None

if TYPE_CHECKING:
    from lmcma_daemon.config.settings import Objective

log = logging.getLogger("lmcma_daemon")
T = TypeVar("T")
_LONGEST_WHOLE = 2**17  # bytes of a point; up to here it travels faster than its recipe
# The daemon's memory for a call in flight, and for each of its recipes; and for all such calls,
# of what the plan gives to Dask.
_CALL_BYTES, _RECIPE_BYTES, _CALLS_BYTES = 12 * 2**10, 2**10, 24 * 2**20
_VECTORS = 4  # that a worker holds beside the rows: about two means, scales and an old row
_FEWEST_PLACEHOLDERS = 256
_RECONNECT_SECONDS = 5.0
_SILENT_SECONDS = 10.0  # a drain does not wait for a worker that says nothing for this long
_STALL_SECONDS = 5.0


class _Call(NamedTuple):
    indices: list[int]
    key: str  # of its task in Dask
    future: Future[Outcome | remote.NoRoom | None]  # cancelled if the call is withdrawn


def _most_calls(spec: ObjectiveSpec, whole_calls: int) -> int:
    """How many calls in flight fit in the plan. Long points leave their room in it to recipes."""
    rows = spec.batch or 1
    spare = 2 * whole_calls * rows * spec.point_bytes * (spec.point_bytes > _LONGEST_WHOLE)
    return max(whole_calls, (_CALLS_BYTES + spare) // (_CALL_BYTES + rows * _RECIPE_BYTES))


class Cluster(ParallelBackend):
    """The workers of a Dask scheduler. `size` follows their threads.

    The memory plan has room for `whole_calls` calls that carry their points. Others carry recipes.
    The client lives in a thread of its own, so that no wait outlasts an interrupt.
    """

    def __init__(
        self, spec: ObjectiveSpec, settings: Objective, whole_calls: int, interrupt: Interrupt
    ) -> None:
        for one in spec.parts:
            if one.persistent and "worker" in placeholders(one.command or ()):
                raise InputError(
                    f"{one.section}.command: on Dask a persistent command has no lasting "
                    '{worker}. Take it out, and read "worker" from each line of input.'
                )
        super().__init__(spec, settings.workers or 1, interrupt)
        self._settings, self._catalog = settings, Catalog(spec)
        self._whole_calls, self._uses_recipes = whole_calls, True
        self._held_bytes = 0  # by a worker that forms points
        self._limit = settings.workers or _most_calls(spec, whole_calls)
        self._work: Work | None = None  # while it is evaluated
        self._token = f"lmcma-{os.urandom(8).hex()}"
        self._connection = Connection(settings.scheduler or "")
        self._delivery = Delivery(self._connection, self._catalog, self._token)
        self._threads: int | None = None  # None while it is not connected
        self._calls: dict[int, _Call] = {}  # by {worker}
        self._free_labels: list[int] = []  # a heap; with those in use, they are 0, 1, 2 and so on
        self._done: deque[int] = deque()  # the labels of the calls that have ended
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
            self._send([], None)
        while self._calls and not self._interrupt.level:
            if self.is_stalled():
                self.withdraw()
            self.wait()
        self.abandon()

    def has_room(self) -> bool:
        return bool(self._threads) and len(self._calls) < self.size

    def evaluate(
        self, work: Work, context: Context, policy: FailurePolicy, watch: Stopwatch
    ) -> None:
        self._work = work
        self._catalog.begin(work.generation, rows := work.rows_in_use())
        self._held_bytes = sum(row.nbytes for row in rows) + _VECTORS * 8 * self._spec.dimension
        try:
            super().evaluate(work, context, policy, watch)
        finally:
            self._work = None
            self._catalog.end()

    def submit(self, job: Job, fill: Fill) -> bool:
        assert self._work
        # By its label, since calls that carry their points may be the last to end.
        is_short = self._spec.point_bytes <= _LONGEST_WHOLE
        if not self._uses_recipes or (is_short and self._next_label() < self._whole_calls):
            points = [self._whole(index, fill) for index in job.indices]
            self._send(job.indices, Packed(pickle.dumps((job, points), 5)))
        else:
            recipes = [*map(self._work.recipe, job.indices)]
            self._send(job.indices, self._catalog.pack((job, recipes)), self._held_bytes)
        return True

    def _whole(self, index: int, fill: Fill) -> Recipe:
        fill(index, point := np.empty(self._spec.dimension, self._spec.dtype))
        write(recipe := Recipe(), np.copyto, point)
        return recipe

    def _next_label(self) -> int:
        return self._free_labels[0] if self._free_labels else len(self._calls)

    def _send(self, indices: list[int], call: Packed | None, held_bytes: int = 0) -> None:
        label = heapq.heappop(self._free_labels) if self._free_labels else len(self._calls)
        self._serial += 1
        spec, timeout = self._catalog.spec_name, self._settings.timeout
        task = remote.Task(
            __version__, self._token, self._serial, spec, timeout, call, label, held_bytes
        )
        key, done = new_key(), self._done
        running = run_task(self._connection, task, key, lambda: self._threads)
        self._calls[label] = _Call(indices, key, self._launch(running, lambda: done.append(label)))

    def wait(self) -> Finished:
        if not self._done:
            if self._watcher.done() and not self._interrupt.level:  # a drain needs no scheduler
                self._watcher.result()
            self._interrupt.wait(1.0)
        finished: Finished = []
        for _ in range(len(self._done)):
            indices, _key, future = self._calls[label := self._done.popleft()]
            outcome = None
            if not future.cancelled():
                if future.exception() and finished:
                    self._done.append(label)  # values first: an error keeps until the next call
                    continue
                if (outcome := future.result()) is not None:
                    self._last_result = time.monotonic()
            if isinstance(outcome, remote.NoRoom):
                self._give_up_recipes(outcome)
                outcome = None
            del self._calls[label]
            heapq.heappush(self._free_labels, label)
            finished.append((indices, outcome))
        return finished

    def _give_up_recipes(self, refusal: remote.NoRoom) -> None:
        if self._uses_recipes:
            log.warning(
                "The Dask worker %s has too little memory to form points, so the daemon sends them "
                "whole, %d calls at a time. For more, give each worker a --memory-limit of over "
                "%s, and more as the rows fill; then pause and resume.",
                *(refusal.worker, self._whole_calls, format_size(refusal.least_limit)),
            )
        self._uses_recipes, self._limit = False, self._whole_calls
        self.size = min(self.size, self._limit)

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
        self._calls, self._free_labels, self._done = {}, [], deque()

    def close(self) -> None:
        self.abandon()
        loop = self._thread.loop
        with contextlib.suppress(Exception):  # the scheduler may be gone
            asyncio.run_coroutine_threadsafe(self._disconnect(), loop).result(4 * CLOSE_SECONDS)
        loop.call_soon_threadsafe(loop.stop)
        self._thread.join(CLOSE_SECONDS)
        if not self._thread.is_alive():
            loop.close()

    def _launch(
        self, coroutine: Coroutine[Any, Any, T], then: Callable[[], None] | None = None
    ) -> Future[T]:
        future = asyncio.run_coroutine_threadsafe(coroutine, self._thread.loop)
        if then:
            future.add_done_callback(lambda _: then())
        future.add_done_callback(lambda _: self._interrupt.wake())
        return future

    # Everything below runs in the client's thread.

    async def _watch(self) -> None:
        """Connect, and follow the workers as they come and go. It ends only by an error."""
        connection = self._connection
        await connection.open(connection.timeout, "Cannot reach")
        self._delivery.listen()
        while not self._delivery.error:
            try:
                self._note_threads(await connection.count_threads())
                self._delivery.forget_the_dead()
                self._show_backlog()
            except LmcmaError:
                raise
            except TimeoutError:
                raise connection.error("Lost", f"no answer in {connection.timeout:g} s") from None
            except Exception:  # only the connection may be lost, or the scheduler be back at once
                self._threads, self._placeholders = None, []
                await connection.open(min(_RECONNECT_SECONDS, connection.timeout), "Lost")
                self._delivery.listen()
                log.warning("Connected again to the Dask scheduler at %s.", connection.place)
            await asyncio.sleep(POLL_SECONDS)
        raise self._delivery.error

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
        run, and unlike the calls themselves they hold no point and no {worker} number. Each
        costs the scheduler as much as a call, so a large cluster is only asked to double.
        """
        wanted = min(self.backlog, self._limit - len(self._calls))
        wanted = min(wanted, max(_FEWEST_PLACEHOLDERS, self._threads or 0))
        pending = [future for future in self._placeholders if future.status == "pending"]
        self._placeholders = pending[:wanted]  # Dask drops a task with its last future
        while len(self._placeholders) < wanted:
            self._placeholders.append(
                self._connection.client.submit(int, key=new_key(), resources={"lmcma-backlog": 1})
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
        await asyncio.sleep(POLL_SECONDS)  # until the next round, which finds workers that died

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
