"""Runs the library to a budget or a target, and keeps the median over seeds."""

import math
import statistics
from collections.abc import Callable
from functools import partial

from benchmarks.paper.cache import Result, cached, code_key
from benchmarks.paper.meter import Function
from lmcma_daemon import LMCMA


def advance(search: LMCMA, f: Function, budget: float, target: float = -math.inf) -> Result:
    while search.evaluations < budget and search.best_value > target and not search.stop_reason:
        points = search.ask()
        search.tell(points, [f(x) for x in points])
    return {"evaluations": search.evaluations, "best": search.best_value}


def medians(
    method: str, key: tuple[object, ...], run: Callable[[int], Result], seeds: int
) -> Result:
    results = [
        cached("auto", (*code_key(method), *key, seed), partial(run, seed))
        for seed in range(1, seeds + 1)
    ]
    return {name: statistics.median(result[name] for result in results) for name in results[0]}
