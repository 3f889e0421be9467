"""A result with several numbers: a value with its constraints and metrics."""

import math
import reprlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from lmcma_daemon.aliases import Floats

from .values import TEXT, BadValue, as_number, as_value, unwrapped

# A number, or a list of them as a vector of doubles. `totals` has the same form.
Metrics = dict[str, float | Floats]

MOST_METRICS = 64
MOST_METRIC_NUMBERS = 4096  # of one evaluation, all metrics together
LONGEST_NAME = 64  # bytes of UTF-8

_PLAIN = (float, int, np.generic, np.ndarray)
_CONSTRAINTS, _METRIC = "bad constraints", "bad metric"  # kinds of failure
_FEWER = "Return fewer, and write the rest to a file of your own."


class Measured(NamedTuple):
    """A checked result. One that is only a value stays a float."""

    value: float  # in the user's sign
    constraints: tuple[float, ...]  # problem.constraints of them, or none with an infinite value
    metrics: Metrics


Result = float | Measured


def as_result(result: Any, maximize: bool, constraints: int = 0, optional: bool = False) -> Result:
    """Check what the objective returned. With `optional`, it may leave out its constraints.

    What is returned shares no memory with `result`, whose arrays the objective may use again.
    """
    fields = None if isinstance(result, _PLAIN) else _fields(result)
    if fields is None:
        value = as_value(result, maximize)
        if constraints and not optional and math.isfinite(value):
            raise _no_constraints(constraints, ())
        return value
    value = as_value(fields.pop("value"), maximize)
    given = _constraints(fields.pop("constraints", None), constraints, value)
    if constraints and not (given or optional) and math.isfinite(value):
        raise _no_constraints(constraints, fields)
    return Measured(value, given, _metrics(fields)) if given or fields else value


def as_results(batch: Any, rows: int) -> Iterable[Any]:
    """What a call with `rows` points returned, as one unchecked result for each of them."""
    if type(batch) is np.ndarray and batch.shape == (rows,) and batch.dtype == float:
        return batch.tolist()  # type: ignore[no-any-return]
    if hasattr(batch, "columns"):  # a DataFrame would yield its columns' names
        named = len(batch.columns) > 1 and "value" in list(batch.columns)
        batch = {name: batch[name].to_numpy() for name in batch} if named else batch.to_numpy()
    # A second item that has a "value" is the result of a second row.
    if not (isinstance(batch, Mapping) or (is_pair(batch) and "value" not in batch[1])):
        return _column(batch, rows, "it returned")
    fields = _fields(batch) or {}
    columns = [_column(column, rows, f"{_quoted(name)} has") for name, column in fields.items()]
    return (dict(zip(fields, row, strict=True)) for row in zip(*columns, strict=True))


def require_fit(metrics: Metrics, totals: Metrics, most_numbers: int) -> None:
    """Raise BadValue unless these metrics can be added to the totals of finished generations."""
    new = []
    for name, metric in metrics.items():
        if name not in totals:
            new.append(metric)
        elif (now := _form(metric)) != (before := _form(totals[name])):
            raise BadValue(
                f"the metric {name!r} is {now}, but was {before} in earlier generations. "
                "Keep its length the same, so that it can be summed.",
                _METRIC,
            )
    if not new:
        return
    if len(totals) + len(new) > MOST_METRICS:
        raise BadValue(
            f"with those of earlier generations, the metrics have {len(totals) + len(new)} names, "
            f"and a run may have {MOST_METRICS}. Use the same names in each evaluation.",
            _METRIC,
        )
    numbers = sum(map(_size, (*totals.values(), *new)))
    if numbers > most_numbers:
        raise BadValue(
            f"the run's metrics would have {numbers:,} numbers, and it has room for "
            f"{most_numbers:,} in an evaluation. {_FEWER}",
            _METRIC,
        )


def is_pair(result: Any) -> bool:
    """Whether it has the form `(value, {...})`."""
    return isinstance(result, tuple | list) and len(result) == 2 and isinstance(result[1], Mapping)


def _fields(result: Any) -> dict[Any, Any] | None:
    """A new dict with a "value", from a dict or from `(value, {...})`. None for anything else."""
    result = unwrapped(result)
    value: dict[str, Any] = {}
    if is_pair(result):
        value, result = {"value": result[0]}, result[1]
        if "value" in result:
            raise BadValue(
                'the objective returned (value, {...}) with a "value" in the dict as well. '
                "Return only the dict, or rename that key."
            )
    elif not isinstance(result, Mapping):
        return None
    if len(result) > MOST_METRICS + 2:
        raise _too_many_metrics()
    if not value and "value" not in result:
        keys = ", ".join(map(_quoted, list(result)[:8])) or "none"
        remedy = _misspelt("value", result) or "Give the number to optimize that name."
        raise BadValue(f'the result has no "value"; its keys are: {keys}. {remedy}', "no value")
    return {**value, **result}


