"""The small runs in tests/fixtures/phases, and what `open_state` gives of any run.

It imports nothing of the tests, and only the public interface, so that an old release can run it.
"""

import hashlib
import math
import zlib

import numpy as np

from lmcma_daemon import LMCMA, open_state


def smooth(x, number=0):
    return math.fsum(10.0 ** (i % 4) * (v - 1) * (v - 1) for i, v in enumerate(x.tolist()))


def rough(x, number=0):
    return math.fsum(math.floor(8 * abs(v - 1)) for v in x.tolist())


def pitted(x, number=0):
    return math.fsum(v * v + 40 * (d := v - round(v)) * d * (1 - 2 * d * d) for v in x.tolist())


def noisy(x, number=0):
    return math.fsum((v - 1) * (v - 1) for v in x.tolist()) + zlib.crc32(b"%d" % number) / 2**29


def measured(f):
    """With two constraints, metrics and failures."""

    def result(x, number=0):
        if number % 29 == 28:
            return None
        a, b, c, *_ = x.tolist()
        return {"value": f(x, number), "constraints": [a + b - 1.5, c * c - 4], "count": 1, "x": x}

    return result


def score(x):
    return {"value": smooth(x), "constraints": [-1.0, -1.0]}


AUTO = {"x0": 3.0, "dimension": 6, "method": "auto", "seed": 1, "m": 4, "population": 8}
PAPER = AUTO | {"method": "lmcma", "sigma0": 1.0}
BOX = {"lower": [1.5, -9, -math.inf, 0, 0, 0], "upper": [4, 9, 4, 3, math.inf, 8]}
MEASURED = AUTO | {"constraints": 2, "constraint_tolerance": 1e-9, "population": 12}
VALIDATED = MEASURED | {"validation": {"python": score, "every": 3}}
FORMAT_1 = {key: value for key, value in PAPER.items() if key != "method"}
_SHARED = np.full(4, 3.0)
TIED = {"x0": {"net": {"a": _SHARED, "b": _SHARED}, "bias": [np.full(2, 3.0)]}, "dimension": None}

# The release, the objective, the settings, and the fields of `auto` or the search to stop at.
CASES = {
    "opening": ("a5d9176", smooth, AUTO, {"phase": "opening"}),
    "one_sided": ("a5d9176", smooth, AUTO | {"dimension": 12}, {"phase": "one_sided", "turn": 5}),
    "gradient": ("a5d9176", smooth, AUTO, {"stage": "gradient", "iteration": 3}),
    "line": ("a5d9176", smooth, AUTO, {"stage": "line", "iteration": 3}),
    "check": ("a5d9176", smooth, AUTO | {"dimension": 80}, {"checking": True}),
    "cumulation": ("a5d9176", rough, AUTO, {"phase": "cumulation"}),
    "wider": ("a5d9176", pitted, AUTO, {"phase": "cumulation", "restarts": 1}),
    "averaging": ("a5d9176", noisy, AUTO, {"phase": "averaging", "turn": 12}),
    "bounds": ("a5d9176", smooth, AUTO | BOX | {"sigma0": 1e-3}, {"phase": "one_sided"}),
    "bounded_averaging": ("a5d9176", noisy, AUTO | BOX, {"phase": "averaging", "turn": 12}),
    "constraints": ("a5d9176", measured(smooth), VALIDATED, {"phase": "one_sided", "turn": 7}),
    "sqp": ("a5d9176", measured(smooth), MEASURED, {"stage": "line", "iteration": 2}),
    "single": ("a5d9176", smooth, AUTO | {"precision": "single"}, {"stage": "line"}),
    "paper": ("a5d9176", smooth, PAPER | BOX | {"learn_scales": True}, {"directions": 4}),
    "restarts": ("a5d9176", rough, PAPER | {"max_restarts": 3}, {"restarts": 1}),
    "version_2": ("a5d9176", noisy, PAPER | {"noisy": True, "population": 48}, {}),
    "version_1": ("92b50b5", noisy, FORMAT_1 | {"noisy": True, "population": 48}, {}),
    "format_1": ("92b50b5", smooth, FORMAT_1 | BOX, {}),
    "vitals": ("085d19f", measured(rough), VALIDATED, {"phase": "one_sided"}),
    "tied": ("085d19f", smooth, AUTO | TIED, {"stage": "gradient", "iteration": 1}),
}


def search_of(name, directory=None, **settings):
    return LMCMA(**CASES[name][2] | {"max_generations": 10**6} | settings, directory=directory)


def tell(search, f, count=None):
    """The next values of the generation in progress, or all of them."""
    points = search.ask()
    for index in search.pending[:count]:
        search.tell_one(index, f(points[index], search.evaluations))


def go_on(search, f, generation):
    while search.generation < generation:
        tell(search, f)


def _plain(value):
    """As JSON keeps it, and `==` compares it."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return "NaN" if value != value else value


# A release gives those that it has.
FIGURES = (
    *("best_x", "best_value", "mean", "sigma", "step_scales", "median_value", "ages"),
    *("generation", "evaluations", "failures", "restarts", "dimension", "m", "population", "seed"),
    *("stop_reason", "method", "precision", "noisy", "phase", "start_value", "mean_value"),
    *("mean_error", "feasible", "violation", "totals", "history", "forked_at"),
    *("validation_value", "best_validation_value", "best_validation_generation"),
    *("validated", "validated_totals"),
)


def described(path):
    with open_state(path) as state:
        found = {name: getattr(state, name) for name in FIGURES if hasattr(state, name)}
        found["rows"] = hashlib.md5(state.P.tobytes() + state.V.tobytes()).hexdigest()
        if layout := getattr(state, "layout", None):
            found["tensors"] = layout.split(state.best_x)
        if path.is_dir() and hasattr(state, "evaluation_table"):
            found["table"] = list(state.evaluation_table())
    return _plain(found)


def bits(search):
    digest = hashlib.md5(search.mean.tobytes() + search.best_x.tobytes()).hexdigest()
    return [digest, search.sigma, search.best_value, search.evaluations]
