"""Turns a list, an array or a tensor into a vector, or says how the caller can."""

import numbers
import reprlib
import sys
from collections.abc import Iterator, Mapping, Set, ValuesView
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lmcma_daemon.errors import InputError

MAX_DIMENSION = 10**9

_JOIN = "np.concatenate([np.ravel(a) for a in {}])"
_JOIN_TENSORS = "torch.cat([t.detach().cpu().double().ravel() for t in {}])"


def flat(array: NDArray[Any]) -> NDArray[Any]:
    """A row or a column of real numbers, as one axis."""
    if array.dtype.kind not in "fiu":
        advice = "Convert them with .astype(float)."
        if array.dtype.kind == "c":
            advice = "Make two variables of each, with .view(float)."
        raise InputError(f"expected real numbers, not values of type {array.dtype}. {advice}")
    if not 1 <= array.size <= MAX_DIMENSION:
        raise InputError(f"expected 1 to {MAX_DIMENSION:,} numbers, not the shape {array.shape}.")
    if array.size != max(array.shape, default=1):
        raise InputError(
            f"expected one row or column, not a matrix of shape {array.shape}. If all of it is "
            "variables, flatten it (np.ravel) and reshape x in the objective."
        )
    return array.reshape(-1)


def is_torch(value: object) -> bool:
    """Whoever has such a tensor has imported PyTorch."""
    return isinstance(value, getattr(sys.modules.get("torch"), "Tensor", ()))


def from_torch(tensor: Any) -> NDArray[Any]:
    """The numbers of a tensor with any gradient, device or layout. Its floats come as doubles."""
    try:
        dense = tensor.detach().to_dense().cpu()
        array: NDArray[Any] = (dense.double() if dense.is_floating_point() else dense).numpy(
            force=True
        )
    except (TypeError, RuntimeError) as error:
        raise InputError(
            f"PyTorch cannot give the numbers of a tensor ({error!s:.200}). Load the weights "
            "first, as floats."
        ) from None
    return array


def as_vector(value: Any) -> NDArray[np.float64]:
    """A read-only view: no copy of a large array, and no way to write to the caller's."""
    if isinstance(value, ValuesView):
        value = list(value)
    if is_torch(value):
        value = from_torch(value)
    if isinstance(value, list | tuple):
        for index, item in enumerate(value):
            if item is None or isinstance(item, bool | str):
                raise _no_number(index, item)
    if isinstance(value, Mapping):
        raise InputError(_advice(value))
    if isinstance(value, np.ndarray) and np.any(getattr(value, "mask", False)):
        raise InputError("some of its numbers are masked. Give them values, with .filled().")
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError):
        raise InputError(_advice(value)) from None
    if array.dtype == object:  # fractions, large integers, or a row of a mixed pandas table
        if not array.ndim:
            raise InputError(_advice(value))
        floats = np.fromiter(map(_as_float, range(array.size), array.flat), np.float64)
        array = floats.reshape(array.shape)
    view = np.ascontiguousarray(flat(array), dtype=np.float64).view()
    view.flags.writeable = False
    return view


def _as_float(index: int, item: Any) -> float:
    if isinstance(item, list | tuple | np.ndarray):
        raise InputError(_advice([item]))
    if isinstance(item, bool) or not isinstance(item, numbers.Real | Decimal):
        raise _no_number(index, item)
    try:
        return float(item)
    except (OverflowError, ValueError):
        raise _no_number(index, item) from None


def _no_number(index: int, item: object) -> InputError:
    advice = "Give a number within ±1.8e308, without quotes."
    if item is None:
        advice = "Fill it in; for no bound, write -inf or inf."
    return InputError(f"expected a number for variable {index}, not {reprlib.repr(item)}. {advice}")


def _advice(value: Any) -> str:
    """Why NumPy makes no vector of this, and what to give in its place."""
    if isinstance(value, Mapping):
        return (
            "expected a number, a list of numbers or a file, not a table or a dict. Give the entry "
            f"that holds the variables, or join all: {_join(value.values(), 'd.values()')}. "
            "For tensors by name, flat or nested, give each as a NumPy array. "
            "Only x0 may be { uniform = [low, high] }."
        )
    if isinstance(value, list | tuple):
        what = "tensors" if _has_tensors(value) else "nested lists of unequal length or depth"
        return (
            f"expected one row or column of numbers, not {what}. Keep only the variables, in one "
            f"flat list. In Python: {_join(value, 'parts')}."
        )
    advice = "Convert it to a list or a NumPy array."
    if isinstance(value, Iterator):
        advice = "Wrap it in list(...)."
    elif isinstance(value, Set):
        advice = "A set has no order: give a list."
    elif hasattr(value, "toarray"):
        advice = "Give its .toarray().ravel()."
    elif hasattr(value, "parameters"):
        advice = "For a model's weights, give dict(model.named_parameters())."
    return f"expected a number, a list of numbers or a file, not {reprlib.repr(value)}. {advice}"


def _join(parts: Any, name: str) -> str:
    return (_JOIN_TENSORS if _has_tensors(parts) else _JOIN).format(name)


def _has_tensors(parts: Any) -> bool:
    return any(hasattr(part, "detach") for part in parts)
