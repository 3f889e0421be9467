"""Each example against its baseline. Both sides call the same objective, equally often.

The point that is judged is `auto`'s answer and the rival's last mean, on episodes or images that
neither side has seen, also not in a validation.
"""

import resource
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.examples import baselines
from benchmarks.examples.baselines import Totals, Vector
from benchmarks.paper.cache import ROOT, Result
from lmcma_daemon import open_state

TEST_EPISODES = 20


@dataclass(frozen=True)
class Contest:
    """`judge` gives the figures of a point, of which "best" is the one that counts."""

    config: str
    budget: int
    figures: dict[str, str]  # their titles
    start: Callable[[int], Vector]
    rival: str
    run_rival: Callable[[Vector, int, int], tuple[Vector, Totals]]
    judge: Callable[[Vector, Totals], dict[str, Any]]
    seeds: int
    sets: tuple[str, ...] = ()

    def of_rival(self, seed: int) -> Result:
        x, totals = self.run_rival(self.start(seed), self.budget, seed)
        return self.judge(x, totals) | {"evaluations": self.budget}

    def of_auto(self, seed: int) -> Result:
        """Run the config as it is, but for the seed and the start that the rival has too."""
        before = _children_seconds()
        with tempfile.TemporaryDirectory() as folder:
            x0, run = Path(folder, "x0.npy"), Path(folder, "run")
            np.save(x0, self.start(seed))
            sets = f"problem.x0={x0}", f"search.seed={seed}", f"stop.max_evaluations={self.budget}"
            sets += self.sets
            command = "run", ROOT / "configs" / self.config, "--dir", run
            done = subprocess.run(
                [sys.executable, "-m", "lmcma_daemon", *command, *(f"--set={s}" for s in sets)],
                capture_output=True,
                text=True,
            )
            if done.returncode:
                raise SystemExit(f"The daemon failed on {self.config}:\n{done.stderr}")
            with open_state(run) as state:
                return self.judge(state.best_x, state.totals) | {
                    "evaluations": state.evaluations,
                    "daemon_seconds": _children_seconds() - before,
                }


def _children_seconds() -> float:
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    return used.ru_utime + used.ru_stime


def control(task: str, seeds: int) -> Contest:
    from configs import policy

    env = policy.environment(task)
    n = env.action_space.shape[0] * env.observation_space.shape[0]
    train = partial(policy.train, task=task)

    def judge(x: Vector, totals: Totals) -> dict[str, Any]:
        act, first = policy.make_policy(x, totals), 2 * policy.HELD_OUT
        returns = [policy.play(act, first + k, task)[0] for k in range(TEST_EPISODES)]
        return {"best": float(np.mean(returns))}

    sections = "objective", "validation"
    return Contest(
        config="policy.toml",
        budget=1500,
        figures={"best": "return"},
        start=lambda seed: np.zeros(n),
        rival="ARS",
        run_rival=lambda x, budget, seed: baselines.ars(train, x, budget, seed),
        judge=judge,
        seeds=seeds,
        sets=(f"problem.dimension={n}", *(f"{name}.args.task={task}" for name in sections)),
    )


def digits() -> Contest:
    from configs import network

    def loss(x: Vector, seed: int) -> float:
        return float(network.train(x, seed)["value"])

    def judge(x: Vector, totals: Totals) -> dict[str, Any]:
        score = network.score(x, network.TEST)
        return {"best": score["value"], "accuracy": score["accuracy"]}

    return Contest(
        config="network.toml",
        budget=10_000,
        figures={"best": "cross-entropy", "accuracy": "accuracy"},
        start=network.first_weights,
        rival="OpenAI-ES",
        run_rival=lambda x, budget, seed: (baselines.openai_es(loss, x, budget, seed), {}),
        judge=judge,
        seeds=10,
    )


CONTESTS = {  # each imports its own packages
    "hopper": partial(control, "Hopper-v5", 20),
    "walker": partial(control, "Walker2d-v5", 20),
    "cheetah": partial(control, "HalfCheetah-v5", 20),
    "swimmer": partial(control, "Swimmer-v5", 10),
    "network": digits,
}
