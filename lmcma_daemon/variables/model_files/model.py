"""Named tensors whose numbers have yet to be read, wherever they are kept."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.errors import InputError, ResourceError
from lmcma_daemon.host import INTERPRETER
from lmcma_daemon.os_errors import explained
from lmcma_daemon.tensors import Nesting, Tensor, from_bfloat16

if TYPE_CHECKING:
    from zipfile import ZipFile

_BLOCK, _BYTES = 2**16, 2**20  # the numbers read, and the bytes copied, at a time
_LEAST_ROOM = 16 * 2**20
CONFIG = "config.json"  # of transformers, beside the weights
CUT_SHORT = "it is cut short. Copy, download or save it again."


class Stored(NamedTuple):
    """Where the bytes of a tensor are in a .safetensors file."""

    file: IO[bytes]
    offset: int
    size: int
    code: str  # of its type


class Memory(NamedTuple):
    """Where a caller's tensor is, in bytes."""

    device: str
    address: int
    strides: tuple[int, ...]
    itemsize: int


class Entry(NamedTuple):
    tensor: Tensor
    read_into: Callable[[Floats], None]  # an array of the tensor's shape
    stored: Stored | None = None
    memory: Memory | None = None


@dataclass(eq=False)
class Model:
    """The tensors of a file or of a caller's dict, by name and in the order of their variables."""

    format: str
    entries: dict[str, Entry]
    metadata: dict[str, str] = field(default_factory=dict)
    # Names for another tensor as a whole. Each may have an entry of its own too.
    aliases: dict[str, str] = field(default_factory=dict)
    # Of a caller's tensors:
    nesting: Nesting = None
    given: Any = None
    # Of a file:
    path: Path = Path()
    shards: dict[str, "Model"] = field(default_factory=dict)  # by their names in an index
    archive: "ZipFile | None" = None

    def __str__(self) -> str:
        return "FILE.npz"  # what stands for a caller's dict in a suggested command

    def entry(self, name: str) -> Entry | None:
        return self.entries.get(name) or self.entries.get(self.aliases.get(name, name))


class HeaderRoom:
    """What a memory limit leaves for the names and shapes in a model's files."""

    def __init__(self, limit: int | None) -> None:
        self._left = max(limit - INTERPRETER, _LEAST_ROOM) if limit else math.inf

    def take(self, size: int, file: IO[bytes]) -> None:
        self._left -= size
        if self._left < 0:
            raise ResourceError(
                f"{file.name}: the list of the model's tensors alone is too long to be read within "
                "resources.memory. Raise that, or save fewer tensors in a file of their own."
            )


def copied(file: IO[bytes], offset: int, size: int) -> Iterator[bytes]:
    with explained(file.name):
        for at in range(0, size, _BYTES):
            file.seek(offset + at)  # two parts of one file may be read side by side
            if len(data := file.read(wanted := min(_BYTES, size - at))) < wanted:
                raise InputError(f"{file.name}: {CUT_SHORT}")
            yield data


def read_numbers(stream: IO[bytes], dtype: np.dtype[Any] | None, out: Floats) -> None:
    """Fill `out` in C order, block by block. A `dtype` of None stands for bfloat16."""
    stored = np.dtype("<u2") if dtype is None else dtype
    target = out.reshape(-1) if out.flags.c_contiguous else out.flat
    for start in range(0, out.size, _BLOCK):
        size = min(_BLOCK, out.size - start) * stored.itemsize
        if len(data := stream.read(size)) < size:
            raise InputError(CUT_SHORT)
        block = np.frombuffer(data, stored)
        target[start : start + _BLOCK] = from_bfloat16(block) if dtype is None else block
