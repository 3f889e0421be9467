"""What runs on a Dask worker.

The objective is not called in Dask's own thread but in a worker process like the local ones, so a
crash, a timeout or a command behaves as it does at home. Such a process serves call after call.
"""

import math
import pickle
import threading
import time
from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from distributed import get_worker
from distributed.worker import WORKER_ANY_RUNNING, thread_state  # type: ignore[attr-defined]

from lmcma_daemon import __version__
from lmcma_daemon.aliases import Floats
from lmcma_daemon.backends.backend import Shared
from lmcma_daemon.backends.local.pool import Pool
from lmcma_daemon.backends.parallel import Job
from lmcma_daemon.errors import LmcmaError
from lmcma_daemon.objective.interrupt import Interrupt
from lmcma_daemon.objective.outcomes import Failure, Outcome
from lmcma_daemon.search.recipes import Recipe

from .memory import Cost
from .packing import Name, Packed
from .vector_cache import CHECK_SECONDS, VectorCache, cache_for

IDLE_SECONDS = 60.0  # a daemon that was killed cannot call `close_workers`
_SHUTDOWN_SECONDS = 2.0  # for a signal that ends a whole job to reach the Dask worker too


class _Idle(NamedTuple):
    timer: threading.Timer
    cache: VectorCache  # so that a run's vectors go with its last process


_lock = threading.Lock()
_idle: defaultdict[str, dict[Pool, _Idle]] = defaultdict(dict)
_withdrawn: dict[str, int] = {}  # by token: no call up to this serial number may begin
_turn = threading.Condition()
_running: Counter[str] = Counter()  # the calls that have their turn, by Dask worker


@dataclass(frozen=True)
class Task:
    """One call of the objective, as it is sent to Dask."""

    version: str  # of lmcma-daemon, where the task was made
    token: str  # names the daemon
    serial: int
    spec: Name
    timeout: float | None
    call: Packed | None  # a `Job` and a `Recipe` for each point; None only loads the objective
    label: int
    cost: Cost  # of such calls
    rows: int  # the most that one has

    def evaluate(self) -> Outcome | LmcmaError | None:
        """Evaluate in a worker process. Return None if the call was withdrawn or cancelled.

        Our errors are returned, to tell them from Dask's.
        """
        if self.version != __version__:
            raise ImportError(f"it has lmcma-daemon {__version__}, and the run has {self.version}")
        worker = get_worker()
        limit, threads = worker.memory_manager.memory_limit, worker.state.nthreads
        fitting = self.cost.calls(limit, self.rows) if limit else math.inf
        with _turn:
            while _running[worker.address] >= max(1, fitting) and self._may_begin():
                _turn.wait(CHECK_SECONDS)
            _running[worker.address] += 1
        try:
            # With less than twice the room, buffers of earlier and larger calls might not fit.
            return self._in_turn(worker, fitting < 2 * threads) if self._may_begin() else None
        finally:
            with _turn:
                _running[worker.address] -= 1
                _turn.notify()

    def _in_turn(self, worker: Any, is_tight: bool) -> Outcome | LmcmaError | None:
        cache, names = cache_for(self.token), self.call.names if self.call else ()
        if not self.cost.keeps_vectors:
            cache.keep_only([self.spec])
        vectors = cache.wait_for((self.spec, *names), worker, self._may_begin)
        if vectors is None:
            return None
        call = cache.unpack(self.call.pickled, vectors) if self.call else None
        if not (pool := _take(self.token)):
            spec = replace(pickle.loads(vectors[self.spec].data), reseed=True)
            pool = Pool(spec, Shared(Interrupt()), self.timeout, budget=None)
        try:
            outcome = self._call(pool, *call) if call else self._load(pool)
        except BaseException as error:
            pool.close()
            if isinstance(error, LmcmaError):
                return type(error)(f"On the Dask worker {worker.address}: {error}")
            raise
        if outcome is None:
            pool.close()
            return None
        timer = threading.Timer(IDLE_SECONDS, _retire, (self.token, pool))
        timer.daemon = True
        with _lock:
            _idle[self.token][pool] = _Idle(timer, cache)
            for idle in _idle[self.token] if is_tight else ():
                idle.release_points()
        timer.start()
        results = [outcome] if isinstance(outcome, Failure) else outcome
        if any(isinstance(result, Failure) and result.from_outside for result in results):
            # If this worker's job is ending, the call must be lost with it, and not have failed.
            time.sleep(_SHUTDOWN_SECONDS)
            if worker.status not in WORKER_ANY_RUNNING:
                return None
        return outcome

    def _may_begin(self) -> bool:
        is_withdrawn = self.call and self.serial <= _withdrawn.get(self.token, 0)
        return _is_wanted() and not is_withdrawn

    def _load(self, pool: Pool) -> Outcome | None:
        while _is_wanted():
            if pool.has_room():
                return []
            pool.wait(CHECK_SECONDS)
        return None

    def _call(self, pool: Pool, job: Job, recipes: list[Recipe]) -> Outcome | None:
        def fill(index: int, out: Floats) -> None:
            recipes[job.indices.index(index)].form(out)

        submitted = False
        while _is_wanted() if submitted else self._may_begin():
            if not submitted and pool.has_room():
                submitted = pool.submit(job, fill, self.label)
            elif finished := pool.wait(CHECK_SECONDS):
                return finished[0][1]
        return None


def withdraw(token: str, serial: int, keys: list[str], dask_worker: Any) -> list[str]:
    """Let none of a daemon's calls up to `serial` begin here. Return the keys that have begun."""
    _withdrawn[token] = serial
    tasks = dask_worker.state.tasks
    return [key for key in keys if key in tasks and tasks[key].state in ("executing", "memory")]


def close_workers(token: str) -> None:
    """End a daemon's idle workers, in threads: Dask calls this in its event loop."""
    _withdrawn.pop(token, None)
    while pool := _take(token):
        threading.Thread(target=pool.close, daemon=True).start()


def _is_wanted() -> bool:
    """False once the daemon has let go of the task, or has died."""
    task = get_worker().state.tasks.get(thread_state.key)
    return task is not None and task.state != "cancelled"


def _take(token: str) -> Pool | None:
    with _lock:
        if not _idle[token]:
            del _idle[token]
            return None
        pool, idle = _idle[token].popitem()
    idle.timer.cancel()
    return pool


def _retire(token: str, pool: Pool) -> None:
    with _lock:
        still_idle = _idle[token].pop(pool, None)
    if still_idle:
        pool.close()
