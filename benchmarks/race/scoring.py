"""Traces, the marks that the rivals set, and how soon an entrant reaches them."""

import json
import math
import warnings
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.paper.cache import Result, cached, code_key
from benchmarks.paper.meter import Stop, Vector
from benchmarks.race.entrants import ENTRANTS, PAPER, RIVALS
from benchmarks.race.problems import make
from benchmarks.race.referee import READINGS, Referee

MARKS = Path(__file__).with_name("marks.json")
SEEDS = (1, 2, 3)
HALF = READINGS // 2 - 1  # the reading at half the budget
IN_TIME = 2  # times the evaluations of the fastest rival


@dataclass(frozen=True)
class Mark:
    """The lowest value that any rival has with half the budget, and who got there first."""

    value: float
    evaluations: int
    by: str


def _run(entrant: str, name: str, seed: int) -> Result:
    problem = make(name, seed)
    referee, (_, search) = Referee(problem), ENTRANTS[entrant]
    with suppress(Stop), warnings.catch_warnings(action="ignore"):
        search(referee, problem.x0.copy(), problem.sigma0, seed)
    trace = referee.trace()
    return {"evaluations": referee.evaluations, "best": trace[-1], "trace": trace}


def _traces(entrant: str, name: str) -> Vector:
    """A row of readings for each seed."""
    results = [
        cached("race", (*code_key(entrant), name, seed), partial(_run, entrant, name, seed))
        for seed in SEEDS
    ]
    return np.nan_to_num(np.array([result["trace"] for result in results]), nan=1e300)


def median_trace(entrant: str, name: str) -> Vector:
    return np.asarray(np.median(_traces(entrant, name), axis=0))


def _evaluations_to(value: float, trace: Vector, name: str) -> float:
    reached = np.flatnonzero(trace <= value)
    return (int(reached[0]) + 1) * make(name, 1).budget // READINGS if len(reached) else math.inf


def set_mark(name: str) -> Mark:
    traces = {rival: median_trace(rival, name) for rival in RIVALS}
    half, end = (float(min(trace[i] for trace in traces.values())) for i in (HALF, -1))
    value = max(half, end + max(1e-6, 1e-5 * abs(end)))  # there is no race for the last digits
    spent = {rival: _evaluations_to(value, trace, name) for rival, trace in traces.items()}
    fastest = min(spent, key=lambda rival: spent[rival])
    return Mark(value, int(spent[fastest]), fastest)


def read_marks() -> dict[str, Mark]:
    return {name: Mark(**fields) for name, fields in json.loads(MARKS.read_text()).items()}


def write_marks(marks: dict[str, Mark]) -> None:
    lines = [f" {json.dumps(name)}: {json.dumps(asdict(mark))}" for name, mark in marks.items()]
    MARKS.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def ratio(entrant: str, name: str, mark: Mark) -> float:
    """The entrant's evaluations to the mark, over the fastest rival's. Infinite if it never is."""
    traces = _traces(entrant, name)
    if entrant not in RIVALS:
        # A challenger's run ends at the mark, so under noise it cannot drift off again.
        traces = np.minimum.accumulate(traces, axis=1)
    return _evaluations_to(mark.value, np.median(traces, axis=0), name) / mark.evaluations


def keeps_up(entrant: str, name: str) -> bool:
    """Whether it reaches within the budget what the paper's method has with half of it."""
    return bool(median_trace(entrant, name).min() <= median_trace(PAPER, name)[HALF])
