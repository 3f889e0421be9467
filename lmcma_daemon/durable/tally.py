"""A run's figures, which need no row of P or V: from a live search, or a commit and the journal."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from lmcma_daemon.aliases import Floats, Json
from lmcma_daemon.config import Stop
from lmcma_daemon.core import State
from lmcma_daemon.core.endings import ADVICE
from lmcma_daemon.core.state import FAILED, KNOWN, PENDING
from lmcma_daemon.storage.commit import Commit
from lmcma_daemon.storage.segment import RETRY, TOLD, VALUE, Record

from .identity import Identity, Notes

MESSAGES = {
    "target": "the target was reached",
    "max_evaluations": "max_evaluations was reached; raise it to go on",
    "max_generations": "max_generations was reached; raise it to go on",
    "max_time": "max_time was reached; raise it to go on",
} | ADVICE


def stop_reason(stop: Stop, s: "State | Tally", sign: float, seconds: float) -> str | None:
    """A key of MESSAGES. Only whole generations count, so the order of evaluations does not."""
    if stop.target is not None and s.best_cost <= sign * stop.target and s.generation:
        return "target"
    if s.ended:
        return s.ended
    if stop.max_evaluations is not None and s.evaluations >= stop.max_evaluations:
        return "max_evaluations"
    if stop.max_generations is not None and s.generation >= stop.max_generations:
        return "max_generations"
    return "max_time" if stop.max_time is not None and seconds >= stop.max_time else None


def finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


@dataclass
class Tally:
    """The first fields are as in State: of the generations told."""

    generation: int
    evaluations: int
    failures: int
    restarts: int
    restarted_at: int
    directions: int
    sigma: float
    best_cost: float
    ended: str
    seconds: float
    costs: dict[int, float | None]  # of the generation in progress; None is a failure

    @classmethod
    def of(cls, scalars: Json, costs: Floats, marks: Any, seconds: float) -> Self:
        known = np.flatnonzero(marks != PENDING).tolist()
        own = {field.name: scalars[field.name] for field in fields(cls) if field.name in scalars}
        partial = {i: None if marks[i] == FAILED else float(costs[i]) for i in known}
        return cls(**own, seconds=seconds, costs=partial)

    @classmethod
    def read(cls, commit: Commit, identity: Identity, records: Iterable[Record]) -> Self:
        p, record = identity.parameters, commit.record
        costs, marks = np.zeros(p.max_population), np.full(p.max_population, KNOWN, np.uint8)
        commit.read("costs", costs)
        commit.read("marks", marks)
        self = cls.of(record["scalars"], costs, marks, record["notes"]["seconds"])
        sign = -1.0 if identity.maximize else 1.0
        for kind, restarts, index, _, seconds, value in records:
            self.seconds = max(self.seconds, seconds)
            if kind == RETRY:
                self.costs = {i: cost for i, cost in self.costs.items() if cost is not None}
            elif kind != TOLD:
                self.costs[index] = sign * value if kind == VALUE else None
            else:
                self.evaluations, self.failures, self.best_cost = self.totals()
                if (self.generation - self.restarted_at) % p.period == 0:
                    self.directions = min(self.directions + 1, p.m)
                self.generation, self.sigma, self.costs = self.generation + 1, value, {}
                if restarts != self.restarts:
                    self.restarts, self.restarted_at, self.directions = restarts, self.generation, 0
        return self

    def totals(self) -> tuple[int, int, float]:
        """Evaluations, failures and the best cost, with the generation in progress."""
        known = [cost for cost in self.costs.values() if cost is not None]
        failures = self.failures + len(self.costs) - len(known)
        return self.evaluations + len(self.costs), failures, min([self.best_cost, *known])

    def facts(self, identity: Identity, notes: Notes) -> Json:
        """As strict JSON."""
        p, (evaluations, failures, best_cost) = identity.parameters, self.totals()
        objective, stop = identity.config.get("objective", {}), notes.live.get("stop", {})
        return {
            "state": notes.state,
            "objective": objective.get("benchmark") or notes.python or objective.get("command"),
            "dimension": p.dimension,
            "m": p.m,
            "directions": self.directions,
            "population": p.population_after(self.restarts),
            "generation": self.generation,
            "evaluations": evaluations,
            "failures": failures,
            "restarts": self.restarts,
            "starts": notes.starts,
            "best_value": finite(-best_cost if identity.maximize else best_cost),
            "sigma": self.sigma,
            "sigma0": identity.config["problem"]["sigma0"],
            "seed": p.seed,
            "maximize": identity.maximize,
            "noisy": p.noisy,
            "learn_scales": p.learn_scales,
            "max_restarts": p.max_restarts,
            "stop": {key: value for key, value in stop.items() if math.isfinite(value)},
            "stop_reason": notes.stop_reason,
            "stop_message": MESSAGES.get(notes.stop_reason or ""),
            "running_seconds": self.seconds,
            "committed_at": notes.committed_at,
            "host": notes.host,
            "memory_limit_bytes": notes.live.get("resources", {}).get("memory"),
            "memory_planned_bytes": notes.memory_planned_bytes,
            "disk_bytes": notes.disk_bytes,
        }
