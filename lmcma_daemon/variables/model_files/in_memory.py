"""A caller's tensors as a model: NumPy's, PyTorch's and others, in any dicts, lists and tuples."""

import re
from collections.abc import Mapping
from functools import partial
from numbers import Number
from typing import Any

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.errors import InputError
from lmcma_daemon.tensors import Nesting, Tensor
from lmcma_daemon.variables.arrays import from_torch, is_torch
from lmcma_daemon.variables.nested import parts

from .model import Entry, Memory, Model

_ODD_KEY = object()  # stands for whatever lies under a key that is no name


def is_dict_of_arrays(value: object) -> bool:
    """No table of a config is one, and nor is a uniform range."""
    if not isinstance(value, Mapping) or list(value) == ["uniform"]:
        return False
    return any(hasattr(part, "__array__") for part in parts(value))


def has_layers(value: object) -> bool:
    """Whether it is a list or tuple of arrays or dicts, and not the numbers of one tensor."""
    if not isinstance(value, list | tuple):
        return False
    return any(getattr(part, "ndim", 0) for part in parts(value)) or any(
        map(is_dict_of_arrays, value)
    )


def model_of(tensors: Any) -> Model:
    """A nested tensor is named by its keys and indices, joined with dots."""
    leaves: list[tuple[str, str, Any]] = []
    nesting = _walk(tensors, "", "", leaves)
    entries = {}
    for _, name, value in sorted(leaves, key=lambda leaf: leaf[0]):
        if name in entries:
            raise InputError(f"two of its nested tensors would be named {name}. Rename one.")
        entries[name] = _entry(name, value)
    is_flat = nesting[0] == "dict" and all(key == item for key, item in nesting[1])
    return Model("python", entries, nesting=None if is_flat else nesting, given=tensors)


def top_level_of(model: Model) -> Model:
    """The model that a run with the format "dict" has: each item is one untied tensor, or none."""
    entries = {}
    for name, value in model.given.items() if isinstance(model.given, Mapping) else ():
        if isinstance(name, str) and not isinstance(value, Mapping):
            entries[name] = _entry(name, value)._replace(memory=None)
    floats = {k: e for k, e in sorted(entries.items()) if "float" in e.tensor.dtype}
    return Model("dict", floats)


def _walk(value: Any, name: str, order: str, leaves: list[tuple[str, str, Any]]) -> Nesting:
    """Add each tensor to `leaves`, after its name and a text that sorts a list by its indices."""
    is_empty = isinstance(value, list | tuple) and not value
    if not (isinstance(value, Mapping) or is_empty or has_layers(value)):
        leaves.append((order[1:], name[1:], value))
        return name[1:]
    kind = "dict" if isinstance(value, Mapping) else "list" if isinstance(value, list) else "tuple"
    items = []
    for key, item in value.items() if isinstance(value, Mapping) else enumerate(value):
        is_text = isinstance(key, str) and not re.search("[\0\ud800-\udfff]", key)
        if not (is_text or type(key) is int):
            key, item = ascii(key), _ODD_KEY
        rank = f"{key:012d}" if isinstance(key, int) else key
        items.append([key, _walk(item, f"{name}.{key}", f"{order}.{rank}", leaves)])
    return [kind, items]


def _entry(name: str, value: Any) -> Entry:
    if is_torch(value):
        tensor = Tensor(name, tuple(value.shape), str(value.dtype).removeprefix("torch."))
        memory = None
        if str(value.layout) == "torch.strided" and not value.is_meta:
            size = value.element_size()
            strides = tuple(size * stride for stride in value.stride())
            memory = Memory(str(value.device), value.data_ptr(), strides, size)
        return Entry(tensor, partial(_read_torch, value), memory=memory)
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError):
        array = np.array(object())
    dtype = array.dtype.name
    if value is _ODD_KEY:
        dtype = "under a key that is no name (use a plain text)"
    elif dtype == "object" and _may_be_layer(value, array):  # so it must not be left out
        dtype = f"of the class {type(value).__name__}, which NumPy cannot read as numbers"
    memory = Memory("cpu", array.ctypes.data, array.strides, array.itemsize)
    read = partial(np.copyto, src=array, casting="unsafe")
    return Entry(Tensor(name, array.shape, dtype), read, memory=memory)


def _may_be_layer(value: Any, objects: Any) -> bool:
    if value is objects:
        return any(getattr(item, "ndim", 0) or isinstance(item, Mapping) for item in objects.flat)
    return not all(isinstance(item, str | bytes | Number | None) for item in objects.flat)


def _read_torch(tensor: Any, out: Floats) -> None:
    out[...] = from_torch(tensor)
