"""SciPy's `bounds`, as the lower and upper bounds of a problem."""

import logging
import math
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.config import Problem, Uniform, from_keywords, resolve
from lmcma_daemon.config.inputs import is_inside
from lmcma_daemon.errors import InputError
from lmcma_daemon.variables.arrays import MAX_DIMENSION

log = logging.getLogger("lmcma_daemon")

_PAIRS = (
    "bounds is one (lower, upper) for each variable. For [lowers, uppers], give "
    "list(zip(lowers, uppers)), or lower= and upper=."
)


def with_bounds(problem: Problem, bounds: Any, clip: bool) -> Problem:
    """The problem with these bounds, if any. With `clip`, a start outside them is moved inside."""
    if bounds is not None:
        size = problem.x0.size if isinstance(problem.x0, np.ndarray) else problem.dimension
        lower, upper = (side.item() if side.size == 1 else side for side in _sides(bounds, size))
        parsed = from_keywords(lower=lower, upper=upper).problem
        problem = replace(problem, lower=parsed.lower, upper=parsed.upper)
        if not hasattr(bounds, "lb") and np.shape(lower) == np.shape(upper) == (2,):
            _check_two_pairs(problem, np.column_stack([lower, upper]), clip)
    if clip and isinstance(problem.x0, np.ndarray):
        given = resolve(problem, check_start=False)
        if np.any(problem.x0 < given.lower) or np.any(problem.x0 > given.upper):
            problem = replace(problem, x0=np.clip(problem.x0, given.lower, given.upper))
    return problem


def _sides(bounds: Any, size: int | None) -> tuple[Floats, Floats]:
    """The lower and the upper bounds. `bounds` may be an iterator, so it is read once."""
    lows, highs = [], []
    try:
        if hasattr(bounds, "lb"):
            return _filled(bounds.lb, -math.inf), _filled(bounds.ub, math.inf)
        if hasattr(bounds, "columns") or isinstance(bounds, np.matrix):  # neither yields pairs
            bounds = np.asarray(bounds)
        for low, high in islice(bounds, (size or MAX_DIMENSION) + 1):
            lows.append(_single(low))
            highs.append(_single(high))
        lower, upper = _filled(lows, -math.inf), _filled(highs, math.inf)
    except (TypeError, ValueError, OverflowError, RuntimeError):
        raise InputError(
            f"{_PAIRS} Each is a number or None. For one range for all, give [(lower, upper)]."
        ) from None
    if not lows:
        raise InputError(
            "bounds is empty. A zip or a generator can be read only once: keep list(...) of it. "
            "For no bounds, give None."
        )
    if size and len(lows) not in (1, size):
        count = len(lows) if len(lows) < size else f"more than {size}"
        raise InputError(f"There are {size} variables, but {count} pairs. Note that {_PAIRS}")
    return lower, upper


def _single(end: Any) -> Any:
    return end.item() if hasattr(end, "item") and math.prod(end.shape) == 1 else end


def _filled(side: Any, absent: float) -> Floats:
    values = np.asarray(side)
    if values.dtype == object:
        values = np.where(np.equal(values, np.array(None)), absent, values)
    return np.asarray(values, float)


def _check_two_pairs(problem: Problem, rows: Floats, clip: bool) -> None:
    """Two pairs could be [lowers, uppers]. They are read as pairs; say so if those do not fit."""
    lower, upper = rows.T
    if np.any(lower > upper):
        raise InputError(
            f"In {rows.tolist()}, a lower bound is above the upper. Note that {_PAIRS}"
        )
    x0 = resolve(problem, check_start=False).x0
    if isinstance(x0, Uniform) or np.all(is_inside(x0, lower, upper)):
        return
    outside = f"x0 is outside the bounds {rows.tolist()}"
    fits_rows = np.all((rows[0] <= x0) & (x0 <= rows[1]))
    # Clipping would hide the slip, and with both variables fixed there would be no search.
    if not clip or (fits_rows and np.all(lower == upper)):
        raise InputError(f"{outside}. Move it inside, or widen them. Note that {_PAIRS}")
    if fits_rows:
        log.warning("%s, and is moved inside. Note that %s", outside, _PAIRS)
