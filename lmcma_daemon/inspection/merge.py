"""Writes a whole model with a point's tensors put in. The others are copied byte for byte."""

import filecmp
import json
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from functools import partial
from operator import methodcaller
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from lmcma_daemon.errors import InputError
from lmcma_daemon.os_errors import explained
from lmcma_daemon.storage import access, disk
from lmcma_daemon.tensors import FLOAT_TYPES, TensorLayout
from lmcma_daemon.variables.model_files import naming, read_header
from lmcma_daemon.variables.model_files.folders import is_index
from lmcma_daemon.variables.model_files.model import CONFIG, Model, copied
from lmcma_daemon.variables.model_files.npz_file import explaining_damage
from lmcma_daemon.variables.model_files.output_head import tied_heads
from lmcma_daemon.variables.model_files.refusals import advice_by_name

from .earlier_exports import require_within_model
from .model_folder import WEIGHT_ENDINGS, companions, config_with_type, other_weights
from .model_writers import Piece, tuned_npy, tuned_piece, write_npz, write_safetensors
from .output import (
    ANOTHER_NAME,
    MODEL_ENDINGS,
    VECTOR_ENDINGS,
    X0,
    X0_SHARD,
    Outputs,
    draft,
    require_parent,
    same_file,
)
from .rounding import Point, choose_types

_FILE_ENDINGS = (*VECTOR_ENDINGS, *WEIGHT_ENDINGS, ".json", ".pkl", ".zip")  # of no new folder
Tuned = dict[str, tuple[str, str]]  # for a name in the model: the name in the run, and the type


class _File(NamedTuple):
    """One to be written."""

    out: Path
    source: Path
    write: Callable[[IO[bytes]], object]
    tensors: Model | None = None


def merge(outputs: Outputs, out: Path, source: Path, point: Point, keep_types: bool) -> list[str]:
    """`out` is a file of the model's format, or else a folder. Return what the user should know."""
    require_parent(out)
    with ExitStack() as stack:
        if not (model := read_header(source, stack, outputs.limit)):
            why = advice_by_name(source) or "it holds no named tensors. Name the model's file."
            raise InputError(f"{source}: {why}")
        with naming(model.path):
            model.aliases |= tied_heads(model)
            names = _tuned_names(model, point.layout)
        own = {name: model.entries[stored].tensor.dtype for stored, name in names.items()}
        types, notes = choose_types(point, own, keep_types)
        tuned = {stored: (name, types[name]) for stored, name in names.items()}
        ending = "" if out.is_dir() else out.suffix.lower()
        if ending in MODEL_ENDINGS:
            files = [_one_file(model, out, point, tuned)]
        elif (ending in _FILE_ENDINGS or out.is_file()) and not is_index(out.name):
            raise InputError(f"{out}: with --merge, name a .safetensors or .npz file, or a folder.")
        else:
            folder, index = (out.parent, out.name) if is_index(out.name) else (out, model.path.name)
            files = _weights(model, folder / index, point, tuned)
            others, left_out = companions(model, source.is_dir(), folder, outputs.limit)
            copies, kept = _copies(model, others, files[0].out, types != own)
            files += copies
            if kept:
                notes.append(f"These differ from the model's, and stay: {', '.join(kept):.300}.")
            notes += _require_no_rival(model, folder, files, left_out)
        for file in files:
            _check(outputs, file, out)
        if any(same_file(file.out, file.source) for file in files):
            notes.append("If this model was x0, `lmcma resume` goes on, but `run` sees another x0.")
        _write_all(outputs, files)
    return notes


