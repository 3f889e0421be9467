"""Named tensors as one vector of variables: where each lies in it, and what it was stored as."""

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from lmcma_daemon.aliases import Json
from lmcma_daemon.errors import InputError

FLOAT_TYPES = ("float16", "bfloat16", "float32", "float64")
Arrays = dict[str, Any]  # by name, or in the nesting of x0
Place = slice | NDArray[np.int32]  # of a tensor's numbers in the vector, in C order
# Tensors that share a part of their numbers: each one's offset and strides, counted in numbers.
Overlap = dict[str, tuple[int, tuple[int, ...]]]
# A tensor's name, None for what is no variable, or [a key of _CONTAINERS, [[key, Nesting], ...]].
Nesting = Any
_CONTAINERS: dict[str, Callable[[dict[Any, Any]], Any]] = {
    "dict": dict,
    "list": lambda items: list(items.values()),
    "tuple": lambda items: tuple(items.values()),
}
_BYTES_PER_TENSOR, _BYTES_PER_CHARACTER = 2048, 8
_BYTES_PER_OVERLAPPING = 24  # a number's index, its copy, and the work of making each


class Tensor(NamedTuple):
    name: str
    shape: tuple[int, ...]
    dtype: str  # as NumPy spells it

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(frozen=True, repr=False)
class TensorLayout:
    """The tensors that are variables. They follow each other by name, each one in C order.

    A number that several tensors share is one variable, at the place where it comes first.
    """

    tensors: tuple[Tensor, ...]
    # Of x0: "safetensors", "npz" or "python". In "dict", no ties or nesting were looked for.
    format: str
    metadata: dict[str, str] = field(default_factory=dict)  # a safetensors file's own
    aliases: dict[str, str] = field(default_factory=dict)  # further names, each for a whole tensor
    overlaps: list[Overlap] = field(default_factory=list)
    nesting: Nesting = None  # None for a flat dict

    def __repr__(self) -> str:
        return f"<TensorLayout of {len(self.tensors):,} tensors, {self.size:,} variables>"

    @classmethod
    def from_stored(cls, stored: Json) -> Self:
        tensors = (Tensor(name, tuple(shape), dtype) for name, shape, dtype in stored["tensors"])
        more = {key: stored[key] for key in ("aliases", "overlaps", "nesting") if key in stored}
        return cls(tuple(tensors), stored["format"], stored["metadata"], **more)

    def stored(self) -> Json:
        stored = {"tensors": self.tensors, "format": self.format, "metadata": self.metadata}
        more = {"aliases": self.aliases, "overlaps": self.overlaps, "nesting": self.nesting}
        return stored | {key: value for key, value in more.items() if value}

    @property
    def size(self) -> int:
        return self.ends[-1]

    @property
    def ends(self) -> tuple[int, ...]:
        """0, and then where each tensor's own variables end."""
        return self._placed[1]

    @cached_property
    def memory_bytes(self) -> int:
        """What a daemon takes for it: as objects, as JSON, and again at a reload or a snapshot."""
        text, names = len(json.dumps(self.stored())), len(self.tensors) + len(self.aliases)
        shared = sum(self.named[name].size for group in self.overlaps for name in group)
        return (
            _BYTES_PER_TENSOR * names
            + _BYTES_PER_CHARACTER * text
            + _BYTES_PER_OVERLAPPING * shared
        )

    @cached_property
    def named(self) -> dict[str, Tensor]:
        """The tensor that each name stands for, the aliases included."""
        own = {tensor.name: tensor for tensor in self.tensors}
        return own | {alias: own[name] for alias, name in self.aliases.items()}

    def place(self, name: str) -> Place:
        return self._placed[0][self.named[name].name]

    @cached_property
    def _placed(self) -> tuple[dict[str, Place], tuple[int, ...]]:
        shared: dict[str, NDArray[np.int32]] = {}
        for group in self.overlaps:
            shared |= _views_of_one_table(group, self.named)
        places: dict[str, Place] = {}
        ends = [0]
        for tensor in self.tensors:
            start = end = ends[-1]
            if (numbered := shared.get(tensor.name)) is None:
                end += tensor.size
            else:  # the table counts the variables from 1, and has 0 for a number not yet seen
                end += int(np.count_nonzero(new := numbered == 0))
                numbered[new] = np.arange(start + 1, end + 1, dtype=np.int32)
            if numbered is None or end - start == tensor.size:
                places[tensor.name] = slice(start, end)
            else:
                places[tensor.name] = numbered.ravel() - np.int32(1)
            ends.append(end)
        return places, tuple(ends)

    def split(self, x: NDArray[Any]) -> Any:
        """Views of a point, by name and in the nesting of x0. A tensor that overlaps is a copy.

        Of several points, each tensor has their rows as its first axis.
        """
        x = np.asarray(x)
        if x.shape[-1:] != (self.size,):
            raise InputError(f"Expected points of {self.size:,} numbers, not the shape {x.shape}.")
        rows, places = x.shape[:-1], self._placed[0]
        arrays = {
            name: x[..., places[tensor.name]].reshape(rows + tensor.shape)
            for name, tensor in self.named.items()
        }
        return _nested(self.nesting, arrays) if self.nesting else arrays

    def call(self, function: Callable[..., Any], x: NDArray[Any], /, **keywords: Any) -> Any:
        """Call a function that takes the tensors by name."""
        return function(self.split(x), **keywords)

    def element(self, index: int) -> str:
        """A variable as its tensor's name and index, such as `weight[2, 0]`."""
        for tensor in self.tensors:
            place = self.place(tensor.name)
            if isinstance(place, slice) and index < place.stop:
                at = index - place.start
                break
            if not isinstance(place, slice) and index in place:
                at = int(np.argmax(place == index))
                break
        return f"{tensor.name}{[int(k) for k in np.unravel_index(at, tensor.shape)] or ''}"


