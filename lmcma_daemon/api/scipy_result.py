"""A Result that is SciPy's OptimizeResult too, for a program that has imported SciPy."""

import functools
import importlib
import sys
from typing import Any

from .result import Result


def for_caller(result: Result) -> Result:
    return _rebuild(vars(result)) if sys.modules.get("scipy.optimize") else result


def _rebuild(entries: dict[str, Any]) -> Result:
    """Pickles name this function, so it keeps its name and module. They load without SciPy too."""
    try:
        kind = _both()
    except ImportError:
        kind = Result
    result = kind.__new__(kind)
    vars(result).update(entries)
    return result


@functools.cache
def _both() -> type[Result]:
    members = {
        "__doc__": Result.__doc__,
        "__module__": __name__,
        "__dict__": property(lambda self: self),  # SciPy keeps the attributes as the dict's items
        "__repr__": Result.__repr__,
        "__reduce__": lambda self: (_rebuild, (dict(self),)),
    }
    return type(
        "Result", (importlib.import_module("scipy.optimize").OptimizeResult, Result), members
    )
