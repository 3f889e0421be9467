"""From a status: how far the nearest stop rule is, and why the best value may rest."""

import math

from lmcma_daemon.aliases import Json
from lmcma_daemon.states import RunState

from .remedies import as_sentences, diagnosis

_STALL = 1e-4  # a gain below this share of the best value, over the last third of the run
_YOUNG = 60  # generations, before which nothing counts as a stall


def forecast(status: Json) -> Json:
    """The keys `next_stop`, `progress`, `seconds_left` and `advice` of a status."""
    rules = _rules(status) if status.get("evaluations") is not None else []
    timed = [rule for rule in rules if rule[2] is not None]
    nearest = (
        min(timed, key=lambda rule: rule[2] or 0.0)
        if timed
        else max(rules, key=lambda rule: rule[1], default=(None, None, None))
    )
    for rule in rules:
        lucky = rule[0] == "target" and status.get("success") is False
        if rule[0] == status.get("stop_reason") and not lucky:
            nearest = rule[0], 1.0, None
    keys = "next_stop", "progress", "seconds_left"
    return dict(zip(keys, nearest, strict=True)) | {"advice": _advice(status)}


def _cost(status: Json, value: float) -> float:
    return -value if status["maximize"] else value


def _is_infeasible(status: Json) -> bool:
    return status.get("feasible") is False


def _trend(status: Json) -> list[tuple[float, float, float]]:
    """The run's trend, as rows of evaluations, best cost and σ."""
    rows = [row for row in status["trend"] if None not in row]
    return [(evaluations, _cost(status, best), sigma) for evaluations, best, sigma in rows]


def _way_to_target(status: Json) -> list[tuple[float, float]]:
    """Evaluations and cost at the start, two thirds of the way and now. With `noisy`, medians.

    With validation only its value counts. It has no trend here, and so gives no time left.
    """
    if status.get("validation_every"):
        best, trend = status["best_validation_value"], _trend(status)
        if best is None or not trend:
            return []
        return [trend[0][:2], *[(status["evaluations"], _cost(status, best))] * 2]
    if "median_trend" in status:
        rows = status["median_trend"]
        known = [(count, _cost(status, value)) for count, value in rows if value is not None]
        return (known[:1] * 2 + known)[-3:]
    trend = _trend(status)
    return [trend[i][:2] for i in (0, 2 * len(trend) // 3, -1)] if trend else []


def _rules(status: Json) -> list[tuple[str, float, float | None]]:
    """Each rule's name, the share done, and the seconds left."""
    stop, rate = status["stop"], status.get("evaluations_per_second")
    # A gradient of `auto` is one generation.
    size = max(status["population"], status["evaluations"] / (status["generation"] + 1))
    rules = []
    for name, done, per_second in (
        ("max_evaluations", status["evaluations"], rate),
        ("max_generations", status["generation"], rate and rate / size),
        ("max_time", status["running_seconds"], status["state"] == RunState.RUNNING),
    ):
        if limit := stop.get(name):
            left = max(0.0, limit - done) / per_second if per_second else None
            rules.append((name, min(done / limit, 1.0), left))
    if "target" in stop and (points := _way_to_target(status)):
        target = _cost(status, stop["target"])
        # Toward a small positive target, progress is even on a logarithmic scale.
        first, earlier, now = (
            math.log(max(cost, target)) - math.log(target) if target > 0 else max(cost - target, 0)
            for _, cost in points
        )
        left = None
        if rate and earlier > now:
            left = now / (earlier - now) * (points[2][0] - points[1][0]) / rate
        share = 1 - now / first if 0 < first < math.inf else float(not now)
        if status["noisy"]:  # the stop rule wants more evidence than this
            share = min(share, 0.99)
        if _is_infeasible(status):  # a value as good as the target is then worth nothing
            share, left = 0.0, None
        share = max(share, 0.0)
        rules.append(("target", share, left if left is None or math.isfinite(left) else None))
    return rules


def _advice(status: Json) -> str | None:
    """The diagnosis or, if there is none, why the best value may rest."""
    if status.get("stop_reason") or status.get("evaluations") is None:
        return None
    if findings := diagnosis(status):
        return as_sentences(findings)
    trend = _trend(status)
    # On the way to a feasible point, the best value may well get worse.
    if status["generation"] < _YOUNG or len(trend) < 3 or status["noisy"] or _is_infeasible(status):
        return None
    (then, cost_then, sigma_then), (now, cost, sigma) = trend[2 * len(trend) // 3], trend[-1]
    if cost_then - cost > _STALL * abs(cost):
        return None
    stall = f"The best value has hardly moved in {now - then:,.0f} evaluations."
    if status.get("method") == "auto":  # its best value also rests while it takes a gradient
        usual = "That is usual after a local end, until a wider search finds a better one."
        return f"{stall} {usual}" if status["restarts"] else None
    if status.get("max_restarts"):  # σ rises and falls with the restarts, and tells nothing
        return (
            f"{stall} That is usual with restarts, until one finds a better minimum; "
            f"{status['restarts']} of {status['max_restarts']} are used."
        )
    if sigma < sigma_then / 100:
        return f"{stall} The search is converging, perhaps on a local minimum."
    return f"{stall} The search may be learning a narrow valley; if it lasts, it gets a diagnosis."
