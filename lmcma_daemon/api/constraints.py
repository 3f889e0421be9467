"""SciPy's `constraints`, as the numbers that an objective returns: each at most 0 where it is met.

SciPy's classes are known by their attributes, since SciPy is no dependency.
"""

import contextlib
import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.config import Config, Inputs, Uniform
from lmcma_daemon.config.settings import MOST_CONSTRAINTS
from lmcma_daemon.errors import InputError
from lmcma_daemon.objective.results import as_results, is_pair
from lmcma_daemon.objective.values import unwrapped
from lmcma_daemon.search import Parameters

_PAIR_SLACK = 1e-6  # in stored runs that have each equality as two inequalities
_FORMS = (
    'Give a dict such as {"type": "ineq", "fun": g}, where g(x) >= 0 is feasible, a '
    "NonlinearConstraint, a LinearConstraint, or a list of them. If f returns the constraints "
    "itself, give their number."
)


@dataclass(frozen=True)
class Constraint:
    """lower <= fun(x, *args) <= upper, where a side of one number holds for each of fun's."""

    name: str
    fun: Callable[..., Any]
    args: tuple[Any, ...]
    lower: Floats
    upper: Floats

    def values(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """With a lower and an upper side for each."""
        result = self.fun(x.copy(), *self.args)
        values = np.ravel(result)
        if values.dtype.kind not in "iuf":
            raise InputError(f"{self.name} returned {result!r:.60}. It must return real numbers.")
        if self.lower.size not in (1, values.size):
            raise InputError(
                f"{self.name} returned {values.size} numbers, but its lb and ub have "
                f"{self.lower.size}. Make them agree."
            )
        values, lower, upper = np.broadcast_arrays(values, self.lower, self.upper)
        return values, lower, upper


@np.errstate(all="ignore")  # inf - inf, on a side that is left out
def _parts(constraints: list[Constraint], x: Floats, slack: float | None) -> tuple[Floats, Floats]:
    """How far x is beyond each finite side, and from each equality.

    With a `slack`, an equality is two sides that far out.
    """
    values, lower, upper = map(
        np.concatenate, zip(*(c.values(x) for c in constraints), strict=True)
    )
    is_equality, margin = (lower == upper) & (slack is None), (slack or 0.0) * (lower == upper)
    sides = np.column_stack([lower - values - margin, values - upper - margin])
    is_side = np.isfinite(np.column_stack([lower, upper])) & ~is_equality[:, None]
    return sides[is_side], (values - upper)[is_equality]


def take_from(settings: dict[str, Any]) -> list[Constraint]:
    """Take SciPy's constraints out of the keywords. A count stays, for the config to check."""
    given = settings.get("constraints")
    if isinstance(given, str | numbers.Number | None) or getattr(given, "ndim", None) == 0:
        return []
    if isinstance(given, Iterable) and not (isinstance(given, Mapping) and given):
        found = [_parse_one(f"constraints[{k}]", item) for k, item in enumerate(given)]
    else:
        found = [_parse_one("constraints", given)]
    if found and settings.get("equalities"):
        raise InputError("SciPy's constraints say which are equalities. Leave out equalities=.")
    # One stands for their number until `counted` knows it, so that the method is checked.
    settings["constraints"] = int(bool(found))
    return found


def _parse_one(name: str, given: Any) -> Constraint:
    args: Any = ()
    if isinstance(given, Mapping):
        kind = str(given.get("type")).lower()
        if kind not in ("eq", "ineq"):
            raise InputError(
                f'{name} has the type {given.get("type")!r:.60}. Give "ineq" for fun(x) >= 0, or '
                '"eq" for fun(x) = 0.'
            )
        fun, args = given.get("fun"), given.get("args", ())
        sides = 0.0, math.inf if kind == "ineq" else 0.0
        keep_feasible = given.get("keep_feasible")
    elif hasattr(given, "lb") and hasattr(given, "ub"):
        # Bounds have neither, and differential_evolution takes them as a constraint on x itself.
        fun, sides = getattr(given, "fun", np.asarray), (given.lb, given.ub)
        if hasattr(given, "A"):
            fun, args = _product, (given.A,)
        keep_feasible = getattr(given, "keep_feasible", False)
    else:
        raise InputError(f"{name} is {given!r:.60}, which is no constraint. {_FORMS}")
    if np.any(keep_feasible):
        raise InputError(
            f"{name} has keep_feasible=True, but the search learns a constraint by calling f on "
            "both sides of it. Leave it out, and return inf where f has no value. Give limits on "
            "single variables as bounds=, which are never left."
        )
    if not callable(fun):
        raise InputError(f"The fun of {name} is {fun!r:.60}. Give a function of x.")
    if not isinstance(args, Iterable):
        raise InputError(f"The args of {name} are {args!r:.60}. Give a tuple: ({args!r:.60},).")
    return Constraint(name, fun, tuple(args), *_sides(name, *sides))


def _product(x: Floats, matrix: Any) -> Any:
    return matrix @ x


def _sides(name: str, lb: Any, ub: Any) -> tuple[Floats, Floats]:
    try:
        lower, upper = np.broadcast_arrays(*(np.array(side, float).ravel() for side in (lb, ub)))
    except (TypeError, ValueError):
        raise InputError(
            f"The lb and ub of {name} must each be one number, or as many as it has values."
        ) from None
    if (bad := ~((lower <= upper) & (lower < math.inf) & (upper > -math.inf))).any():
        k = bad.argmax()
        raise InputError(
            f"No value lies between the lb {lower[k]} and the ub {upper[k]} of {name}. Give "
            "lb <= ub, with -inf or inf for an open side."
        )
    return lower, upper


def counted(
    constraints: list[Constraint], config: Config, inputs: Inputs, stored: Parameters | None
) -> Config:
    """The config with how many numbers they come to. Only a call tells, so each is called at x0."""
    if not constraints:
        return config
    total = equalities = 0
    start = sum(inputs.x0) / 2 if isinstance(inputs.x0, Uniform) else inputs.x0
    x = np.clip(np.full(inputs.dimension, start), inputs.lower, inputs.upper)
    for constraint in constraints:
        try:
            sides, equal = map(len, _parts([constraint], x, None))
            total, equalities = total + sides + equal, equalities + equal
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"{constraint.name} raised {type(error).__name__} at x0, which has "
                f"{len(x):,} variables: {error}. It must work there, to show how many values it "
                "has. Mend it, or start elsewhere."
            ) from error
    if total > MOST_CONSTRAINTS:
        raise InputError(
            f"The constraints have {total:,} finite sides and equalities, and the limit is "
            f"{MOST_CONSTRAINTS:,}. Give limits on single variables as bounds, or return the "
            "largest of a group."
        )
    if stored and (stored.constraints, stored.equalities) == (total + equalities, 0):
        total, equalities = stored.constraints, 0
    problem = replace(config.problem, constraints=total, equalities=equalities)
    return replace(config, problem=problem)


