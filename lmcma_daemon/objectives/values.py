"""What counts as a value of the objective."""

import math
import numbers
import re
import reprlib
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np

# Fortran writes 1.0D+03, and drops the letter from an exponent of three digits: 1.0+100.
_NUMBER = re.compile(
    r"(?P<digits>[+-]?(?:\d+(?:\.\d*)?|\.\d+))"
    r"(?:[edq](?P<exponent>[+-]?\d+)|(?P<bare>[+-]\d{3}))?"
    r"|(?P<word>[+-]?(?:inf|infinity|nan))",
    re.ASCII | re.IGNORECASE,
)
_TEXT = (str, bytes, bytearray)


class BadValue(ValueError):
    """The objective gave something that cannot be ranked."""


def as_value(result: Any, maximize: bool) -> float:
    """The objective's result as a float, in the user's sign."""
    value = float(result) if isinstance(result, float) else _convert(result)
    if value != value:
        raise BadValue("the objective returned NaN")
    if value == (math.inf if maximize else -math.inf):
        raise BadValue(
            f"the objective returned {value}, which nothing could beat; "
            f"for an infeasible point return {-value}"
        )
    return value


def unwrapped(result: Any) -> Any:
    """The only item of `[v]`, `(v,)` or `[[v]]`. Anything else stays as it is."""
    for _ in range(64):  # NumPy's limit, which also ends a cycle
        if not isinstance(result, Sequence) or isinstance(result, _TEXT) or len(result) != 1:
            break
        result = result[0]
    return result


def _convert(result: Any) -> float:
    item = result = unwrapped(result)
    if hasattr(result, "shape"):  # NumPy, and the tensors of PyTorch or JAX
        shape = tuple(result.shape)
        if math.prod(shape) != 1:
            raise BadValue(f"the objective returned an array of shape {shape}, not one number")
        if isinstance(result, np.ndarray) and np.any(getattr(result, "mask", False)):
            raise BadValue("the objective returned a masked value, not a number")
        item = result.item() if hasattr(result, "item") else np.asarray(result).item()
    if isinstance(item, bool) or not isinstance(item, numbers.Real | Decimal):
        raise BadValue(
            f"the objective returned {reprlib.repr(result)} ({type(result).__name__}), "
            "not one real number"
        )
    try:
        return float(item)
    except OverflowError:
        return -math.inf if item < 0 else math.inf


def parse_number(line: str) -> float:
    """The number that a command printed."""
    match = _NUMBER.fullmatch(line.strip())
    if not match or (match["bare"] and "." not in match["digits"]):
        hint = "; write a decimal point" if re.fullmatch(r"\s*[+-]?\d+,\d+\S*\s*", line) else ""
        raise BadValue(f"the command's last line is {line[:200]!r}, not one number{hint}")
    return float(match["word"] or f"{match['digits']}e{match['exponent'] or match['bare'] or 0}")
