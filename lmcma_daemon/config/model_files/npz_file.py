"""Reads a .npz file. `numpy.load` would read each array whole, even to tell its shape."""

import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, Any

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.config.model_files.model import Entry, Model, read_numbers
from lmcma_daemon.config.model_files.refusals import TorchFile
from lmcma_daemon.errors import InputError
from lmcma_daemon.tensors import Tensor

_BFLOAT16 = np.dtype("V2")  # as JAX and ml_dtypes save it: two bytes of no type
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, RuntimeError),
    *(ValueError, OverflowError, SyntaxError, TypeError, tokenize.TokenError),
)


def open_npz(file: IO[bytes]) -> Model | None:
    """None for a zip archive that holds no arrays."""
    entries = {}
    with _explaining_damage():
        archive = zipfile.ZipFile(file)
        if any(member.rpartition("/")[2] == "data.pkl" for member in archive.namelist()):
            raise TorchFile
        for member in archive.namelist():
            if member.endswith(".npy") and not member.startswith("__MACOSX/"):
                with archive.open(member) as stream:
                    shape, _, dtype = _read_header(stream)
                name = member.removesuffix(".npy")
                tensor = Tensor(name, shape, "bfloat16" if dtype == _BFLOAT16 else dtype.name)
                entries[name] = Entry(tensor, partial(_read, archive, member))
    return Model("npz", entries) if entries else None


@contextmanager
def _explaining_damage() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"it is a zip archive that is cut short or damaged ({error!s:.200}). Copy, download "
            "or save it again."
        ) from None


def _read_header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    npy = np.lib.format
    is_first = npy.read_magic(stream) == (1, 0)
    header = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(stream)
    if min(header[0], default=0) < 0:
        raise ValueError(f"an array has the shape {header[0]}")
    return header


def _read(archive: zipfile.ZipFile, member: str, out: Floats) -> None:
    with _explaining_damage(), archive.open(member) as stream:
        _, fortran_order, dtype = _read_header(stream)
        read_numbers(stream, None if dtype == _BFLOAT16 else dtype, out.T if fortran_order else out)
