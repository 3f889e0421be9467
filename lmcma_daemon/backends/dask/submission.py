"""One task's way through Dask, in the client's thread, and what it means if that fails."""

import asyncio
import os
import pickle
from collections.abc import Callable
from functools import partial
from operator import methodcaller

import dask.config
from distributed import KilledWorker
from distributed.scheduler import NoValidWorkerError, NoWorkerError
from toolz import compose  # type: ignore[import-untyped]

from lmcma_daemon import __version__
from lmcma_daemon.errors import LmcmaError, ObjectiveError
from lmcma_daemon.objective.outcomes import Outcome

from .connection import POLL_SECONDS, Connection
from .remote import Task

_SUBMISSIONS = 3  # of one call; Dask itself moves each past several dead workers


def new_key() -> str:
    """Dask takes the part before the dash as the kind of task, and learns how long those take."""
    return f"lmcma-{os.urandom(16).hex()}"


async def run_task(
    connection: Connection, task: Task, key: str, has_workers: Callable[[], object]
) -> Outcome | None:
    """Run one call on the cluster. No error of Dask's counts as the objective's failure."""
    for _ in range(_SUBMISSIONS):
        while not has_workers():
            await asyncio.sleep(POLL_SECONDS)
        future = None
        try:
            with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1PB"}):
                future = connection.client.submit(_as_function(task), key=key)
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
                raise _cannot_run(connection, error) from None
            failure = connection.version_error("the scheduler drops our tasks") or connection.error(
                "Lost", "it drops our tasks; see its log"
            )
        else:
            connection.has_worked = True
            if not isinstance(outcome, LmcmaError):
                return outcome
            raise ObjectiveError(str(outcome)) if task.call else outcome
        finally:
            if future is not None:
                future.release()
        await asyncio.sleep(2 * POLL_SECONDS)  # for the watcher to see whether it is all gone
    raise failure


def _as_function(task: Task) -> object:
    """The task as bytes, to be unpickled as it runs.

    Had Dask to unpickle it, the scheduler would need this package, and a worker without it would
    die. It is all one object, or Dask would search the arguments for its own keys. No buffer lies
    beside the pickle: the scheduler would hold it as a memoryview, on which its pickler recurses.
    """
    return compose(methodcaller("evaluate"), partial(pickle.loads, pickle.dumps(task, 5)))


def _cannot_run(connection: Connection, error: BaseException) -> ObjectiveError:
    symptom = f"Dask worker cannot run the task ({connection.describe(error)})"
    about_us = "lmcma" in str(error) or "'Task' object" in str(error)
    if not about_us and (mismatch := connection.version_error(f"a {symptom}")):
        return mismatch
    return ObjectiveError(
        f"A {symptom}.\nInstall the same version of lmcma-daemon there as here "
        f"({__version__}), restart the Dask workers, and run again."
    )
