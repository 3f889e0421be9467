"""Whether a run counts as noisy, and so which point and value it gives as its best.

While `auto` takes the objective to be noisy, the best point is the mean, and the best value is the
estimate of the mean's. The lowest single value would be luck. With constraints, the best point is
the best feasible one or, until there is one, that with the least violation.
"""

import math
from typing import TYPE_CHECKING, NamedTuple

from lmcma_daemon.aliases import Floats
from lmcma_daemon.search import Parameters, Search, State

if TYPE_CHECKING:
    from lmcma_daemon.durable.counters import Counters

SURE = 3  # standard errors by which an estimate must beat a value


def finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def is_noisy(p: Parameters, s: "State | Counters") -> bool:
    """Whether one value proves nothing: by the setting, or by what `auto` has measured."""
    return s.auto.best_is_luck if s.auto else p.noisy


def needs_history(p: Parameters) -> bool:
    """Whether the history decides when the run stops. `auto` keeps its own estimate instead."""
    return p.noisy


def best_x(search: Search) -> Floats:
    auto = search.state.auto
    return search.mean_point if auto and auto.best_is_luck else search.best_x


def best_cost(s: "State | Counters", lowest: float) -> float:
    """The cost of `best_x`, given the lowest single one."""
    return s.auto.mean_cost if s.auto and s.auto.best_is_luck else lowest


def best_value(search: Search) -> float:
    return search.space.sign * best_cost(search.state, search.leader()[1])


class Feasibility(NamedTuple):
    """Of the best point. Both are None in a run without constraints."""

    feasible: bool | None = None  # None too while noise leaves it in doubt
    violation: float | None = None  # the largest constraint or 0; None too until it is finite


def feasibility_of(
    p: Parameters, s: "State | Counters", leader: tuple[float, float] | None = None
) -> Feasibility:
    """`leader` is the cost and violation of the best single point, if not the one told."""
    if not p.constraints:
        return Feasibility()
    if s.auto and s.auto.best_is_luck:
        return Feasibility(s.auto.mean_feasible, finite(s.auto.mean_violation))
    cost, violation = leader or (s.best_cost, s.best_violation)
    if cost == math.inf:
        return Feasibility(False)
    return Feasibility(violation <= p.constraint_tolerance, finite(violation))


def feasibility(search: Search) -> Feasibility:
    leader = search.leader()[1], search.best_violation
    return feasibility_of(search.parameters, search.state, leader)


class Figures(NamedTuple):
    """What `auto` has measured, in the user's sign. None is not known."""

    phase: str | None = None
    start_value: float | None = None
    mean_value: float | None = None
    mean_error: float | None = None


def figures(s: "State | Counters", sign: float) -> Figures:
    if not (auto := s.auto):
        return Figures()
    mean = finite(sign * auto.mean_cost)
    error = None if mean is None else finite(auto.mean_error)
    return Figures(auto.phase, finite(sign * auto.start_cost), mean, error)
