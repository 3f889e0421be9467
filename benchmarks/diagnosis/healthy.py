"""Searches that do well, and must never be called sick."""

import hashlib
import math
from collections import Counter
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.paper.cache import AUTO, Result, cached, code_key
from benchmarks.paper.meter import Stop
from benchmarks.paper.plans import ENOUGH, FUNCTIONS
from benchmarks.paper.trials import TARGET
from benchmarks.race.problems import NAMES, make
from benchmarks.race.referee import READINGS, Referee
from benchmarks.race.scoring import IN_TIME, SEEDS, read_marks
from lmcma_daemon import LMCMA, diagnosis
from lmcma_daemon.objective.benchmarks import benchmark

SEARCHES: dict[str, dict[str, Any]] = {
    AUTO: {"method": "auto"},
    "paper": {"method": "lmcma"},
    "noisy": {"noisy": True},
    "learn_scales": {"learn_scales": True},
}
EVERY = 20  # generations between two diagnoses
_SOURCE = sorted(Path(diagnosis.__file__).parent.glob("*.py"))
_CODE = hashlib.sha256(b"".join(map(Path.read_bytes, _SOURCE))).hexdigest()[:10], *code_key(AUTO)


def _drive(search: LMCMA, f: Any) -> Result:
    """Run to the end. `found` has the evaluation at which each code first showed."""
    found: dict[str, int] = {}
    with search, suppress(Stop):
        while not search.stop_reason:
            points = search.ask()
            search.tell(points, [f(x) for x in points])
            if search.generation % EVERY == 0 or search.stop_reason:
                for finding in search.result.diagnosis:
                    found.setdefault(finding["code"], search.evaluations)
    return {"evaluations": search.evaluations, "best": search.best_value, "found": found}


def _race(entrant: str, name: str, seed: int) -> Result:
    problem = make(name, seed)
    referee, search = (
        Referee(problem),
        LMCMA(problem.x0, problem.sigma0, seed=seed, **SEARCHES[entrant]),
    )
    referee.mean = lambda: search.mean
    return _drive(search, referee) | {"trace": referee.trace()}


def race() -> None:
    """A run is in time if the median of its seeds is, or if it alone is and x0 was not enough."""
    marks = read_marks()
    for entrant in SEARCHES:
        counts: Counter[tuple[bool, bool]] = Counter()
        for name in NAMES:
            key, mark = (*_CODE, entrant, name), marks[name]
            runs = [cached("diagnosis", (*key, k), partial(_race, entrant, name, k)) for k in SEEDS]
            readings = math.floor(IN_TIME * mark.evaluations * READINGS / make(name, 1).budget)
            reached = [min(run["trace"][:readings]) <= mark.value for run in runs]
            for seed, run, in_time in zip(SEEDS, runs, reached, strict=True):
                problem = make(name, seed)
                in_time &= problem.true(problem.x0) > mark.value
                in_time |= 2 * sum(reached) > len(reached)
                counts[in_time, bool(run["found"])] += 1
                if run["found"]:
                    standing = "IN TIME" if in_time else "late"
                    print(f"  {entrant} on {name}, seed {seed}, {standing}: {run['found']}")
        for in_time, words in ((True, "in time"), (False, "late")):
            total = counts[in_time, True] + counts[in_time, False]
            print(f"{entrant}: {counts[in_time, True]} of {total} runs {words} got a finding")


def _paper(name: str, n: int, rotated: bool, seed: int) -> Result:
    """Without the target, which would excuse the last part of the run."""
    f, x0 = benchmark(name, n, rotated), np.random.default_rng(seed).uniform(-5, 5, n)
    search = LMCMA(x0, 3.0, method="lmcma", seed=seed, max_evaluations=ENOUGH * n)

    def until_the_target(x: Any) -> float:
        if (value := f(x)) < TARGET:
            raise Stop
        return value

    return _drive(search, until_the_target)


def paper() -> None:
    for n, seeds in ((8, 3), (32, 3), (128, 1)):
        cases = [
            (f, n, rotated, k + 1) for f in FUNCTIONS for rotated in (0, 1) for k in range(seeds)
        ]
        runs = {
            case: cached("diagnosis", (*_CODE, *case), partial(_paper, *case)) for case in cases
        }
        sick = {case: run["found"] for case, run in runs.items() if run["found"]}
        print(f"n = {n}: {len(sick)} of {len(runs)} runs got a finding", sick or "")
