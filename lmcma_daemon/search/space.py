"""The user's coordinates: where a search starts, its bounds, its scales and its sign."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from lmcma_daemon.aliases import Floats

from .kernels import kernels
from .kernels.reference import blocks, margins, part, store_within, wide
from .randomness import uniform

REACH = 0.3  # the parabola at a bound begins this many initial steps inside it
LAG = 3  # how far a variable may trail a bound, in a sphere's usual distances from its optimum
STEPS_PER_BOX = 3  # no variable starts with a step over this share of its range
# With the endings, these keep every move below the rounding of the largest number: none overflows.
LARGEST_STEP, LARGEST_SCALE = 1e220, 1e200


@dataclass(frozen=True)
class Space:
    """Maps between the user's coordinates and the search's, and draws a start in [low, high].

    Each vector has n numbers, or one for all variables.
    """

    start_low: Floats
    start_high: Floats  # empty when the start is the point `start_low`
    scales: Floats
    lower: Floats
    upper: Floats
    sigma0: float
    maximize: bool
    tensor_ends: tuple[int, ...] = ()  # 0, and then where each named tensor's variables end

    @classmethod
    def of(
        cls,
        x0: float | Floats | tuple[float, float],
        sigma0: float,
        scales: float | Floats = 1.0,
        lower: float | Floats = -np.inf,
        upper: float | Floats = np.inf,
        maximize: bool = False,
    ) -> Self:
        """From checked inputs. A tuple for x0 is a uniform range."""
        start = x0 if isinstance(x0, tuple) else (x0, ())
        low, high, given, lower, upper = map(_vector, (*start, scales, lower, upper))
        with np.errstate(over="ignore"):
            step = np.minimum((upper - lower) / STEPS_PER_BOX, LARGEST_STEP)
            widest = np.minimum(step / sigma0, LARGEST_SCALE)
        scales = given if widest.min() >= given.max() else _vector(np.minimum(given, widest))
        return cls(low, high, scales, lower, upper, sigma0, maximize)

    @cached_property
    def bounded(self) -> bool:
        return bool(self.lower.max() > -np.inf or self.upper.min() < np.inf)

    @cached_property
    def without_start(self) -> "Space":
        """All that folds and scales a point, for a recipe, whose vectors travel."""
        return replace(self, start_low=np.empty(0), start_high=np.empty(0), tensor_ends=())

    @property
    def sign(self) -> float:
        return -1.0 if self.maximize else 1.0

    @property
    def extent(self) -> float:
        """The largest size of a variable at the start, or of its first step."""
        ends = (
            end for x in (self.start_low, self.start_high) if x.size for end in (x.min(), x.max())
        )
        return max(self.sigma0 * float(self.scales.max()), *(abs(float(end)) for end in ends))

    def longest_step(self, scales: Floats) -> float:
        """The σ beyond which no variable has room for its step. It is infinite without a box."""
        longest = 0.0
        for columns in blocks(len(scales)):
            with np.errstate(all="ignore"):  # fmax drops the NaN of a fixed variable
                room = (part(self.upper, columns) - part(self.lower, columns)) / scales[columns]
            longest = float(np.fmax.reduce(room, initial=longest))
        return longest / STEPS_PER_BOX

    def start(self, seed: int, restart: int, mean: Floats) -> None:
        """In the user's coordinates."""
        for columns in blocks(len(mean)):
            mean[columns] = self.start_part(seed, restart, columns)

    def start_part(self, seed: int, restart: int, columns: slice) -> Floats:
        """These variables of the start, to be read only. It may be one number for all."""
        low, lower, upper = (part(x, columns) for x in (self.start_low, self.lower, self.upper))
        if not self.start_high.size:
            return np.clip(low, lower, upper) if self.bounded else low
        low, high = np.clip(low, lower, upper), np.clip(self.start_high, lower, upper)
        share = uniform(seed, restart, columns)
        with np.errstate(over="ignore"):
            return np.clip(low * (1 - share) + high * share, low, high)

    def holds(self, x: Floats) -> bool:
        """Whether x is in the box, or as near to it as its type allows."""
        for columns in blocks(len(x)):
            lower, upper = part(self.lower, columns), part(self.upper, columns)
            y, nearest = x[columns], np.empty_like(x[columns])
            store_within(nearest, np.clip(wide(y), lower, upper), lower, upper)
            if (nearest != y).any():
                return False
        return True

    def clip(self, x: Floats, out: Floats) -> None:
        """The nearest point of the box to x, which may be one number for all variables."""
        for columns in blocks(len(out)):
            lower, upper = part(self.lower, columns), part(self.upper, columns)
            store_within(out[columns], np.clip(part(x, columns), lower, upper), lower, upper)

    def fold(self, x: Floats) -> None:
        """From the search's coordinates to the user's, in place."""
        if self.bounded:
            kernels.fold(x, self.lower, self.upper, self.scales, REACH * self.sigma0)

    def unfold(self, x: Floats) -> None:
        """The inverse of fold, for a point within the bounds."""
        for columns in blocks(len(x)) if self.bounded else ():
            y, lower, upper = x[columns], part(self.lower, columns), part(self.upper, columns)
            with np.errstate(all="ignore"):  # branches that are not taken meet infinite bounds
                margin = margins(lower, upper, part(self.scales, columns), REACH * self.sigma0)
                left = lower - margin + 2 * np.sqrt(margin) * np.sqrt(y - lower)
                right = upper + margin - 2 * np.sqrt(margin) * np.sqrt(upper - y)
            y[:] = np.where(y < lower + margin, left, np.where(y > upper - margin, right, y))

    def stretch(self, mean: Floats, scales: Floats, lag: float, out: Floats) -> None:
        """The scales, raised for variables that are on a parabola but far from its vertex.

        The parabola suits an optimum beyond the bound, whose variable stays near the vertex. One
        exactly on the bound becomes a fourth power, whose variable lags ever more steps behind.
        So a scale is at least the distance to the vertex over `lag`, as long as that makes
        no longer a step in the user's coordinates than the variable would take in the open.
        """
        for columns in blocks(len(mean)):
            lower, upper = part(self.lower, columns), part(self.upper, columns)
            given, own = part(self.scales, columns), part(scales, columns)
            x = mean[columns].copy()
            kernels.fold(x, lower, upper, given, REACH * self.sigma0)
            with np.errstate(all="ignore"):  # fmax drops the NaN of a fixed variable
                root = np.sqrt(margins(lower, upper, given, REACH * self.sigma0))
                gap = np.sqrt(np.minimum(x - lower, upper - x))
                wanted = np.minimum(gap * (2 * root / lag), own * root / gap)
            np.fmax(own, wanted, out=out[columns])

    def confine(self, mean: Floats, scales: Floats, sigma: float, out: Floats) -> None:
        """The scales, lowered for variables whose probes at σ would be mirrored at a bound.

        Such a pair is lopsided, and far ones would take a bound for an optimum.
        """
        for columns in blocks(len(mean)):
            lower, upper = part(self.lower, columns), part(self.upper, columns)
            given, x = part(self.scales, columns), mean[columns].copy()
            kernels.fold(x, lower, upper, given, REACH * self.sigma0)
            room = np.minimum(x - lower, upper - x) + margins(
                lower, upper, given, REACH * self.sigma0
            )
            np.minimum(scales[columns], room / sigma, out=out[columns])

    def arrays(self) -> dict[str, Floats]:
        items = ((field.name, getattr(self, field.name)) for field in fields(self))
        return {name: value for name, value in items if isinstance(value, np.ndarray)}


def _vector(given: Any) -> Floats:
    vector = np.ascontiguousarray(given, dtype=np.float64)
    return vector[:1].copy() if vector.size and vector.min() == vector.max() else vector
