"""`auto` and two-point SGD on each task, with the same start and budget."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from benchmarks.examples.baselines import Vector
from benchmarks.paper.cache import AUTO, Result
from benchmarks.tuning import tasks
from lmcma_daemon import minimize

SGD = "two-point SGD"


def two_point_sgd(task: tasks.Task, budget: int, seed: int, rate: float) -> Vector:
    """Each step follows the slope along one random direction, measured on one minibatch.

    The rate and the radius are meant for weights of 0.04, and are scaled to those of the task.
    """
    rng, x, radius = np.random.default_rng(seed), task.x0, 1e-3
    size = x.std() / 0.04
    for batch in range(budget // 2):
        z = size * rng.normal(size=len(x))
        rise = task.loss(x + radius * z, batch) - task.loss(x - radius * z, batch)
        x = x - rate * rise / (2 * radius) * z
    return x


@dataclass(frozen=True)
class Contest:
    make_task: Callable[[], tasks.Task]
    budget: int
    rate: float  # of two-point SGD

    def run(self, method: str, seed: int) -> Result:
        """The answer's test loss as "best", that of x0, and the growth of the weights."""
        task = self.make_task()
        if method == AUTO:
            options = {"provide": ["seed"], "seed": seed, "max_evaluations": self.budget}
            x = minimize(task.loss, task.x0, **options).x
        else:
            x = two_point_sgd(task, self.budget, seed, self.rate)
        return {
            "best": task.test(x),
            "start": task.test(task.x0),
            "growth": float(x.std() / task.x0.std()),
            "evaluations": self.budget,
        }


CONTESTS = {
    "layer": Contest(partial(tasks.layer, 1.0), budget=3000, rate=3e-5),
    "small-layer": Contest(partial(tasks.layer, 1e-3), budget=3000, rate=3e-5),
    "large-layer": Contest(partial(tasks.layer, 1e3), budget=3000, rate=3e-5),
    "reviews": Contest(tasks.reviews, budget=2000, rate=1e-3),
}