def _views_of_one_table(group: Overlap, tensors: dict[str, Tensor]) -> dict[str, NDArray[np.int32]]:
    """Arrays of zeros that share their memory as these tensors did."""
    last = max(
        offset + reach(tensors[name].shape, strides)[1] for name, (offset, strides) in group.items()
    )
    table = np.zeros(last + 1, np.int32)
    return {
        name: np.ndarray(tensors[name].shape, np.int32, table, 4 * offset, [4 * s for s in strides])
        for name, (offset, strides) in group.items()
    }


def reach(shape: tuple[int, ...], strides: tuple[int, ...]) -> tuple[int, int]:
    """The lowest and the highest position of an array's numbers, from its first."""
    ends = [(length - 1) * stride for length, stride in zip(shape, strides, strict=True)]
    return sum(end for end in ends if end < 0), sum(end for end in ends if end > 0)


def _nested(nesting: Nesting, arrays: Arrays) -> Any:
    if not isinstance(nesting, list):
        return arrays.get(nesting)
    kind, items = nesting
    return _CONTAINERS[kind]({key: _nested(item, arrays) for key, item in items})


def same_point(a: Any, b: Any) -> bool:
    """`b` is a vector, or what `split` gives."""
    if isinstance(b, dict):
        alike = isinstance(a, Mapping) and a.keys() == b.keys()
        return alike and all(same_point(a[key], b[key]) for key in b)
    if isinstance(b, list | tuple):
        return isinstance(a, list | tuple) and len(a) == len(b) and all(map(same_point, a, b))
    return np.array_equal(a, b)


# NumPy has no bfloat16, which is the upper half of a float32. ml_dtypes would cost 8 MiB.


def from_bfloat16(bits: NDArray[np.uint16]) -> NDArray[np.float32]:
    return (bits.astype(np.uint32) << 16).view(np.float32)


def to_bfloat16(x: NDArray[np.float64]) -> NDArray[np.uint16]:
    """Round once, with ties to even. A cast to float32 and then to 8 bits would round twice."""
    last_bit = np.maximum(np.frexp(x)[1], -125) - 8  # subnormal numbers share an exponent
    rounded = np.ldexp(np.rint(np.ldexp(x, -last_bit)), last_bit)
    bits: NDArray[np.uint16] = (rounded.astype(np.float32).view(np.uint32) >> 16).astype(np.uint16)
    return bits
