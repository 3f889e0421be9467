"""An old run in memory, as the record and the arrays of a commit of format 3.

The paper's method gets its private part, and so keeps its points. `auto` gets none.
"""

import math
from dataclasses import asdict

import numpy as np

from lmcma_daemon.aliases import Arrays, Json

from .ledger import Scores
from .payload import Metrics
from .run import OldRun
from .search.auto_state import PHASES, RECENT
from .search.state import State
from .totals import Key, keys_of

_COUNTS = (
    *("sigma", "generation", "evaluations", "failures", "restarts", "restarted_at", "directions"),
    *("median_cost", "flat_for", "valid_from", "changed_at"),
)
_USAGE = "workers", "calls", "offered", "busy", "starved", "waiting_for"
_TABLES = "costs", "marks", "constraints", "slots", "born", "gram", "norms"
_PRIVATE_SCALARS = "success", "has_previous", "lowest_median", "lowest_at", "overshoot"
_PRIVATE_VECTORS = "path", "sigma_path", "scale_path", "swing"


def content(run: OldRun) -> Json:
    """The record's entries that the run supplies, but for its notes and its position."""
    s, ledger = run.state, run.ledger
    scalars = {name: getattr(s, name) for name in _COUNTS}
    scalars |= {"size": run.search.population, "first_number": s.evaluations}
    checks = dict(ledger.checks)
    if run.commit.record["notes"].get("edited"):  # the next start checks the stored answer
        checks["differs"] = checks.get("differs") or "objective"
    usage = {key: value for key, value in ledger.vitals.get("usage", {}).items() if key in _USAGE}
    vitals = {"usage": usage, "census": ledger.vitals.get("census", [])}
    return {
        "scalars": scalars | {"answer": _answer(run)},
        "phases": list(PHASES) if s.auto else [],
        "ledger": {
            "validation": ledger.scores and _scores(ledger.scores, s.generation),
            "first_left_out": ledger.totals.first_left_out,
            "vitals": vitals | {"losses": vars(ledger.losses), "checks": checks},
        },
        "rules": "auto of format 2" if s.auto else "lmcma 1",
        "private": {} if s.auto else {name: getattr(s, name) for name in _PRIVATE_SCALARS},
    }


def _scores(scores: Scores, generation: int) -> Json:
    """x0 was never scored, and only a run that has yet to leave it makes up for that."""
    return asdict(scores) | {"generation": scores.generation or -1, "owes_start": not generation}


def _answer(run: OldRun) -> Json:
    s, a, p = run.state, run.state.auto, run.parameters
    answer = {
        name: getattr(s, name) for name in ("best_cost", "best_violation", "ended", "blocked")
    }
    if not a:
        return answer | {"noisy": p.noisy}
    same = (
        *("mean_cost", "mean_error", "mean_violation", "mean_feasible", "start_cost", "noise"),
        *("shares_noise", "constraints_vary", "settled", "wall_share", "phase", "first_step"),
    )
    is_inside = s.best_cost < math.inf and s.best_violation <= p.constraint_tolerance
    return answer | {
        **{name: getattr(a, name) for name in same},
        "best_feasible": bool(p.constraints) and is_inside,
        "is_mean": a.best_is_luck,
        "noisy": a.best_is_luck,
        "repeated_cost": s.best_cost if a.best_is_sure else math.inf,
        "ties": a.best_is_in_doubt,
        "fails_by_chance": a.lost > 0,
        "phase_text": PHASES[a.phase],
        "has_covariance": a.phase != "quasi_newton",
    }


def tables(run: OldRun) -> Arrays:
    """The arrays that do not grow with n. They need no vector and no row."""
    s, size, ledger = run.state, run.search.population, run.ledger
    arrays = {name: getattr(s, name) for name in _TABLES}
    arrays["history"] = np.pad(run.history, [(0, 0), (0, 1)], constant_values=math.nan)  # distance
    arrays |= dict.fromkeys(["metric_history", "metric_labels"], np.empty(0))
    arrays["recent"] = s.recent if s.auto else np.full(RECENT, math.inf)
    arrays["previous_costs"] = previous = np.full_like(s.previous_costs, math.inf)
    if s.has_previous or (s.auto and s.generation):
        previous[:size] = s.previous_costs[:size]
    arrays |= _named("metrics", list(ledger.totals.keys)) | {"metrics": ledger.totals.waiting(size)}
    arrays |= _flattened("totals", ledger.totals.sums)
    return arrays | _flattened("validated_totals", ledger.validated_totals)


def _named(dataset: str, keys: list[Key]) -> Arrays:
    return {
        f"{dataset}_names": np.array([name.encode() for name, _ in keys], "|S64"),
        f"{dataset}_lengths": np.array([length for _, length in keys], "<i8"),
    }


def _flattened(dataset: str, metrics: Metrics) -> Arrays:
    return _named(dataset, keys_of(metrics)) | {
        dataset: np.hstack([np.empty(0), *metrics.values()])
    }


def _private_vectors(s: State, bounded: bool) -> Arrays:
    names = () if s.auto else (*_PRIVATE_VECTORS, *["mean"] * bounded)
    return {f"private/{name}": getattr(s, name) for name in names}


def vectors(run: OldRun) -> Arrays:
    """The other arrays. This uses the run up: it takes over its memory, and frees that of V."""
    search, s = run.search, run.state
    run.read_vectors()
    if s.auto and s.auto.best_is_luck:
        search.form_mean(s.best_x)
    elif (index := search.leader()[0]) is not None:
        run.read_rows()
        s.best_x[:] = search.point(index)
    search.rows.release_v()
    arrays = {"mean": search.mean_view, "best_x": s.best_x, "scales": s.scales}
    return arrays | {"validated": run.ledger.validated} | _private_vectors(s, search.space.bounded)


def vector_names(run: OldRun) -> list[str]:
    private = _private_vectors(run.state, run.search.space.bounded)
    return ["mean", "best_x", "scales", "validated", *private]
