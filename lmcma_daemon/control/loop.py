"""The main loop, of the daemon and of `minimize`."""

from collections.abc import Callable, Iterator

from lmcma_daemon.backends.evaluator import Evaluator
from lmcma_daemon.objective.interrupt import Interrupt
from lmcma_daemon.run.recheck import Recheck
from lmcma_daemon.run.run import Run


def generations(
    run: Run,
    evaluator: Evaluator,
    recheck: Recheck,
    interrupt: Interrupt,
    obey: Callable[[], bool],
    forks: bool = False,
) -> Iterator[None]:
    """Drive the run until it is finished, and yield after each generation.

    `obey` does what the interrupt was set for, and returns whether to go on. `forks` says that the
    workers are forks of this process.
    """
    while recheck.is_due or not run.stop_reason:
        if interrupt.level:
            if not obey():
                return
            continue
        if forks:
            with run.mutex:  # a fork in the middle of a snapshot would inherit h5py's locks
                evaluator.start()
        before = run.generation
        if recheck.is_due:
            recheck.step()
        else:
            run.step(evaluator)
        if run.generation > before:
            yield
