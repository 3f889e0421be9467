"""Opening a file of named tensors. As for a vector, the content decides the format."""

import json
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

from lmcma_daemon.config.model_files.model import Model
from lmcma_daemon.config.model_files.refusals import TorchFile, refuse_by_content, torch_advice
from lmcma_daemon.config.model_files.safetensors_file import is_safetensors, open_safetensors
from lmcma_daemon.config.text import open_input
from lmcma_daemon.errors import InputError


@contextmanager
def open_model(path: Path) -> Iterator[Model | None]:
    """None if the file holds no named tensors. An InputError in the block gets the file's path."""
    with open_input(path) as file, ExitStack() as shards:
        try:
            refuse_by_content(start := file.peek(32)[:32])
            if is_safetensors(start):
                yield open_safetensors(file)
            elif start.startswith(b"PK\x03\x04"):
                from lmcma_daemon.config.model_files.npz_file import open_npz  # and zipfile

                yield open_npz(file)
            elif path.name.endswith(".index.json"):
                yield _open_shards(path.parent, file, shards)
            else:
                yield None
        except TorchFile:
            raise InputError(f"{path}: {torch_advice(path)}") from None
        except InputError as error:
            raise InputError(f"{path}: {error}") from None


def _open_shards(folder: Path, index: IO[bytes], stack: ExitStack) -> Model:
    """The files that a Hugging Face index lists, as one model."""
    try:
        shard_of = json.load(index)["weight_map"]
        paths = {name: folder / name for name in sorted(set(shard_of.values()))}
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise InputError(
            "it has no weight_map from tensors to files. Download it again, or name one shard."
        ) from None
    model = Model("safetensors", {})
    for name, path in paths.items():
        with ExitStack() as opening:
            shard = (
                None if name.endswith(".index.json") else opening.enter_context(open_model(path))
            )
            stack.callback(opening.pop_all().close)  # so that no later error gets this path
        if not shard:
            raise InputError(f"its shard {name} holds no tensors. Download that again.")
        model.entries.update({k: e for k, e in shard.entries.items() if shard_of.get(k) == name})
        model.metadata.update(shard.metadata)
    if missing := shard_of.keys() - model.entries.keys():
        raise InputError(f"{shard_of[min(missing)]} lacks {min(missing)}. Download both again.")
    return model