def data_of(constraints: list[Constraint]) -> list[object]:
    """What tells them from others, apart from their code."""
    return [(c.lower, c.upper, list(map(_numbers_of, c.args))) for c in constraints]


def _numbers_of(argument: Any) -> Any:
    if not hasattr(argument, "tocsr"):
        return argument
    sparse = argument.tocsr()
    return sparse.data, sparse.indices, sparse.indptr


def maxcv(constraints: list[Constraint], x: Floats, violation: float | None) -> float | None:
    """The largest violation at x as SciPy counts it, which gives an equality no slack."""
    if violation is not None and any((c.lower == c.upper).any() for c in constraints):
        with contextlib.suppress(Exception):  # a run's result is not lost for this figure
            return float(np.max(_parts(constraints, x, 0.0)[0], initial=violation))
    return violation


def _numbers(constraints: list[Constraint], slack: float | None, x: Floats) -> Floats:
    return np.concatenate(_parts(constraints, x, slack))


def joined(
    f: Callable[..., Any], constraints: list[Constraint], p: Parameters, batch: bool
) -> Callable[..., Any]:
    """The objective that returns the constraints too, so that they run wherever it does."""
    slack = None if p.equalities else 0.0 if p.constraint_tolerance else _PAIR_SLACK
    return partial(_call_batch if batch else _call, f, partial(_numbers, constraints, slack))


def _call(f: Callable[..., Any], excess: Callable[..., Floats], x: Floats, /, **more: Any) -> Any:
    return _with_constraints(f(x.copy(), **more), excess(x))  # f may change its point


def _call_batch(
    f: Callable[..., Any], excess: Callable[..., Floats], x: Floats, /, **more: Any
) -> Any:
    results = as_results(f(x.copy(), **more), len(x))
    return [_with_constraints(result, excess(row)) for result, row in zip(results, x, strict=True)]


def _with_constraints(result: Any, excess: Floats) -> Any:
    result = unwrapped(result)
    if is_pair(result):
        return result[0], _with_constraints(result[1], excess)
    if not isinstance(result, Mapping):
        result = {"value": result}
    if "constraints" in result:
        raise InputError(
            "f returned constraints, and SciPy's are given too. Return them all from f, and give "
            "their number as constraints=."
        )
    return {**result, "constraints": excess}