def _constraints(given: Any, count: int, value: float) -> tuple[float, ...]:
    """Exactly `count` numbers, or none."""
    if given is None:
        return ()
    length = _length(given, '"constraints"', _CONSTRAINTS)
    if length == 0:
        return ()
    if (length or 1) != count:
        raise BadValue(
            f'"constraints" has {length or 1:,} number{"s" * (length not in (None, 1))}, but '
            f"problem.constraints is {count or 'not set'}. Set problem.constraints = "
            f"{length or 1} for a new run, or return {count or 'none'}.",
            _CONSTRAINTS,
        )
    numbers = _numbers([given] if length is None else given, '"constraints"', _CONSTRAINTS)
    if not np.isnan(numbers).any():
        return tuple(numbers.tolist())
    if math.isinf(value):
        return ()
    raise BadValue(
        f"constraints[{np.isnan(numbers).argmax()}] is NaN. Where a constraint cannot be "
        "measured, return an infinite value, which needs none.",
        _CONSTRAINTS,
    )


def _no_constraints(count: int, keys: Iterable[Any]) -> BadValue:
    remedy = _misspelt("constraints", keys) or (
        'Return {"value": ..., "constraints": [...]}, where a constraint is met at 0 or below.'
    )
    return BadValue(
        f'problem.constraints is {count}, but the result has no "constraints". {remedy}',
        _CONSTRAINTS,
    )


def _metrics(fields: dict[Any, Any]) -> Metrics:
    if len(fields) > MOST_METRICS:
        raise _too_many_metrics()
    metrics: Metrics = {}
    room = MOST_METRIC_NUMBERS
    for key, given in fields.items():
        name = _name(key)
        what = f"the metric {name!r}"
        length = _length(given, what, _METRIC)
        if length == 0:
            raise BadValue(f"{what} is empty. Leave it out where there is none.", _METRIC)
        room -= length or 1
        if room < 0:
            raise BadValue(
                f"{what} has a length of {length or 1:,}, and all the metrics of an evaluation "
                f"may have {MOST_METRIC_NUMBERS:,} numbers. {_FEWER}",
                _METRIC,
            )
        metrics[name] = (_number if length is None else _numbers)(given, what, _METRIC)
    return metrics


def _too_many_metrics() -> BadValue:
    return BadValue(
        f"the result has more than {MOST_METRICS} metrics. Gather them in lists, or return fewer.",
        _METRIC,
    )


def _name(key: Any) -> str:
    if not isinstance(key, str):
        problem = f"is not text ({type(key).__name__})"
    elif not key or not key.isprintable():
        problem = "is empty, or has a character that cannot be printed"
    elif len(key.encode()) > LONGEST_NAME:
        problem = f"is longer than {LONGEST_NAME} bytes"
    else:
        return str.__str__(key)  # not a subclass, which another process may be unable to import
    raise BadValue(f"the metric's name {_quoted(key)} {problem}. Rename it.", _METRIC)


def _length(given: Any, what: str, kind: str) -> int | None:
    """The length of a flat list, array or tensor, found without reading it. Otherwise None."""
    if type(given) is float:
        return None
    if hasattr(given, "shape"):
        if len(shape := tuple(given.shape)) > 1:
            raise BadValue(f"{what} has the shape {shape}. Flatten it, as .ravel() does.", kind)
        return int(shape[0]) if shape else None
    return len(given) if _is_list(given) else None


def _is_list(given: Any) -> bool:
    return isinstance(given, Sequence) and not isinstance(given, TEXT)


def _numbers(given: Any, what: str, kind: str) -> Floats:
    if type(given) is np.ndarray and given.dtype.kind in "fiu":
        with np.errstate(over="ignore"):
            return given.astype(float)
    # `tolist` also reads a tensor that has a gradient, or is on a GPU.
    items = given.tolist() if hasattr(given, "tolist") else given
    return np.array([_number(item, what, kind) for item in items], float)


def _number(given: Any, what: str, kind: str) -> float:
    if type(given) is float:
        return given
    if _is_list(given) or math.prod(getattr(given, "shape", ())) != 1:
        raise BadValue(f"{what} has a list within its list. Flatten it.", kind)
    try:
        return as_number(given, booleans=kind == _METRIC)
    except BadValue:
        remedy = (
            "Give a number or a flat list of numbers, or leave it out."
            if kind == _METRIC
            else "Give a list with a number for each: how far it is from being met, 0 or below."
        )
        got = f"{reprlib.repr(given)} ({type(given).__name__})"
        raise BadValue(f"{what} has {got} in place of a number. {remedy}", kind) from None


def _column(column: Any, rows: int, which: str) -> Iterable[Any]:
    shape = (len(column),) if isinstance(column, list | tuple) else getattr(column, "shape", None)
    if shape and shape[0] == rows:
        return column  # type: ignore[no-any-return]
    got = f"shape {tuple(shape)}" if shape else f"one {type(column).__name__}"
    raise BadValue(
        f"with objective.batch, x has shape ({rows}, n) and the objective must return one value "
        f"for each row, but {which} {got}",
        "bad batch",
    )


def _misspelt(wanted: str, keys: Iterable[Any]) -> str | None:
    from difflib import get_close_matches

    names = {key.lower(): key for key in keys if isinstance(key, str) and len(key) < 30}
    close = get_close_matches(wanted, names, 1, 0.5)
    return f'If {names[close[0]]!r} is meant, rename it "{wanted}".' if close else None


def _quoted(key: Any) -> str:
    return repr(key[:80]) if isinstance(key, str) else reprlib.repr(key)


def _size(metric: float | Floats) -> int:
    return 1 if isinstance(metric, float) else metric.size


def _form(metric: float | Floats) -> str:
    return "a number" if isinstance(metric, float) else f"a list of {metric.size}"
