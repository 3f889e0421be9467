"""minimize: one call from a function to its optimum, also as SciPy's `method=`."""

import inspect
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from lmcma_daemon.durable.answer import best_x
from lmcma_daemon.durable.metadata import LIBRARY_ARGS
from lmcma_daemon.durable.run import Run
from lmcma_daemon.errors import InputError
from lmcma_daemon.objectives import Evaluator, Interrupt

from . import digests
from .bounds import with_bounds
from .handle import open_handle
from .keywords import config_from, from_scipy, is_from_scipy
from .result import Result, result_of
from .scipy_result import for_caller

# The keys of [objective] that say how a function is evaluated, and not which function it is.
_OBJECTIVE_KEYS = (
    *("args", "batch", "workers", "scheduler", "worker_memory"),
    *("timeout", "retries", "on_failure", "max_consecutive_failures"),
)


def minimize(
    f: Callable[..., Any],
    x0: Any,
    sigma0: float | None = None,
    *,
    args: Any = (),
    bounds: Any = None,
    callback: Callable[..., object] | None = None,
    directory: str | os.PathLike[str] | None = None,
    **settings: Any,
) -> Result:
    """Minimize `f(x, *args)` from `x0`, with steps that start at `sigma0` in each variable.

    With method="auto", `sigma0` is only a hint. The paper's method, the default, takes 1 for it.
    `settings` carry the config's names, as for LMCMA. `f` runs in this process, unless `workers`
    or a Dask `scheduler` is given. `bounds` yields a (lower, upper) for each variable, with None
    for no bound, or is SciPy's Bounds.
    `callback` gets the best point after each generation, or the Result if its argument is named
    `intermediate_result`; it may raise StopIteration. With `directory`, the same call goes on
    where an interrupted one ended.
    """
    if not callable(f):
        raise InputError(f"f is {f!r:.60}, not a function. Call minimize(f, x0, sigma0).")
    code_digest = None if directory is None else digests.of_function(f)
    if directory is not None and (not isinstance(args, tuple) or args):
        settings["args"] = {LIBRARY_ARGS: digests.of_arguments(args)}
    if isinstance(args, Mapping):
        if not all(isinstance(key, str) for key in args):
            raise InputError("A dict as args names keywords. To pass it whole, give args=(d,).")
        f = partial(f, **args)
    elif not isinstance(args, tuple) or args:
        f = partial(_call_with, f, args if isinstance(args, tuple) else (args,))
    if settings.get("jac") is True and not settings.get("batch"):
        f = partial(_without_gradient, f)
    if bounds is not None and any(settings.get(key) is not None for key in ("lower", "upper")):
        raise InputError("Both bounds and lower or upper are given. Keep one of them.")
    config = config_from(x0, sigma0, from_scipy(settings), _OBJECTIVE_KEYS)
    problem = with_bounds(config.problem, bounds, is_from_scipy(settings))
    if sigma0 is None and config.search.method != "auto":
        problem = replace(problem, sigma0=1.0)
    config = replace(config, problem=problem)
    notify = _notifier(callback)
    with open_handle(config, directory, code_digest) as handle:
        run = handle.run
        with Evaluator(
            replace(config.objective, args={}),
            run.search.parameters.dimension,
            maximize=config.problem.maximize,
            interrupt=Interrupt(),
            function=f,
            worker_share=config.objective.worker_memory,
        ) as evaluator:
            while not run.stop_reason:
                run.step(evaluator)
                if notify and not notify(run):
                    result = result_of(run)
                    result.stop_reason, result.message = "callback", "the callback ended it"
                    return for_caller(result)
        return for_caller(result_of(run))


# SciPy's shgo looks up `method.lower()` in its table of solvers, where this is a function's row.
minimize.lower = lambda: "_custom"  # type: ignore[attr-defined]


def _call_with(f: Callable[..., Any], args: tuple[Any, ...], x: Any) -> Any:
    return f(x, *args)


def _without_gradient(f: Callable[..., Any], x: Any) -> Any:
    result = f(x)
    return result[0] if isinstance(result, tuple | list) and len(result) == 2 else result


def _notifier(callback: Callable[..., object] | None) -> Callable[[Run], bool] | None:
    """The callback as a function of the run, which returns whether to go on."""
    if callback is None:
        return None
    if not callable(callback):
        raise InputError(f"callback is {callback!r:.60}, not a function. Give one, or None.")
    try:
        wants_result = list(inspect.signature(callback).parameters) == ["intermediate_result"]
    except ValueError:  # a built-in, such as list.append
        wants_result = False

    def notify(run: Run) -> bool:
        try:
            if wants_result:
                callback(intermediate_result=for_caller(result_of(run)))
            else:
                callback(best_x(run.search))
        except StopIteration:
            return False
        return True

    return notify
