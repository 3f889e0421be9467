"""A run's figures, and the report that shows them. They need no row of P or V."""

from dataclasses import dataclass, field, fields
from typing import Any, Self

import numpy as np

from lmcma_daemon.aliases import Floats, Json
from lmcma_daemon.config import Config
from lmcma_daemon.diagnosis import assess
from lmcma_daemon.run import answer, history
from lmcma_daemon.run.answer import finite
from lmcma_daemon.run.evidence import Evidence
from lmcma_daemon.run.ledger import OBJECTIVE, stored_scores
from lmcma_daemon.run.stop_rules import EVIDENCE
from lmcma_daemon.run.validation import Scores
from lmcma_daemon.search import Parameters
from lmcma_daemon.search.auto_state import PHASES, AutoState
from lmcma_daemon.search.feasibility import standing
from lmcma_daemon.search.state import FAILED, KNOWN, PENDING
from lmcma_daemon.search.versions import needs_newer_version
from lmcma_daemon.storage.commit import Commit

from .metadata import RunInfo, RunStatus, stored_scalars

_TREND = [
    history.COLUMNS.index(name) for name in ("evaluations", "best_value", "sigma", "median_value")
]


def _divergence_warning(info: RunInfo) -> str | None:
    """What a run of algorithm version 1 is told, if version 2 mends it."""
    if not needs_newer_version(info.algorithm_version, info.parameters):
        return None
    return (
        "This run has algorithm version 1, whose noisy rule can diverge at a population of "
        f"{info.parameters.max_population:,}. To go on with the mended rule: "
        f"`lmcma fork DIR NEW --set problem.sigma0={info.config.problem.sigma0!r}`."
    )


def _seed_warning(info: RunInfo) -> str | None:
    """Values that share a seed differ between generations, which the success rule compares."""
    p, objective = info.parameters, info.config.objective
    words = (objective.command or ())[1:]
    # With another kind of objective, `provide` is for the validation.
    provided = "seed" in objective.provide and not (objective.command or objective.benchmark)
    if p.method == "auto" or p.noisy or not (provided or any("{seed}" in word for word in words)):
        return None
    return (
        "The objective gets a new seed in each generation, which may collapse σ under the paper's "
        'method. Set search.method = "auto" or search.noisy = true, in a new run or a fork.'
    )


def standing_warnings(info: RunInfo) -> list[str]:
    """What is wrong with a run for as long as it lives."""
    return [text for text in (_divergence_warning(info), _seed_warning(info)) if text]


def assessment(info: RunInfo, status: RunStatus, evidence: Evidence) -> Json:
    """The keys of `status` that say how well the run has really done."""
    verdict, findings = assess(status.stop_reason, evidence)
    keys: Json = {"success": None, "stop_message": None, "diagnosis": findings}
    usage = evidence.vitals.usage
    keys |= {"workers": usage.workers, "busy_share": usage.busy_share, **_trends(evidence)}
    if verdict:
        success, message, _ = verdict
        if _divergence_warning(info) and status.stop_reason == "sigma_diverged":
            message = "σ has diverged"  # and the objective is probably not to blame
        keys |= {"success": success, "stop_message": message}
    differs = evidence.vitals.checks.differs
    keys["objective_edited"] = status.edited or differs == OBJECTIVE
    if verdict and differs:
        keys |= {"success": False, "stop_message": f"the {differs} has changed since it finished"}
    if answer.needs_history(info.parameters):
        keys["median_trend"] = _median_trend(evidence)
    return keys


def _trends(e: Evidence) -> Json:
    """A few rows of evaluations, best value and σ, spread over the run, and their medians."""
    s, table = e.state, e.history_table
    count, rest = divmod(s.generation, history.stride(s.generation))
    picks = np.linspace(0, count - 1, min(count, 48 - bool(rest))).astype(int)
    rows = table[picks][:, _TREND].tolist()
    if rest:
        best = answer.best_cost(s, s.best_cost)
        rows.append([float(s.evaluations), e.sign * best, s.sigma, e.sign * s.median_cost])
    rows = [[finite(x) for x in row] for row in rows]
    return {"trend": [row[:3] for row in rows], "trend_medians": [row[3] for row in rows]}


