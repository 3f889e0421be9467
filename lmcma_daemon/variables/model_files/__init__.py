"""Opening a file of named tensors. As for a vector, the content decides the format."""

import json
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

from lmcma_daemon.errors import InputError
from lmcma_daemon.quoting import is_utf8
from lmcma_daemon.variables.user_files import open_input

from .folders import is_index, weights_in
from .model import HeaderRoom, Model
from .refusals import TorchFile, refuse_by_content, torch_advice
from .safetensors_file import is_safetensors, open_safetensors

_INDEX_COST = 6  # bytes of memory for each of the file


@contextmanager
def open_model(path: Path, limit: int | None = None) -> Iterator[Model | None]:
    """None if the file holds no named tensors. An InputError in the block gets the file's path."""
    with ExitStack() as stack:
        model = read_header(path, stack, limit)
        with naming(model.path if model else path):
            yield model


def read_header(path: Path, stack: ExitStack, limit: int | None = None) -> Model | None:
    """A model's file, index or folder. Its files stay open in `stack`."""
    path = weights_in(path) if os.path.isdir(path) else path
    return _open(path, stack, HeaderRoom(limit), is_shard=False)


@contextmanager
def naming(path: Path) -> Iterator[None]:
    try:
        yield
    except TorchFile:
        raise InputError(f"{path}: {torch_advice(path)}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _open(path: Path, stack: ExitStack, room: HeaderRoom, is_shard: bool) -> Model | None:
    file, model = stack.enter_context(open_input(path)), None
    with naming(path):
        refuse_by_content((start := file.peek(4096)[:4096])[:32])
        if is_safetensors(start):
            model = open_safetensors(file, room)
        elif start.startswith(b"PK\x03\x04"):
            from .npz_file import open_npz  # and zipfile

            model = open_npz(file, room)
        elif not is_shard and (is_index(path.name) or b'"weight_map"' in start):
            model = _open_shards(path.parent, file, stack, room)
    if model:
        model.path, model.entries = path, dict(sorted(model.entries.items()))
        model.aliases = _aliases(model)
    return model


def _aliases(model: Model) -> dict[str, str]:
    """Tied names, as safetensors' `save_model` notes them: each with the name that it stored."""
    noted = {k: v for k, v in model.metadata.items() if v in model.entries and k != "format"}
    return {
        alias: name
        for alias, name in noted.items()
        if name not in noted
        and model.entries.get(alias, model.entries[name]).tensor.shape
        == model.entries[name].tensor.shape
    }


def _open_shards(folder: Path, index: IO[bytes], stack: ExitStack, room: HeaderRoom) -> Model:
    """The files that a Hugging Face index lists, as one model."""
    room.take(_INDEX_COST * os.fstat(index.fileno()).st_size, index)
    try:
        shard_of = json.load(index)["weight_map"]
        paths = {name: folder / name for name in sorted(set(shard_of.values()))}
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise InputError(
            "it is not JSON, or has no weight_map from tensors to files. Download it "
            "again, or name one shard."
        ) from None
    model = Model("safetensors", {})
    for name, path in paths.items():
        if "\0" in name or not is_utf8(name):
            raise InputError(f"{name!r:.100} cannot be the name of a shard. Download it again.")
        if not (shard := _open(path, stack, room, is_shard=True)):
            raise InputError(f"its shard {name} holds no tensors. Download that again.")
        model.shards[name] = shard
        model.entries.update({k: e for k, e in shard.entries.items() if shard_of.get(k) == name})
        model.metadata.update(shard.metadata)
    if missing := shard_of.keys() - model.entries.keys() - _aliases(model).keys():
        raise InputError(f"{shard_of[min(missing)]} lacks {min(missing)}. Download both again.")
    return model
