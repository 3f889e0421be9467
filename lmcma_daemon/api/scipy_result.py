"""A Result that is SciPy's OptimizeResult too, for a program that has imported SciPy."""

import ast
import contextlib
import functools
import importlib
import math
import os
import sys
from typing import Any

import numpy as np

from .result import Result

_LONGEST = 20  # numbers of a vector that a remedy spells out


class _NoEntries(dict[str, Any]):
    """An empty dict that SciPy can print: it takes the length of the longest of a dict's keys."""

    def keys(self) -> Any:
        return [""]


def _items(result: dict[str, Any]) -> Any:
    """By these SciPy prints a result that is inside another, such as that of `basinhopping`."""
    empty = [key for key, value in dict.items(result) if isinstance(value, dict) and not value]
    return (dict(result) | {key: _NoEntries() for key in empty}).items()


def _in_options(command: str, options: dict[str, Any]) -> str:
    """A remedy's keywords for `scipy.optimize.minimize`, whose `options` were these."""
    call = ast.parse(f"dict({command})", mode="eval").body
    assert isinstance(call, ast.Call)
    new = {keyword.arg: ast.unparse(keyword.value) for keyword in call.keywords}
    if not new:
        return command
    own = [f"{key}={new.pop(key)}" for key in ("x0", "bounds") if key in new]
    kept = {key: _literal(value) for key, value in options.items() if key not in new}
    # What has no short spelling is the caller's own, under the name that it most likely has there.
    start, entries = ("", kept | new) if all(kept.values()) else ("options | ", new)
    table = ", ".join(f"{key!r}: {text}" for key, text in entries.items())
    return ", ".join([*own, f"options={start}{{{table}}}"])


def _literal(value: Any) -> str | None:
    if isinstance(value, os.PathLike):
        return repr(os.fspath(value))
    if isinstance(value, np.ndarray | np.generic) and value.size <= _LONGEST:
        value = value.tolist()
    if isinstance(value, float) and math.isinf(value):
        return f"float('{value}')"
    with contextlib.suppress(ValueError, SyntaxError):
        if len(text := repr(value)) <= 25 * _LONGEST:
            ast.literal_eval(text)
            return text
    return None


def for_caller(result: Result, options: dict[str, Any] | None = None) -> Result:
    """`options` are those of `scipy.optimize.minimize`, if that is the caller."""
    for finding in result.diagnosis if options is not None else ():
        if finding["code"] != "no_workers":  # whose command is a shell's
            finding["command"] = _in_options(finding["command"], options or {})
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
        "items": _items,
        "__reduce__": lambda self: (_rebuild, (dict(self),)),
    }
    return type(
        "Result", (importlib.import_module("scipy.optimize").OptimizeResult, Result), members
    )