def _tuned_names(model: Model, layout: TensorLayout) -> dict[str, str]:
    """The run's name for each of the model's stored tensors that it has tuned."""
    names: dict[str, str] = {}
    for name, tensor in layout.named.items():
        stored = model.aliases.get(name, name)
        if stored in model.entries and names.setdefault(stored, tensor.name) != tensor.name:
            raise InputError(
                f"it ties {names[stored]} and {name}, which the run tuned apart. Merge into a "
                f"model that has both, with tie_word_embeddings false in its {CONFIG}."
            )
    names |= {k: names[v] for k, v in model.aliases.items() if k in model.entries and v in names}
    covered = np.zeros(layout.size, bool)
    for stored, name in names.items():
        _, shape, dtype = model.entries[stored].tensor
        if shape != layout.named[name].shape or dtype not in FLOAT_TYPES:
            raise InputError(
                f"{stored} is {dtype} of the shape {shape}, and the run tuned floats of the shape "
                f"{layout.named[name].shape}. Name the model that x0 came from."
            )
        covered[layout.place(name)] = True
    for name, *_ in layout.tensors:
        if not covered[layout.place(name)].all():
            near = [k for k in model.entries if k.endswith(f".{name}") or name.endswith(f".{k}")]
            remedy = "Name the model that x0 came from, and of shards their folder or index."
            if near:
                remedy = f"It has {near[0]}: save the model under the run's names, and name that."
            raise InputError(f"it lacks {name}, which the run tuned. {remedy}")
    return names


def _one_file(model: Model, out: Path, point: Point, tuned: Tuned) -> _File:
    """Shards of safetensors are joined."""
    if any(same_file(out, shard.path) for shard in model.shards.values()):
        raise InputError(
            f"{out} is a file of {model.path}. To change that in place, name it as OUT."
        )
    formats = {shard.format for shard in model.shards.values()} or {model.format}
    if formats != {out.suffix.lower()[1:]} or (model.shards and formats == {"npz"}):
        file = f"a .{model.format} file or " * (formats == {model.format})
        raise InputError(f"A merge keeps the format of {model.path}. As OUT, name {file}a folder.")
    return _File(out, model.path, partial(_write_tensors, model, point, tuned), model)


def _weights(model: Model, out: Path, point: Point, tuned: Tuned) -> list[_File]:
    """The files of a model in the folder of `out`, which takes the place of its file or index."""
    if not model.shards:
        if out.name != model.path.name:
            raise InputError(
                f"{model.path} has no shards. As OUT, name a file like it or a folder."
            )
        return [_File(out, model.path, partial(_write_tensors, model, point, tuned), model)]
    if same_file(out.parent, model.path.parent) and out.name != model.path.name:
        raise InputError(f"{out} would share its shards with {model.path}. Name another folder.")
    files = [_File(out, model.path, partial(_write_index, model, point, tuned), model)]
    for name, shard in model.shards.items():
        if Path(name).is_absolute() or ".." in Path(name).parts:
            raise InputError(
                f"{model.path}: its shard {name} is outside its folder. As OUT, name one "
                ".safetensors file."
            )
        if tuned.keys() & shard.entries.keys():
            write = partial(_write_tensors, shard, point, tuned)
            files.append(_File(out.parent / name, shard.path, write, shard))
        elif not same_file(out.parent, model.path.parent):
            files.append(_File(out.parent / name, shard.path, partial(_copy, shard.path), shard))
    return files


def _copies(
    model: Model, names: list[Path], weights: Path, is_widened: bool
) -> tuple[list[_File], list[str]]:
    """Those that the folder of `weights` lacks, and the names of those that it has otherwise.

    Only an earlier merge may have such. Any other folder's might belong to another model.
    """
    files, kept = [], []
    for name in names:
        out, source = weights.parent / name, model.path.parent / name
        with explained(out):
            is_same = out.is_file() and filecmp.cmp(out, source, shallow=False)
            if out.is_file() and name == Path(CONFIG):  # an earlier merge may have added the type
                is_same = is_same or out.read_bytes() == config_with_type(model, source)
            if (is_there := out.exists()) and not is_same:
                if not (out.is_file() and weights.exists()):
                    raise InputError(
                        f"{out} differs from {source}. {ANOTHER_NAME}, or delete it first."
                    )
                kept.append(str(name))
        needs_type = is_widened and name == Path(CONFIG)
        if needs_type and (config := config_with_type(model, out if is_there else source)):
            files.append(_File(out, source, methodcaller("write", config)))
        elif not is_there:
            files.append(_File(out, source, partial(_copy, source)))
    return files, kept


