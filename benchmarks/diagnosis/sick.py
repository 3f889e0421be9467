"""Sick runs, and what the command of their diagnosis gains over going on as they are.

None of these objectives was used to develop the rules or to choose the remedies.
"""

import json
import math
import os
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import tomli_w

from benchmarks.paper.meter import Vector
from lmcma_daemon import open_state
from lmcma_daemon.diagnosis import SICK

N, SEEDS = 40, (1, 2, 3, 4, 5)
BUDGET = 200 * N
GOAL, WEIGHTS = np.cos(np.arange(N)), np.geomspace(1, 30, N)


def bowl(x: Vector) -> float:
    return float(WEIGHTS @ (x - GOAL) ** 2)


@cache
def _data() -> tuple[Vector, Vector]:
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(200, N))
    return inputs, inputs @ GOAL + rng.standard_t(2, 200)


def least_deviations(x: Vector) -> float:
    inputs, outputs = _data()
    return float(np.abs(inputs @ x - outputs).mean())


def worst_error(x: Vector) -> float:
    inputs, outputs = _data()
    return float(np.abs(inputs @ x - outputs).max())


def least_squares(x: Vector, rows: Vector | slice = slice(None)) -> float:
    inputs, outputs = _data()
    return float(((inputs[rows] @ x - outputs[rows]) ** 2).mean())


def minibatches(x: Vector, index: int) -> float:
    return least_squares(x, np.random.default_rng(index).integers(0, 200, 50))


def stock(x: Vector) -> float:
    """There must be enough in all."""
    return bowl(x) if x.sum() > N / 2 else math.inf


def stock_with_a_fine(x: Vector) -> float:
    return bowl(x) + 1000 * max(0.0, N / 2 - x.sum())


def clearance(x: Vector) -> float:
    """A simulator that fails inside a cylinder."""
    return bowl(x) if np.linalg.norm((x - GOAL)[:10]) > 3 else math.nan


CASES = minibatches, stock, clearance, stock_with_a_fine, least_deviations, worst_error


def _shell(folder: str, command: str) -> str:
    """With each `resume` in the foreground, so that it has ended on return."""
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    command = command.replace("lmcma resume", "lmcma resume --foreground")
    options = {"cwd": folder, "env": os.environ | {"PATH": path}, "stderr": subprocess.DEVNULL}
    return subprocess.run(
        ["sh", "-c", command], stdout=subprocess.PIPE, text=True, **options
    ).stdout


def _trial(name: str, method: str, seed: int) -> tuple[str, float, float, float] | None:
    """The code, and the true value: when it was found, after going on, and after the remedy."""

    def value(run: Path) -> float:
        state = open_state(run)
        return least_squares(state.mean) if name == "minibatches" else state.best_value

    config = {
        "problem": {"dimension": N, "x0": 3.0, "sigma0": 1.0},
        "objective": {"python": f"{__name__}:{name}", "folder": os.getcwd(), "workers": 0},
        "search": {"method": method, "seed": seed},
        "stop": {"max_evaluations": BUDGET},
    }
    config["objective"]["max_consecutive_failures"] = 1000
    config["objective"]["provide"] = ["index"] * (name == "minibatches")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "job.toml").write_text(tomli_w.dumps(config))
        report = json.loads(_shell(folder, "lmcma run job.toml --dir job; lmcma status job --json"))
        if not (found := [one for one in report["diagnosis"] if one["code"] in SICK]):
            return None
        before = value(Path(folder, "job"))
        _shell(folder, found[0]["command"])
        _shell(folder, f"lmcma resume job --set stop.max_evaluations={2 * BUDGET}")
        (fork,) = Path(folder).glob("job-*")
        return found[0]["code"], before, value(Path(folder, "job")), value(fork)


def remedies() -> None:
    print("objective, method: findings; medians when found, after going on, after the remedy")
    for f in CASES:
        for method in ("lmcma", "auto"):
            trials = list(filter(None, (_trial(f.__name__, method, seed) for seed in SEEDS)))
            line = f"{f.__name__}, {method}: {len(trials)} of {len(SEEDS)}"
            if trials:
                medians = np.median([trial[1:] for trial in trials], axis=0)
                wins = sum(remedied < on for _, _, on, remedied in trials)
                line += f" {sorted({trial[0] for trial in trials})}; "
                line += ", ".join(f"{x:.5g}" for x in medians) + f"; better in {wins}"
            print(line, flush=True)
