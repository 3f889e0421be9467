"""Turns the keyword arguments of `LMCMA` and `minimize` into a Config."""

from collections.abc import Collection
from typing import Any

import numpy as np

from lmcma_daemon.config import Config, from_keywords
from lmcma_daemon.config.settings import SETTINGS
from lmcma_daemon.errors import InputError

_SCIPY_NAMES = {"maxiter": "max_generations", "maxfev": "max_evaluations"}
_SCIPY_UNUSED = ("jac", "hess", "hessp", "disp")


def config_from(
    x0: Any, sigma0: float, settings: dict[str, Any], objective_keys: Collection[str] = ()
) -> Config:
    """Check the keywords. Of [objective], only `objective_keys` have an effect and are allowed."""
    for key in SETTINGS["objective"]:
        if key not in objective_keys and settings.get(key) is not None:
            raise InputError(f"{key} would have no effect here, where you bring the function.")
    return from_keywords(x0=x0, sigma0=sigma0, **settings)


def from_scipy(settings: dict[str, Any], bounds: Any) -> dict[str, Any]:
    """SciPy's options and bounds, under the config's names."""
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
