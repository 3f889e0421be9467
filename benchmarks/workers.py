"""What worker processes gain and cost, each as a ratio of two timings from the same run.

Run from the project's folder: python benchmarks/workers.py
"""

import multiprocessing
import statistics
import time

import numpy as np

from lmcma_daemon.backends.evaluator import Evaluator
from lmcma_daemon.config.settings import Objective
from lmcma_daemon.objective.interrupt import Interrupt

ROUNDS = 9


class Generation:
    """Each point costs one copy to form, in the daemon and in a worker's buffer alike."""

    first_number = generation_seed = 0

    def __init__(self, population, dimension, distinct=1):
        self.population, self.dimension = population, dimension
        self.pending = list(range(population))
        sources = [np.ones(dimension) for _ in range(distinct)]
        self.points = [sources[index % distinct] for index in self.pending]

    def stream(self, indices):
        return (self.points[index].copy() for index in indices)

    def fill(self, index, out):
        np.copyto(out, self.points[index])

    def record(self, index, value):
        if value is None:
            raise RuntimeError(f"evaluation {index} failed")


def sleeper(x):
    time.sleep(0.05)
    return 0.0


def instant(x):
    return 0.0


def echo(pipe):
    while message := pipe.recv():
        pipe.send(message)


def seconds(action):
    began = time.perf_counter()
    action()
    return time.perf_counter() - began


def evaluator(function, dimension, workers):
    settings = Objective(python=f"{__file__}:{function.__name__}", workers=workers)
    return Evaluator(settings, dimension, maximize=False, interrupt=Interrupt())


def speedup():
    work, times = Generation(24, 100), []
    for workers in (1, 6):
        with evaluator(sleeper, 100, workers) as running:
            running.start()
            times.append(min(seconds(lambda: running.evaluate(work)) for _ in range(3)))
    return times


def added_and_unit(work, unit):
    """Medians per evaluation: what a worker adds to evaluating here, and one call of `unit`."""
    dimension, added, units = work.dimension, [], []
    with evaluator(instant, dimension, 0) as here, evaluator(instant, dimension, 1) as there:
        for _ in range(ROUNDS + 1):
            added.append(
                seconds(lambda: there.evaluate(work)) - seconds(lambda: here.evaluate(work))
            )
            units.append(seconds(lambda: [unit(x) for x in work.points]))
    return [statistics.median(times[1:]) / work.population for times in (added, units)]


def against_a_pipe():
    near, far = multiprocessing.Pipe()
    process = multiprocessing.Process(target=echo, args=(far,), daemon=True)
    process.start()
    times = added_and_unit(Generation(2000, 1000), lambda x: (near.send(1.0), near.recv()))
    near.send(None)
    process.join()
    return times


def against_a_copy(distinct):
    """A search reads many rows for each point. One source alone may stay in a large cache."""
    return added_and_unit(Generation(45, 10**6, distinct), lambda x: len(x.copy()))


def main():
    for title, measure in [
        ("50 ms objective, population 24: time with 1 worker / with 6", speedup),
        ("n = 1,000: added by a worker / one Pipe round trip of a float", against_a_pipe),
        ("n = 1,000,000: added by a worker / one copy of the point", lambda: against_a_copy(15)),
        ("    the same, with every point copied from one source", lambda: against_a_copy(1)),
    ]:
        top, bottom = measure()
        print(f"{title}: {top / bottom:.2f}  ({1e3 * top:.3f} ms / {1e3 * bottom:.3f} ms)")


if __name__ == "__main__":
    main()
