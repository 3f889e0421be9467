"""Named tensors whose numbers have yet to be read, wherever they are kept."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import IO, Any, NamedTuple, Self

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.errors import InputError
from lmcma_daemon.tensors import Tensor, from_bfloat16

_BLOCK = 2**16


class Entry(NamedTuple):
    tensor: Tensor
    read_into: Callable[[Floats], None]  # an array of the tensor's shape


@dataclass(frozen=True, eq=False)
class Model:
    """The tensors of a file or of a caller's dict, by name."""

    format: str
    entries: dict[str, Entry]
    metadata: dict[str, str] = field(default_factory=dict)

    def __str__(self) -> str:
        return "FILE.npz"  # what stands for a caller's dict in a suggested command

    @classmethod
    def of(cls, arrays: Mapping[Any, Any]) -> Self:
        entries = {}
        for name, value in arrays.items():
            if not isinstance(name, str):
                raise InputError(f"the key {name!r:.60} is no name. Give each tensor a text.")
            try:
                array = np.asarray(value)
            except (ValueError, TypeError, RuntimeError):
                raise InputError(
                    f"NumPy cannot read {name!r}. Give an array, or for PyTorch's tensors "
                    "{name: t.detach().cpu().float() for name, t in tensors.items()}."
                ) from None
            tensor = Tensor(name, array.shape, array.dtype.name)
            entries[name] = Entry(tensor, partial(np.copyto, src=array, casting="unsafe"))
        return cls("dict", entries)


def is_dict_of_arrays(value: object) -> bool:
    """No table of a config is one, and nor is a uniform range."""
    if not isinstance(value, Mapping) or list(value) == ["uniform"]:
        return False
    return any(hasattr(item, "__array__") for item in value.values())


def read_numbers(stream: IO[bytes], dtype: np.dtype[Any] | None, out: Floats) -> None:
    """Fill `out` in C order, block by block. A `dtype` of None stands for bfloat16."""
    stored = np.dtype("<u2") if dtype is None else dtype
    target = out.reshape(-1) if out.flags.c_contiguous else out.flat
    for start in range(0, out.size, _BLOCK):
        size = min(_BLOCK, out.size - start) * stored.itemsize
        if len(data := stream.read(size)) < size:
            raise InputError("it is cut short. Copy, download or save it again.")
        block = np.frombuffer(data, stored)
        target[start : start + _BLOCK] = from_bfloat16(block) if dtype is None else block