def _median_trend(e: Evidence) -> list[list[float | None]]:
    """Evaluations and the typical value: at the start, two thirds of the way, and now."""
    evaluations, costs = e.column("evaluations", 0), e.sign * e.column("median_value", 0)
    count = len(costs)
    trend = []
    for end in (1, 2 * count // 3 + 1, count) if count else ():
        recent = sorted(costs[max(0, end - EVIDENCE) : end].tolist())
        trend.append([float(evaluations[end - 1]), finite(e.sign * recent[len(recent) // 2])])
    return trend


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
    median_cost: float  # this and the next two are as of the commit: `count` leaves them
    flat_for: int
    ended: str
    seconds: float
    costs: dict[int, float | None]  # of the generation in progress; None is a failure
    blocked: float = 0.0
    valid_from: int = 0
    changed_at: int = 0
    auto: AutoState | None = None  # as of the commit
    best_violation: float = 0.0
    violations: dict[int, float] = field(default_factory=dict)  # beside `costs`, with constraints
    scores: Scores | None = None  # of the validations

    @classmethod
    def of(
        cls,
        scalars: Json,
        costs: Floats,
        marks: Any,
        constraints: Floats,
        seconds: float,
        scores: Scores | None,
    ) -> Self:
        known = np.flatnonzero(marks != PENDING).tolist()
        own = {item.name: scalars[item.name] for item in fields(cls) if item.name in scalars}
        own["auto"] = AutoState(**own["auto"]) if own.get("auto") else None
        partial = {i: None if marks[i] == FAILED else float(costs[i]) for i in known}
        if constraints.size:
            own["violations"] = {i: float(constraints[i].max(initial=0.0)) for i in known}
        return cls(**own, seconds=seconds, costs=partial, scores=scores)

    @classmethod
    def read(cls, commit: Commit, info: RunInfo) -> Self:
        size = info.parameters.max_population
        costs, marks = np.zeros(size), np.full(size, KNOWN, np.uint8)
        commit.read("costs", costs)
        commit.read("marks", marks)
        if (constraints := np.zeros((size, info.parameters.constraints))).size:
            commit.read("constraints", constraints)
        seconds, scores = RunStatus.of(commit).seconds, stored_scores(commit)
        return cls.of(stored_scalars(commit), costs, marks, constraints, seconds, scores)

    def counts(self) -> tuple[int, int]:
        """Evaluations and failures, with the generation in progress."""
        failures = sum(cost is None for cost in self.costs.values())
        return self.evaluations + len(self.costs), self.failures + failures

    def leader(self, p: Parameters) -> tuple[float, float]:
        """The cost and the violation of the best point, with the generation in progress."""
        known = {index: cost for index, cost in self.costs.items() if cost is not None}
        if not p.constraints:
            return min([self.best_cost, *known.values()]), 0.0
        points = [(known[index], self.violations.get(index, 0.0)) for index in sorted(known)]
        told = self.best_cost, self.best_violation
        if self.auto and self.auto.constraints_vary:  # as in the search, only a tell decides then
            return told
        return min([told, *points], key=lambda x: standing(x[0], x[1], p.constraint_tolerance))

    def report(self, info: RunInfo, status: RunStatus, config: Config) -> Json:
        """The figures and the settings in force, as strict JSON with the keys of `status`."""
        p, objective, (evaluations, failures) = info.parameters, config.objective, self.counts()
        leader, scores = self.leader(p), self.scores or Scores()
        warnings = [*standing_warnings(info), *filter(None, [scores.warning])]
        return {
            "state": status.state,
            "objective": objective.benchmark
            or objective.python
            or list(objective.command or ())
            or None,
            "method": p.method,
            "precision": p.precision,
            "has_tensors": bool(info.layout),
            "dimension": p.dimension,
            "m": p.m,
            "directions": self.directions,
            "population": p.population_after(self.restarts),
            "generation": self.generation,
            "evaluations": evaluations,
            "failures": failures,
            "restarts": self.restarts,
            "starts": status.starts,
            "parent": info.parent,
            "best_value": finite(info.sign * answer.best_cost(self, leader[0])),
            "constraints": p.constraints,
            **answer.feasibility_of(p, self, leader)._asdict(),
            **scores.report(info.sign),
            "validation_every": config.validation.every if self.scores else None,
            "median_value": finite(info.sign * self.median_cost),
            **answer.figures(self, info.sign)._asdict(),
            "phase_text": PHASES[self.auto.phase] if self.auto else None,
            "sigma": self.sigma,
            "sigma0": config.problem.sigma0,
            "seed": p.seed,
            "maximize": config.problem.maximize,
            "noisy": answer.is_noisy(p, self),
            "learn_scales": p.learn_scales,
            "max_restarts": p.max_restarts,
            "stop": {key: value for key, value in vars(config.stop).items() if value is not None},
            "stop_reason": status.stop_reason,
            "warning": " ".join(warnings) or None,
            "running_seconds": self.seconds,
            "committed_at": status.committed_at,
            "host": status.host,
            "memory_limit_bytes": config.resources.memory,
            "memory_planned_bytes": status.memory_planned_bytes,
            "disk_bytes": status.disk_bytes,
            "journal_limit_bytes": config.resources.journal_limit,
        }