def _require_no_rival(
    model: Model, folder: Path, files: list[_File], left_out: list[str]
) -> list[str]:
    """Refuse a folder whose other weights might be loaded. Return a note on MODEL's own."""
    in_place = same_file(folder, model.path.parent)
    if not in_place and (rivals := other_weights(folder) - {file.out.name for file in files}):
        raise InputError(
            f"{folder} holds other weights, {min(rivals)}, which a loader might take for the tuned "
            f"ones. {ANOTHER_NAME}, or delete them first."
        )
    fate = "stay as they were" if in_place else "are left out"
    return [f"Other copies of the weights {fate}: {', '.join(left_out):.300}."] * bool(left_out)


def _check(outputs: Outputs, file: _File, root: Path) -> None:
    outputs.require_free(file.out, [X0, X0_SHARD] * same_file(file.out, file.source))
    for folder in file.out.parents:
        if root in folder.parents and folder.is_symlink():
            raise InputError(f"{folder} is a link, which is never written through. {ANOTHER_NAME}.")
    if model := file.tensors:
        tensors = (entry.tensor for entry in model.entries.values())
        members = model.archive.namelist() if model.archive else ()
        if not same_file(file.out, file.source):
            require_within_model(file.out, tensors, model.metadata, outputs.limit, members)


def _write_all(outputs: Outputs, files: list[_File]) -> None:
    """None is replaced until all are on the disk. The first, which a loader opens, comes last."""
    with ExitStack() as undo:
        for file in files:
            origins = zip(file.out.absolute().parents, file.source.absolute().parents, strict=False)
            for folder, origin in reversed(list(origins)):
                if not folder.is_dir():
                    disk.make_directory(folder)
                    undo.callback(_if_possible, folder.rmdir)
                    access.narrow(folder, outputs.readers(folder, origin))
            undo.callback(_if_possible, draft(file.out).unlink)
            with outputs.writing(file.out, file.source, is_draft=True) as stream:
                file.write(stream)
        for file in reversed(files):
            with explained(file.out):
                os.replace(draft(file.out), file.out)
            disk.sync_directory(file.out.parent)
        undo.pop_all()


def _if_possible(remove: Callable[[], None]) -> None:
    with suppress(OSError):
        remove()


def _copy(path: Path, stream: IO[bytes]) -> None:
    with explained(path):
        file = path.open("rb")
    with file:
        stream.writelines(copied(file, 0, os.fstat(file.fileno()).st_size))


def _pieces(model: Model, point: Point, tuned: Tuned) -> dict[str, Piece]:
    pieces = {}
    for name, (tensor, _, stored, _) in model.entries.items():
        if name in tuned:
            pieces[name] = tuned_piece(point, *tuned[name])
        elif stored:
            data = copied(stored.file, stored.offset, stored.size)
            pieces[name] = Piece(stored.code, tensor.shape, stored.size, data)
    return pieces


def _write_tensors(model: Model, point: Point, tuned: Tuned, stream: IO[bytes]) -> None:
    if not (archive := model.archive):
        return write_safetensors(stream, _pieces(model, point, tuned), model.metadata)

    def data(member: str) -> Iterator[bytes]:
        if member.endswith(".npy") and member[:-4] in tuned:
            yield from tuned_npy(point, *tuned[member[:-4]])
            return
        with naming(model.path), explaining_damage(), archive.open(member) as old:
            yield from iter(partial(old.read, 2**20), b"")

    members = {info.filename: info.compress_type for info in archive.infolist()}
    write_npz(stream, ((name, packing, data(name)) for name, packing in members.items()))


def _write_index(model: Model, point: Point, tuned: Tuned, stream: IO[bytes]) -> None:
    """As it was, but for the total size, which wider types raise."""
    with explained(model.path):
        index = json.loads(text := model.path.read_bytes())
    growth = sum(
        tuned_piece(point, *tuned[name]).size - stored.size
        for name in tuned
        if (stored := model.entries[name].stored)
    )
    if growth:
        with suppress(LookupError, TypeError):
            index["metadata"]["total_size"] += growth
            text = json.dumps(index, indent=2).encode() + b"\n"
    stream.write(text)
