"""Writes a point as the tensors of x0 that were variables."""

import zipfile
from pathlib import Path

from lmcma_daemon.tensors import Tensor

from .earlier_exports import require_within_model
from .model_writers import tuned_npy, tuned_piece, write_npz, write_safetensors
from .output import X0, Outputs
from .rounding import Point, choose_types


def write_model(outputs: Outputs, out: Path, point: Point, keep_types: bool) -> list[str]:
    """Write a .safetensors or .npz file. Return what the user should know about it."""
    layout, is_npz = point.layout, out.suffix.lower() == ".npz"
    own, notes = {name: tensor.dtype for name, tensor in layout.named.items()}, []
    if is_npz and layout.format != "npz" and "bfloat16" in own.values():
        own = {name: "float32" if dtype == "bfloat16" else dtype for name, dtype in own.items()}
        notes.append("NumPy has no bfloat16, so those tensors are saved as float32.")
    ties = {alias: name for alias, name in layout.aliases.items() if alias != "format"}
    metadata = {} if is_npz else layout.metadata | ties
    tensors = [Tensor(name, tensor.shape, own[name]) for name, tensor in layout.named.items()]
    outputs.require_free(out, [X0])
    require_within_model(out, tensors, metadata, outputs.limit)
    types, more = choose_types(point, own, keep_types)
    with outputs.writing(out) as stream:
        if is_npz:
            members = (
                (f"{name}.npy", zipfile.ZIP_STORED, tuned_npy(point, name, dtype))
                for name, dtype in types.items()
            )
            write_npz(stream, members)
        else:  # a name that x0 had in its metadata stays there alone, as `load_model` expects
            noted = ties.keys() & layout.metadata
            pieces = {k: tuned_piece(point, k, types[k]) for k in types if k not in noted}
            write_safetensors(stream, pieces, metadata)
    return notes + more
