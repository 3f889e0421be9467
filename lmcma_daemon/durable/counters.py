"""A run's figures, and the report that shows them. They need no row of P or V."""

import math
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from lmcma_daemon.aliases import Floats, Json
from lmcma_daemon.config import Config
from lmcma_daemon.core.state import FAILED, KNOWN, PENDING
from lmcma_daemon.storage.commit import Commit

from .metadata import RunInfo, RunStatus
from .stop_rules import MESSAGES


def finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


@dataclass
class Counters:
    """How far a run has come. The first fields are as in State: of the generations told."""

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
    def read(cls, commit: Commit, info: RunInfo) -> Self:
        size = info.parameters.max_population
        costs, marks = np.zeros(size), np.full(size, KNOWN, np.uint8)
        commit.read("costs", costs)
        commit.read("marks", marks)
        return cls.of(commit.record["scalars"], costs, marks, RunStatus.of(commit).seconds)

    def totals(self) -> tuple[int, int, float]:
        """Evaluations, failures and the best cost, with the generation in progress."""
        known = [cost for cost in self.costs.values() if cost is not None]
        failures = self.failures + len(self.costs) - len(known)
        return self.evaluations + len(self.costs), failures, min([self.best_cost, *known])

    def report(self, info: RunInfo, status: RunStatus, config: Config) -> Json:
        """The figures and the settings in force, as strict JSON with the keys of `status`."""
        p, (evaluations, failures, best_cost) = info.parameters, self.totals()
        objective = config.objective
        return {
            "state": status.state,
            "objective": objective.benchmark
            or objective.python
            or list(objective.command or ())
            or None,
            "dimension": p.dimension,
            "m": p.m,
            "directions": self.directions,
            "population": p.population_after(self.restarts),
            "generation": self.generation,
            "evaluations": evaluations,
            "failures": failures,
            "restarts": self.restarts,
            "starts": status.starts,
            "best_value": finite(info.sign * best_cost),
            "sigma": self.sigma,
            "sigma0": config.problem.sigma0,
            "seed": p.seed,
            "maximize": config.problem.maximize,
            "noisy": p.noisy,
            "learn_scales": p.learn_scales,
            "max_restarts": p.max_restarts,
            "stop": {key: value for key, value in vars(config.stop).items() if value is not None},
            "stop_reason": status.stop_reason,
            "stop_message": MESSAGES.get(status.stop_reason or ""),
            "running_seconds": self.seconds,
            "committed_at": status.committed_at,
            "host": status.host,
            "memory_limit_bytes": config.resources.memory,
            "memory_planned_bytes": status.memory_planned_bytes,
            "disk_bytes": status.disk_bytes,
        }
