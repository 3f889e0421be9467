"""Checksums by which a directory notices that `minimize` is called for another problem.

They are stored, so what they cover is part of the format. They take in only what is the same in
the next process: never an address, a hash, or the private state of an object.
"""

import contextlib
import dataclasses
import enum
import os
from collections.abc import Mapping, Set
from functools import partial
from typing import Any

import numpy as np

from lmcma_daemon.config.limits import TOO_LARGE
from lmcma_daemon.storage.sealed import checksum

_DEEPEST = 8  # also ends a cycle


def of_arguments(args: Any) -> str:
    return checksum(repr(_data(args, _DEEPEST)).encode())


def _data(value: Any, depth: int) -> object:
    """Numbers, text and paths, in whatever holds them. Anything else is known by its name."""
    inner = partial(_data, depth=depth - 1)
    if isinstance(value, enum.Enum):
        return value.name
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, int) and abs(value) >= TOO_LARGE:
        return hex(value)
    if isinstance(value, str | bytes | int | float | complex | None):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, type) or not depth:
        return getattr(value, "__qualname__", None)
    if dataclasses.is_dataclass(value):
        return [inner(getattr(value, f.name, None)) for f in dataclasses.fields(value) if f.compare]
    if isinstance(value, Mapping):
        return sorted(((str(key), inner(item)) for key, item in value.items()), key=repr)
    if isinstance(value, Set):
        return sorted(map(inner, value), key=repr)
    if isinstance(value, list | tuple):
        return list(map(inner, value))
    if hasattr(value, "__array__"):
        with contextlib.suppress(Exception):  # a tensor on a GPU, say
            array = np.asarray(value)
            if array.dtype.kind in "biufc":
                return array.shape, checksum(np.ascontiguousarray(array))
            return inner(array.tolist())
    return getattr(value, "__qualname__", type(value).__name__)
