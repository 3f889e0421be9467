"""Streams tensors to a .safetensors or .npz file. The libraries would hold them all in memory."""

import io
import json
import math
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from typing import IO, NamedTuple

import numpy as np

from lmcma_daemon.errors import InputError
from lmcma_daemon.variables.model_files.npz_file import BFLOAT16

from .rounding import Point

_CODES = {"float16": "F16", "bfloat16": "BF16", "float32": "F32", "float64": "F64"}


class Piece(NamedTuple):
    """A tensor of a .safetensors file."""

    code: str
    shape: tuple[int, ...]
    size: int
    data: Iterable[bytes]


def tuned_piece(point: Point, name: str, dtype: str) -> Piece:
    tensor, code = point.layout.named[name], _CODES[dtype]
    return Piece(code, tensor.shape, tensor.size * int(code[-2:]) // 8, point.numbers(name, dtype))


def tuned_npy(point: Point, name: str, dtype: str) -> Iterator[bytes]:
    """The bytes of a member of a .npz file."""
    stored = BFLOAT16 if dtype == "bfloat16" else np.dtype(dtype).newbyteorder("<")
    header = {"descr": stored.str, "fortran_order": False, "shape": point.layout.named[name].shape}
    np.lib.format.write_array_header_1_0(start := io.BytesIO(), header)
    yield start.getvalue()
    yield from point.numbers(name, dtype)


def write_safetensors(
    stream: IO[bytes], pieces: Mapping[str, Piece], metadata: Mapping[str, str]
) -> None:
    if "__metadata__" in pieces:
        raise InputError("No tensor of a .safetensors file may be named __metadata__. Use .npz.")
    # The widest types come first, so that each tensor is aligned with no gap before it.
    names = sorted(pieces, key=lambda name: -_width(pieces[name]))
    header: dict[str, object] = {"__metadata__": {"format": "pt", **metadata}}  # for transformers
    end = 0
    for name in names:
        code, shape, size, _ = pieces[name]
        header[name] = {"dtype": code, "shape": shape, "data_offsets": (end, end := end + size)}
    text = json.dumps(header, separators=(",", ":"), ensure_ascii=False).encode()
    text += b" " * (-len(text) % 8)
    stream.write(len(text).to_bytes(8, "little") + text)
    for name in names:
        stream.writelines(pieces[name].data)


def _width(piece: Piece) -> float:
    return piece.size / math.prod(piece.shape) if piece.size else 8


def write_npz(stream: IO[bytes], members: Iterable[tuple[str, int, Iterable[bytes]]]) -> None:
    """Each member is its name, its kind of compression and its bytes."""
    with zipfile.ZipFile(stream, "w") as archive:
        for name, compression, data in members:
            info = zipfile.ZipInfo(name)
            info.compress_type = compression
            with archive.open(info, "w", force_zip64=True) as member:
                member.writelines(data)
