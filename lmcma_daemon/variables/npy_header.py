"""The header of a .npy file or of a member of a .npz, in little memory whatever it claims."""

import io
import tokenize
from typing import IO, Any, NamedTuple

import numpy as np

_BAD_HEADER = (ValueError, OverflowError, SyntaxError, TypeError, LookupError, tokenize.TokenError)
_LONGEST_HEADER = 12_000  # NumPy refuses 10,000 characters, but only once it has read them all


class Header(NamedTuple):
    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype[Any]
    size: int  # in bytes, up to the numbers


def read_npy_header(stream: IO[bytes]) -> Header | None:
    """None if NumPy cannot read it. The stream is left anywhere."""
    npy, start = np.lib.format, io.BytesIO(stream.read(_LONGEST_HEADER))
    try:
        is_first = npy.read_magic(start) == (1, 0)
        header = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(start)
    except (*_BAD_HEADER, MemoryError, RecursionError):  # the last two are how `ast` gives up
        return None
    is_shape = all(type(length) is int and length >= 0 for length in header[0])
    return Header(*header, start.tell()) if is_shape else None
