"""minimize: one call from a function to its optimum, also as SciPy's `method=`."""

import inspect
import logging
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lmcma_daemon.daemon.generation import advance
from lmcma_daemon.durable.identity import LIBRARY_ARGS
from lmcma_daemon.errors import InputError
from lmcma_daemon.objectives import Evaluator, Interrupt

from . import digests
from .ask_tell import LMCMA, Result

_SCIPY_NAMES = {"maxiter": "max_generations", "maxfev": "max_evaluations"}
_SCIPY_UNUSED = ("jac", "hess", "hessp", "disp")


class _Driven(LMCMA):
    """A search that `minimize` evaluates for, so these settings have an effect."""

    _OBJECTIVE_KEYS = frozenset(
        {"args", "batch", "workers", "worker_memory", "timeout", "retries", "on_failure"}
    ) | {"max_consecutive_failures"}


def minimize(
    f: Callable[..., Any],
    x0: Any,
    sigma0: float = 1.0,
    *,
    args: Any = (),
    bounds: Any = None,
    callback: Callable[..., object] | None = None,
    directory: str | os.PathLike[str] | None = None,
    **settings: Any,
) -> Result:
    """Minimize `f(x, *args)` from `x0`, with steps that start at `sigma0` in each variable.

    `settings` carry the config's names, as for LMCMA. `f` runs in this process, unless `workers`
    is given. `bounds` is a list of (lower, upper), None for no bound, or SciPy's Bounds.
    `callback` gets the best point after each generation, or the Result if its argument is named
    `intermediate_result`; it may raise StopIteration. With `directory`, the same call goes on
    where an interrupted one ended.
    """
    if not callable(f):
        raise InputError(f"f is {f!r:.60}, not a function. Call minimize(f, x0, sigma0).")
    function = f
    if directory is not None and (not isinstance(args, tuple) or args):
        settings["args"] = {LIBRARY_ARGS: digests.of_arguments(args)}
    if isinstance(args, Mapping):
        f = partial(f, **args)
    elif not isinstance(args, tuple) or args:
        f = partial(_call_with, f, args if isinstance(args, tuple) else (args,))
    settings = _from_scipy(settings, bounds)
    with _Driven(x0, sigma0, directory=directory, **settings) as search:
        config, run = search._config, search._run or search._course
        if search._run and search._run.notes.note_code(digests.of_function(function)):
            logging.getLogger("lmcma_daemon").warning(
                "%s was last run with another function, other values bound to it, or another "
                "Python. If its results have changed, the best point is stale: use a new "
                "directory.",
                directory,
            )
        maximize, notify = config.problem.maximize, _notifier(callback)
        with Evaluator(
            replace(config.objective, args={}),
            search.dimension,
            maximize=maximize,
            interrupt=Interrupt(),
            function=f,
            worker_share=config.objective.worker_memory,
        ) as evaluator:
            while not search.stop_reason:
                advance(run, evaluator)
                if notify and not notify(search):
                    result = search.result
                    result.stop_reason, result.message = "callback", "the callback ended it"
                    return result
        return search.result


def _call_with(f: Callable[..., Any], args: tuple[Any, ...], x: Any) -> Any:
    return f(x, *args)


def _notifier(callback: Callable[..., object] | None) -> Callable[[LMCMA], bool] | None:
    if callback is None:
        return None
    try:
        wants_result = list(inspect.signature(callback).parameters) == ["intermediate_result"]
    except ValueError:  # a built-in, such as list.append
        wants_result = False

    def notify(search: LMCMA) -> bool:
        try:
            callback(intermediate_result=search.result) if wants_result else callback(search.best_x)
        except StopIteration:
            return False
        return True

    return notify


def _from_scipy(settings: dict[str, Any], bounds: Any) -> dict[str, Any]:
    if settings.pop("constraints", None):
        raise InputError("Constraints are not supported. Use bounds, or return inf outside them.")
    if settings.pop("tol", None) is not None:
        raise InputError("tol is not supported. Give target, or let the search converge.")
    settings = {_SCIPY_NAMES.get(k, k): v for k, v in settings.items() if k not in _SCIPY_UNUSED}
    if bounds is None:
        return settings
    if "lower" in settings or "upper" in settings:
        raise InputError("Both bounds and lower or upper are given. Keep one of them.")
    if hasattr(bounds, "lb"):
        lower, upper = (np.asarray(side, float) for side in (bounds.lb, bounds.ub))
    else:
        try:
            lower = np.array([-np.inf if low is None else low for low, _ in bounds], float)
            upper = np.array([np.inf if high is None else high for _, high in bounds], float)
        except (TypeError, ValueError):
            raise InputError(
                "bounds must be one (lower, upper) for each variable. For one range for all, "
                "give lower= and upper=."
            ) from None
    sides = {"lower": lower, "upper": upper}
    return settings | {key: side.item() if side.size == 1 else side for key, side in sides.items()}
