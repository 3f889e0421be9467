"""Reads a .safetensors file.

The library checks and parses the header, and the numbers are read here. Its slices would not stay
within the memory limit: mapped pages count, and its `pread` back end reads a whole tensor for each.
"""

import os
import re
from functools import partial
from typing import IO

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.errors import InputError, missing_extra
from lmcma_daemon.tensors import Tensor

from .model import Entry, HeaderRoom, Model, Stored, read_numbers

_KINDS = {"F": "float", "BF": "bfloat", "I": "int", "U": "uint", "C": "complex", "BOOL": "bool"}
_LONGEST_HEADER = 100_000_000  # the library refuses a longer one unread
_COST_OF_BYTE, _COST_OF_TENSOR = 5, 1200  # of a header, in memory
_BLOCK = 2**20


def is_safetensors(start: bytes) -> bool:
    """It begins with the length of its header, in 8 bytes, and then that header's JSON."""
    return start[4:9] == b"\0\0\0\0{"


def open_safetensors(file: IO[bytes], room: HeaderRoom) -> Model:
    try:
        from safetensors import SafetensorError, safe_open
    except ImportError:
        raise missing_extra("safetensors", "a .safetensors file") from None

    entries, offset = {}, 8 + int.from_bytes(file.read(8), "little")
    if offset <= min(_LONGEST_HEADER + 8, os.fstat(file.fileno()).st_size):
        for at in range(8, offset, _BLOCK):
            text = file.read(min(_BLOCK, offset - at))
            room.take(_COST_OF_BYTE * len(text) + _COST_OF_TENSOR * text.count(b"[") // 2, file)
    try:
        # By its descriptor, so that both read one file, whatever its name is or becomes.
        with safe_open(f"/dev/fd/{file.fileno()}", "numpy") as header:
            metadata = dict(sorted((header.metadata() or {}).items()))
            for name in header.offset_keys():  # the format allows no gaps between them
                found = header.get_slice(name)
                dtype, bits = type_of(found.get_dtype())
                tensor = Tensor(name, tuple(found.get_shape()), dtype)
                stored = Stored(file, offset, tensor.size * bits // 8, found.get_dtype())
                entries[name] = Entry(tensor, partial(_read, file, offset, dtype), stored)
                offset += stored.size
    except SafetensorError as error:
        raise InputError(
            f"it is cut short or damaged ({error!s:.200}). Copy, download or save it again."
        ) from None
    if offset != os.fstat(file.fileno()).st_size:
        raise InputError("it changed while it was read, or has a type of unknown size. Try again.")
    return Model("safetensors", entries, metadata)


def type_of(code: str) -> tuple[str, int]:
    """NumPy's name and the bits of a type such as BF16, BOOL or F8_E4M3."""
    kind, bits, variant = re.split(r"(\d+|$)", code, maxsplit=1)
    return f"{_KINDS.get(kind, kind)}{bits}{variant.lower()}", int(bits or 8)


def _read(file: IO[bytes], offset: int, dtype: str, out: Floats) -> None:
    file.seek(offset)
    read_numbers(file, None if dtype == "bfloat16" else np.dtype(dtype).newbyteorder("<"), out)
