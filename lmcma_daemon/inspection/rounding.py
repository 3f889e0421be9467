"""The type in which each tensor of a point is exported, so that the file holds what was scored."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lmcma_daemon.aliases import Floats
from lmcma_daemon.errors import InputError
from lmcma_daemon.tensors import TensorLayout, from_bfloat16, to_bfloat16

from .state import SavedState

_BLOCK = 2**16
# Rounding spoils a variable if it errs by over this share of its way from x0, or by more than the
# precision that the search has reached. Among many, a few have hardly moved by chance, so one in
# `_BY_CHANCE` of a tensor may be spoilt.
_LARGE_SHARE, _BY_CHANCE = 0.1, 1000
_ARITHMETIC = 2**-50  # a move by this share is the search's own rounding
_LARGEST = {"float16": 65504.0, "bfloat16": (2 - 2**-7) * 2**127, "float32": (2 - 2**-23) * 2**127}


@dataclass(frozen=True)
class Point:
    """A point of a run, and what rounding it has to respect. Each vector has all n numbers."""

    layout: TensorLayout
    x: Floats
    start: Floats
    lower: Floats
    upper: Floats
    scales: Floats
    sigma: float  # these two are `precision_reached`
    way_left: float
    is_single: bool  # the objective gets float32s
    is_constrained: bool  # so that any rounding may make it infeasible

    def blocks(self, name: str) -> Iterator[slice | NDArray[np.int32]]:
        place = self.layout.place(name)
        for at in range(0, self.layout.named[name].size, _BLOCK):
            if isinstance(place, slice):
                yield slice(place.start + at, min(place.start + at + _BLOCK, place.stop))
            else:
                yield place[at : at + _BLOCK]

    def numbers(self, name: str, dtype: str) -> Iterator[bytes]:
        """A tensor's numbers as a file has them."""
        for block in self.blocks(name):
            yield self.rounded(block, dtype).tobytes()

    def rounded(self, block: slice | NDArray[np.int32], dtype: str) -> NDArray[Any]:
        """The nearest numbers, or the next ones where those are beyond a bound."""
        exact = self.x[block].astype(np.float64)
        with np.errstate(over="ignore"):
            stored: NDArray[Any] = (
                to_bfloat16(exact) if dtype == "bfloat16" else exact.astype(dtype)
            )
        nearest = _values(stored)
        crossed = self.is_outside(block, nearest) & (nearest != exact)
        bits = stored.view(f"u{stored.itemsize}")  # which count up with a number's size
        bits[crossed & (np.abs(nearest) > np.abs(exact))] -= 1
        bits[crossed & (np.abs(nearest) < np.abs(exact))] += 1
        return stored.astype(stored.dtype.newbyteorder("<"), copy=False)

    def is_outside(self, block: slice | NDArray[np.int32], x: Floats) -> NDArray[np.bool_]:
        return (x < self.lower[block]) | (x > self.upper[block]) | ~np.isfinite(x)


def precision_reached(state: SavedState) -> tuple[float, float]:
    """The least σ since the best value was found, and the share of the way that may be left.

    A restart raises σ again. A quasi-Newton step may hit a zero while σ is still large, so the
    share is what a parabola with a least value of 0 would leave.
    """
    values = state.history["best_value"]
    sigma = state.history["sigma"][values == state.best_value].min(initial=state.sigma)
    first = next(filter(math.isfinite, values.tolist()), 0.0)
    return float(sigma), math.sqrt(abs(state.best_value / first)) if first else math.inf


@dataclass
class _Errors:
    """What rounding some tensors to one type does."""

    changed: int = 0
    largest: float = 0.0
    spoils: bool = False
    outside: str = ""  # a variable for which the type has no number within the bounds


def choose_types(
    point: Point, own: Mapping[str, str], keep: bool
) -> tuple[dict[str, str], list[str]]:
    """The type for each tensor whose `own` is given, and what the user should know about them.

    The tensors of one type stay of one type, so tied numbers stay equal.
    """
    chosen, notes = dict[str, str](), []
    for dtype in sorted(set(own.values())):
        names = [name for name in own if own[name] == dtype]
        for wider in dict.fromkeys([dtype, *["float32"] * dtype.endswith("16"), "float64"]):
            errors = _errors(point, names, wider)
            if keep and errors.outside:
                raise InputError(
                    f"{errors.outside}, and {dtype} has no such number within its bounds. Leave "
                    "out --keep-types."
                )
            is_harmless = not (errors.spoils or point.is_constrained) or point.is_single
            if keep or not (errors.largest or errors.outside):
                break
            if wider == "float32" and is_harmless and not errors.outside:
                break
        chosen |= dict.fromkeys(names, wider)
        if wider != dtype:
            notes.append(
                f"The tuned {dtype} tensors are saved as {wider}, since rounding could lose what "
                "the search found. A loader casts them to its model's type: choose the one that "
                "the objective computed in. "
                f"--keep-types rounds them to {dtype}."
            )
        if errors.largest:
            risk = ", which may lose the search's gain" * (errors.spoils or wider != "float32")
            notes.append(
                f"Rounding to {wider} changed {errors.changed:,} variables by up to "
                f"{errors.largest:.2g}"
                f"{risk * keep}{', and may break a constraint' * point.is_constrained}."
            )
    return chosen, notes


def _errors(point: Point, names: list[str], dtype: str) -> _Errors:
    found = _Errors()
    for name in names if dtype != "float64" else ():
        spoilt = 0
        for block in point.blocks(name):
            exact, rounded = point.x[block].astype(float), _values(point.rounded(block, dtype))
            with np.errstate(over="ignore"):
                error, way = np.abs(rounded - exact), np.abs(exact - point.start[block])
                precision = point.sigma * point.scales[block]
            precision = np.fmin(precision, point.way_left * float(way.max()))
            error[error <= _ARITHMETIC * np.abs(exact) * (not point.is_constrained)] = 0
            found.changed += int(np.count_nonzero(error))
            spoilt += int(np.count_nonzero(error > np.minimum(_LARGE_SHARE * way, precision)))
            # A step inwards from infinity ends on the type's largest number, however far off.
            outside = point.is_outside(block, rounded) & (rounded != exact)
            outside |= np.abs(exact) > _LARGEST[dtype]
            if outside.any() and not found.outside:
                at = int(outside.argmax())
                index = block.start + at if isinstance(block, slice) else int(block[at])
                found.outside = f"{point.layout.element(index)} is {exact[at]:.6g}"
            found.largest = max(found.largest, float(error.max()))
        found.spoils |= spoilt > point.layout.named[name].size // _BY_CHANCE
    return found


def _values(stored: NDArray[Any]) -> Floats:
    """A bfloat16 is held as its bits."""
    return (from_bfloat16(stored) if stored.dtype.kind == "u" else stored).astype(np.float64)
