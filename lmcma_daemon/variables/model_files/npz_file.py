"""Reads a .npz file. `numpy.load` would read each array whole, even to tell its shape."""

import math
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, Any

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.errors import InputError
from lmcma_daemon.tensors import Tensor
from lmcma_daemon.variables.npy_header import read_npy_header

from .model import Entry, HeaderRoom, Model, read_numbers
from .refusals import TorchFile

BFLOAT16 = np.dtype("V2")  # as JAX and ml_dtypes save it: two bytes of no type
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, struct.error, EOFError, RuntimeError),
    *(ValueError, OverflowError, LookupError),
)
_PACKINGS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
_DIRECTORY_COST = 24  # bytes of memory for each in the archive's list of members


class _Metered:
    """A file for `ZipFile`, which reads its whole list of members at once as it opens."""

    def __init__(self, file: IO[bytes], room: HeaderRoom | None) -> None:
        self._file, self.room = file, room

    def __getattr__(self, name: str) -> Any:
        return getattr(self._file, name)

    def read(self, size: int = -1) -> bytes:
        if self.room:
            self.room.take(_DIRECTORY_COST * size, self._file)
        return self._file.read(size)


def open_npz(file: IO[bytes], room: HeaderRoom) -> Model | None:
    """None for a zip archive that holds no arrays."""
    entries = {}
    with explaining_damage():
        archive = zipfile.ZipFile(metered := _Metered(file, room))
        metered.room = None
        if any(member.rpartition("/")[2] == "data.pkl" for member in archive.namelist()):
            raise TorchFile
        arrays = [k for k in archive.namelist() if k.endswith(".npy") and k[:9] != "__MACOSX/"]
        # zipfile unpacks a block of bzip2 or LZMA whole, however large it turns out.
        if arrays and any(info.compress_type not in _PACKINGS for info in archive.infolist()):
            raise InputError(
                "it is packed in a way, such as bzip2 or LZMA, that cannot be read in bounded "
                "memory. Save it again with numpy.savez_compressed(NEW, **numpy.load(OLD))."
            )
        for member in arrays:
            tensor = _tensor(archive, member)
            entries[tensor.name] = Entry(tensor, partial(_read, archive, member))
    return Model("npz", entries, archive=archive) if entries else None


def _tensor(archive: zipfile.ZipFile, member: str) -> Tensor:
    name = member.removesuffix(".npy")
    with archive.open(member) as stream:
        header = read_npy_header(stream)
    if not header:  # such as float8_e5m2, which does no harm unless it is chosen
        return Tensor(name, (), "damaged or of a type that NumPy lacks")
    shape, _, dtype, start = header
    end = start + math.prod(shape) * dtype.itemsize
    if end > archive.getinfo(member).file_size and not dtype.hasobject:
        raise ValueError(f"{name} has fewer numbers than its shape")
    return Tensor(name, shape, "bfloat16" if dtype == BFLOAT16 else dtype.name)


@contextmanager
def explaining_damage() -> Iterator[None]:
    try:
        yield
    except InputError:  # which is a ValueError
        raise
    except _DAMAGE as error:
        raise InputError(
            f"it is a zip archive that is cut short or damaged ({error!s:.200}). Copy, download "
            "or save it again."
        ) from None


def _read(archive: zipfile.ZipFile, member: str, out: Floats) -> None:
    with explaining_damage():
        with archive.open(member) as stream:
            if not (header := read_npy_header(stream)):
                raise ValueError("it changed while it was read")
        with archive.open(member) as stream:  # again, since a seek would end the check of its CRC
            stream.read(header.size)
            dtype = None if header.dtype == BFLOAT16 else header.dtype
            read_numbers(stream, dtype, out.T if header.fortran_order else out)
