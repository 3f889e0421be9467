"""All that changes in a search, but for the rows of P and V. A commit saves these fields."""

import math
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from lmcma_daemon.aliases import Floats, Ints
from lmcma_daemon.search.buffers import aligned

from .auto_state import RECENT, SURVEY_LINES, AutoState
from .parameters import Parameters

PENDING, KNOWN, FAILED = 0, 1, 2
# These steer nothing. A commit keeps them apart from the scalars, where any release may skip them.
OBSERVATIONS = ("blocked", "valid_from", "changed_at")


@dataclass(slots=True)
class State:
    """The variables of a search. A cost is a value with the sign that makes lower better.

    A failure costs infinity.
    """

    mean: Floats  # before it is folded into the bounds
    path: Floats  # p_c
    best_x: Floats  # of the generations told, in the user's coordinates
    sigma_path: Floats  # empty unless noisy
    scales: Floats  # empty unless learn_scales
    scale_path: Floats  # likewise: the path of the selected signs
    swing: Floats  # likewise: their variance about that path, less 1
    slots: Ints  # the row of P of each direction, oldest first
    born: Ints  # the generation of each direction
    gram: Floats  # PPᵀ, oldest first
    norms: Floats  # each ‖v‖²
    costs: Floats  # of the generation in progress
    marks: NDArray[np.uint8]  # PENDING, KNOWN or FAILED, for each of the costs
    previous_costs: Floats  # sorted
    # These are empty unless the method is auto:
    anchor: Floats  # the mean before its last step; under noise the average of the means
    lengths: Floats  # of each quasi-Newton row, which P holds at length 1
    lines: Floats  # the costs of a survey, four to a line
    recent: Floats  # the last costs of the answer, oldest first
    # And these without constraints. They have a column for each:
    constraints: Floats  # of the generation in progress, a row for each of the costs
    multipliers: Floats  # of the last step
    constraint_noise: Floats  # the mean distance between repeated values
    constraint_levels: Floats  # auto/constraints.py names the rows
    constraint_steps: Floats  # auto/lagrangian.py names the rows
    jacobian: Floats  # a row for each, for quasi-Newton steps; empty if that would be too large
    sigma: float = 0.0
    success: float = 0.0  # the paper's s; if noisy, the smoothed likeness of mirrored candidates
    has_previous: bool = False  # whether previous_costs can be compared with
    directions: int = 0
    generation: int = 0  # told so far, over all restarts
    restarts: int = 0
    restarted_at: int = 0  # the generation in which the paper's t was 0
    evaluations: int = 0  # of the generations told
    failures: int = 0  # likewise
    best_cost: float = math.inf
    median_cost: float = math.inf  # of the last generation
    step: float = 0.0  # the length of the mean's last step, over σ
    flat_for: int = 0  # generations in a row whose costs were all equal
    lowest_median: float = math.inf  # since the last restart
    lowest_at: int = 0  # the paper's t when that was seen
    ended: str = ""  # why the search can get no further
    overshoot: float = 0.0  # of algorithm version 2 alone: see large_population.py
    best_violation: float = 0.0  # of best_x, which is the best feasible point if there is any
    auto: AutoState | None = None
    # The OBSERVATIONS:
    blocked: float = 0.0  # the smoothed share of candidates that hit a wall
    valid_from: int = 0  # the generation at which a fork last changed the objective or the mean
    changed_at: int = 0  # and at which one last changed the search in any way

    @staticmethod
    def shapes(p: Parameters) -> dict[str, tuple[tuple[int, ...], str]]:
        n, m, population = p.dimension, p.m, p.max_population
        auto = p.method == "auto"
        return {
            "mean": ((n,), "<f8"),
            "path": ((n,), "<f8" if auto else p.dtype),  # auto also keeps a gradient there
            "best_x": ((n,), p.dtype),
            "sigma_path": ((n * (p.noisy or auto),), "<f8"),
            "scales": ((n * p.learn_scales,), "<f8"),
            "scale_path": ((n * p.learn_scales,), "<f8"),
            "swing": ((n * p.learn_scales,), "<f8"),
            "slots": ((m,), "<i8"),
            "born": ((m,), "<i8"),
            "gram": ((m, m), "<f8"),
            "norms": ((m,), "<f8"),
            "costs": ((population,), "<f8"),
            "marks": ((population,), "|u1"),
            "previous_costs": ((population,), "<f8"),
            "anchor": ((n * auto,), "<f8"),
            "lengths": ((m * auto,), "<f8"),
            "lines": ((SURVEY_LINES * auto, 4), "<f8"),
            "recent": ((RECENT * auto,), "<f8"),
            "constraints": ((population, p.constraints), "<f8"),
            "multipliers": ((p.constraints,), "<f8"),
            "constraint_noise": ((p.constraints,), "<f8"),
            "constraint_levels": ((3, p.constraints), "<f8"),
            "constraint_steps": ((4, p.constraints), "<f8"),
            "jacobian": ((p.constraints * p.keeps_jacobian, n), "<f8"),
        }

    @classmethod
    def blank(cls, p: Parameters, **scalars: Any) -> Self:
        arrays: dict[str, Any] = {
            name: aligned(*shape, dtype=dtype) for name, (shape, dtype) in cls.shapes(p).items()
        }
        if p.method == "auto":
            scalars["auto"] = AutoState(**scalars.get("auto", {}))
            arrays["recent"][:] = math.inf
        return cls(**arrays, **scalars)

    def arrays(self) -> dict[str, NDArray[Any]]:
        return {k: v for k, v in self._items() if isinstance(v, np.ndarray) and v.size}

    def _items(self) -> list[tuple[str, Any]]:
        return [(field.name, getattr(self, field.name)) for field in fields(self)]
