"""What runs on a Dask worker.

The objective is not called in Dask's own thread but in a worker process like the local ones, so a
crash, a timeout or a command behaves as it does at home. Such a process serves call after call.
"""

import threading
import time
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

from distributed import get_worker
from distributed.worker import WORKER_ANY_RUNNING, thread_state  # type: ignore[attr-defined]

from lmcma_daemon import __version__
from lmcma_daemon.aliases import Floats
from lmcma_daemon.errors import LmcmaError
from lmcma_daemon.objectives.interrupt import Interrupt
from lmcma_daemon.objectives.outcomes import Failure, Outcome
from lmcma_daemon.objectives.parallel import Job
from lmcma_daemon.objectives.pool import Pool
from lmcma_daemon.objectives.spec import ObjectiveSpec

IDLE_SECONDS = 60.0  # a daemon that was killed cannot call `close_workers`
_CHECK_SECONDS = 0.2
_SHUTDOWN_SECONDS = 2.0  # for a signal that ends a whole job to reach the Dask worker too

_lock = threading.Lock()
_idle: defaultdict[str, dict[Pool, threading.Timer]] = defaultdict(dict)
_withdrawn: dict[str, int] = {}  # by token: no call up to this serial number may begin


@dataclass(frozen=True)
class Task:
    """One call of the objective, as it is sent to Dask. Without indices it only loads it."""

    version: str  # of lmcma-daemon, where the task was made
    token: str  # names the daemon
    serial: int
    spec: ObjectiveSpec
    timeout: float | None
    job: Job
    points: Floats
    label: int

    def evaluate(self) -> Outcome | LmcmaError | None:
        """Evaluate in a worker process. Return None if the call was withdrawn or cancelled.

        Our errors are returned, to tell them from Dask's.
        """
        if self.version != __version__:
            raise ImportError(f"it has lmcma-daemon {__version__}, and the run has {self.version}")
        if self._is_withdrawn():
            return None
        pool = _take(self.token) or Pool(self.spec, 1, self.timeout, Interrupt())
        try:
            outcome = self._call(pool)
        except BaseException as error:
            pool.close()
            if isinstance(error, LmcmaError):
                return type(error)(f"On the Dask worker {get_worker().address}: {error}")
            raise
        if outcome is None:
            pool.close()
            return None
        timer = threading.Timer(IDLE_SECONDS, _retire, (self.token, pool))
        timer.daemon = True
        with _lock:
            _idle[self.token][pool] = timer
        timer.start()
        results = [outcome] if isinstance(outcome, Failure) else outcome
        if any(isinstance(result, Failure) and result.from_outside for result in results):
            # If this worker's job is ending, the call must be lost with it, and not have failed.
            time.sleep(_SHUTDOWN_SECONDS)
            if get_worker().status not in WORKER_ANY_RUNNING:
                return None
        return outcome

    def _is_withdrawn(self) -> bool:
        return bool(self.job.indices) and self.serial <= _withdrawn.get(self.token, 0)

    def _call(self, pool: Pool) -> Outcome | None:
        def fill(index: int, out: Floats) -> None:
            out[:] = self.points[self.job.indices.index(index)]

        submitted = False
        while _is_wanted() and (submitted or not self._is_withdrawn()):
            if not submitted and pool.has_room():
                if not self.job.indices:
                    return []
                submitted = pool.submit(self.job, fill, self.label)
            elif finished := pool.wait(_CHECK_SECONDS):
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
        pool, timer = _idle[token].popitem()
    timer.cancel()
    return pool


def _retire(token: str, pool: Pool) -> None:
    with _lock:
        still_idle = _idle[token].pop(pool, None)
    if still_idle:
        pool.close()
