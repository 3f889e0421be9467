"""Named tensors as one vector of variables: where each lies in it, and what it was stored as."""

import json
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from lmcma_daemon.aliases import Json
from lmcma_daemon.errors import InputError

FLOAT_TYPES = ("float16", "bfloat16", "float32", "float64")
Arrays = dict[str, NDArray[Any]]
_BYTES_PER_TENSOR, _BYTES_PER_CHARACTER = 2048, 8


class Tensor(NamedTuple):
    name: str
    shape: tuple[int, ...]
    dtype: str  # as NumPy spells it

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(frozen=True, repr=False)
class TensorLayout:
    """The tensors that are variables. They follow each other by name, each one in C order."""

    tensors: tuple[Tensor, ...]
    format: str  # of x0: "safetensors", "npz" or "dict"
    metadata: dict[str, str] = field(default_factory=dict)  # a safetensors file's own

    def __repr__(self) -> str:
        return f"<TensorLayout of {len(self.tensors):,} tensors, {self.size:,} variables>"

    @classmethod
    def from_stored(cls, stored: Json) -> Self:
        tensors = (Tensor(name, tuple(shape), dtype) for name, shape, dtype in stored["tensors"])
        return cls(tuple(tensors), stored["format"], stored["metadata"])

    def stored(self) -> Json:
        return {"tensors": self.tensors, "format": self.format, "metadata": self.metadata}

    @cached_property
    def size(self) -> int:
        return sum(tensor.size for tensor in self.tensors)

    @cached_property
    def memory_bytes(self) -> int:
        """What a daemon takes for it: as objects, as JSON, and again at a reload or a snapshot."""
        text = len(json.dumps(self.stored()))
        return _BYTES_PER_TENSOR * len(self.tensors) + _BYTES_PER_CHARACTER * text

    def spans(self) -> Iterator[tuple[Tensor, slice]]:
        """Each tensor, with its part of the vector."""
        end = 0
        for tensor in self.tensors:
            start, end = end, end + tensor.size
            yield tensor, slice(start, end)

    def split(self, x: NDArray[Any]) -> Arrays:
        """Views of a point, by name. Of several points, each has their rows as its first axis."""
        x = np.asarray(x)
        if x.shape[-1:] != (self.size,):
            raise InputError(f"Expected points of {self.size:,} numbers, not the shape {x.shape}.")
        rows = x.shape[:-1]
        return {t.name: x[..., span].reshape(rows + t.shape) for t, span in self.spans()}

    def call(self, function: Callable[..., Any], x: NDArray[Any], /, **keywords: Any) -> Any:
        """Call a function that takes the tensors by name."""
        return function(self.split(x), **keywords)

    def element(self, index: int) -> str:
        """A variable as its tensor's name and index, such as `weight[2, 0]`."""
        tensor, span = next(found for found in self.spans() if index < found[1].stop)
        place = [int(k) for k in np.unravel_index(index - span.start, tensor.shape)]
        return f"{tensor.name}{place or ''}"


def same_point(a: Any, b: NDArray[Any] | Arrays) -> bool:
    if not isinstance(b, dict):
        return np.array_equal(a, b)
    alike = isinstance(a, Mapping) and a.keys() == b.keys()
    return alike and all(np.array_equal(a[name], b[name]) for name in b)


# NumPy has no bfloat16, which is the upper half of a float32. ml_dtypes would cost 8 MiB.


def from_bfloat16(bits: NDArray[np.uint16]) -> NDArray[np.float32]:
    return (bits.astype(np.uint32) << 16).view(np.float32)


def to_bfloat16(x: NDArray[np.float64]) -> NDArray[np.uint16]:
    """Round once, with ties to even. A cast to float32 and then to 8 bits would round twice."""
    last_bit = np.maximum(np.frexp(x)[1], -125) - 8  # subnormal numbers share an exponent
    rounded = np.ldexp(np.rint(np.ldexp(x, -last_bit)), last_bit)
    bits: NDArray[np.uint16] = (rounded.astype(np.float32).view(np.uint32) >> 16).astype(np.uint16)
    return bits
