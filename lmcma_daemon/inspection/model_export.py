"""Writes a point as the tensors of x0, and says what rounding to their types has done to it."""

import math
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lmcma_daemon.aliases import Floats
from lmcma_daemon.errors import InputError, missing_extra
from lmcma_daemon.os_errors import explained
from lmcma_daemon.storage import disk
from lmcma_daemon.tensors import Arrays, TensorLayout, from_bfloat16, to_bfloat16

_BLOCK = 2**16
_LARGE_SHARE = 0.1  # of the way from x0, for a rounding error


@dataclass
class _Rounding:
    """How a rounded point differs from the exact one, beside how that differs from the start."""

    types: set[str] = field(default_factory=set)  # that changed a number
    changed: int = 0
    largest: float = 0.0
    moved: int = 0
    undone: int = 0  # of the variables that have moved, those that round to their start
    error: float = 0.0  # this and the next are Euclidean lengths
    way: float = 0.0

    def add(self, dtype: str, start: Floats, exact: Floats, rounded: NDArray[Any]) -> None:
        error, moved = np.abs(rounded - exact), exact != start
        if error.any():
            self.types.add(dtype)
        self.changed += int(np.count_nonzero(error))
        self.largest = max(self.largest, float(error.max()))
        self.moved += int(np.count_nonzero(moved))
        self.undone += int(np.count_nonzero(moved & (rounded == start)))
        self.error = math.hypot(self.error, np.linalg.norm(error))
        self.way = math.hypot(self.way, np.linalg.norm(exact - start))

    def note(self) -> str:
        if not self.changed:
            return ""
        text = (
            f"Rounding to {' and '.join(sorted(self.types))} changed {self.changed:,} variables by "
            f"up to {self.largest:.2g}, so this file's value may differ from the reported one."
        )
        if self.error > _LARGE_SHARE * self.way > 0:
            text += (
                f" The error is {self.error / self.way:.0%} of the way from x0, and "
                f"{self.undone:,} of the {self.moved:,} variables that moved are back at x0, so "
                "the search's gain may be lost. A .npy has the exact point."
            )
        return text


def write_model(out: Path, layout: TensorLayout, point: Floats, start: Floats) -> str:
    """Write a .safetensors or .npz file. Return what the user should know about it, if anything."""
    arrays, rounding = _rounded(layout, point, start)
    note = rounding.note()
    if out.suffix.lower() == ".safetensors":
        _write_safetensors(out, layout, arrays)
        return note
    bfloats = [tensor.name for tensor in layout.tensors if tensor.dtype == "bfloat16"]
    as_it_came = layout.format == "npz"
    for name in bfloats:
        arrays[name] = arrays[name].view("V2") if as_it_came else from_bfloat16(arrays[name])
    _write_npz(out, layout, arrays)
    if bfloats and not as_it_came:
        note += " NumPy has no bfloat16, so those tensors have the same numbers as float32."
    return note.strip()


def _rounded(layout: TensorLayout, point: Floats, start: Floats) -> tuple[Arrays, _Rounding]:
    """Each tensor, flat and in its own type. A bfloat16 comes as its bits."""
    arrays, rounding = {}, _Rounding()
    for tensor, span in layout.spans():
        is_bfloat = tensor.dtype == "bfloat16"
        dtype = np.dtype("uint16" if is_bfloat else tensor.dtype).newbyteorder("<")
        array = arrays[tensor.name] = np.empty(tensor.size, dtype)
        for at in range(0, tensor.size, _BLOCK):
            block = slice(at, at + _BLOCK)
            exact = np.asarray(point[span][block], np.float64)
            with np.errstate(over="ignore"):
                array[block] = to_bfloat16(exact) if is_bfloat else exact
                rounded = from_bfloat16(array[block]) if is_bfloat else array[block]
                if not (finite := np.isfinite(rounded)).all():
                    k = int(finite.argmin())
                    raise InputError(
                        f"{layout.element(span.start + at + k)} is {exact[k]:.6g}, too large for "
                        f"{tensor.dtype}. Export a .npy, or fork with bounds that the type holds."
                    )
                rounding.add(tensor.dtype, start[span][block], exact, rounded)
    return arrays, rounding


def _write_safetensors(out: Path, layout: TensorLayout, arrays: Arrays) -> None:
    try:
        from safetensors import TensorSpec, serialize
    except ImportError:
        raise missing_extra("safetensors", "A .safetensors file") from None

    if "__metadata__" in arrays:
        raise InputError("No tensor of a .safetensors file may be named __metadata__. Use .npz.")
    specs = {
        name: TensorSpec(dtype=dtype, shape=shape, data_ptr=a.ctypes.data, data_len=a.nbytes)
        for (name, shape, dtype), a in zip(layout.tensors, arrays.values(), strict=True)
    }
    # In memory, which takes less than the search did: `serialize_file` neither syncs its file nor
    # lets anyone else read it.
    disk.save(out, serialize(specs, layout.metadata or None))


def _write_npz(out: Path, layout: TensorLayout, arrays: Arrays) -> None:
    """As `numpy.savez` does, whose own arguments no tensor could be named after."""
    with (
        disk.creating(out) as file,
        explained(out),
        open(file.fd, "wb", closefd=False) as stream,
        zipfile.ZipFile(stream, "w") as archive,
    ):
        for name, shape, _ in layout.tensors:
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, arrays[name].reshape(shape), allow_pickle=False)
