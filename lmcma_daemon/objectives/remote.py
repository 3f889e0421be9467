"""What runs on a Dask worker.

The objective is not called in Dask's own thread but in a worker process like the local ones, so a
crash, a timeout or a command behaves as it does at home. Such a process serves call after call.
"""

import threading
from collections import defaultdict
from dataclasses import dataclass

from distributed import get_worker
from distributed.worker import thread_state  # type: ignore[attr-defined]

from lmcma_daemon.aliases import Floats
from lmcma_daemon.errors import LmcmaError
from lmcma_daemon.objectives.interrupt import Interrupt
from lmcma_daemon.objectives.outcomes import Failure, Outcome
from lmcma_daemon.objectives.parallel import Job
from lmcma_daemon.objectives.pool import Pool
from lmcma_daemon.objectives.spec import ObjectiveSpec

IDLE_SECONDS = 60.0  # a daemon that was killed cannot call `close_workers`
_CHECK_SECONDS = 0.2

_lock = threading.Lock()
_idle: defaultdict[str, dict[Pool, threading.Timer]] = defaultdict(dict)


@dataclass(frozen=True)
class Task:
    """One call of the objective, as it is sent to Dask. Without indices it only loads it."""

    token: str  # names the daemon
    spec: ObjectiveSpec
    timeout: float | None
    job: Job
    points: Floats
    label: int

    def run(self) -> Outcome | LmcmaError:
        """Evaluate in a worker process. Our errors are returned, to tell them from Dask's."""
        pool = _take(self.token) or Pool(self.spec, 1, self.timeout, Interrupt())
        try:
            outcome = _call(pool, self.job, self.points, self.label)
        except BaseException as error:
            pool.close()
            if isinstance(error, LmcmaError):
                return type(error)(f"On the Dask worker {get_worker().address}: {error}")
            raise
        if outcome is None:
            pool.close()
            return Failure("cancelled", "Dask cancelled the evaluation", from_outside=True)
        timer = threading.Timer(IDLE_SECONDS, _retire, (self.token, pool))
        timer.daemon = True
        with _lock:
            _idle[self.token][pool] = timer
        timer.start()
        return outcome


def close_workers(token: str) -> None:
    """End a daemon's idle workers, in threads: Dask calls this in its event loop."""
    while pool := _take(token):
        threading.Thread(target=pool.close, daemon=True).start()


def _call(pool: Pool, job: Job, points: Floats, label: int) -> Outcome | None:
    """The outcome of the job, or None if the daemon has let go of the task or has died."""

    def fill(index: int, out: Floats) -> None:
        out[:] = points[job.indices.index(index)]

    submitted = False
    while _is_wanted():
        if not submitted and pool.has_room():
            if not job.indices:
                return []
            submitted = pool.submit(job, fill, label)
        elif finished := pool.wait(_CHECK_SECONDS):
            return finished[0][1]
    return None


def _is_wanted() -> bool:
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
