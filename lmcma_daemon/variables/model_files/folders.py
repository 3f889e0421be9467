"""Which file of a model's folder has its weights, by the names that Hugging Face gives them."""

import re
from pathlib import Path

from lmcma_daemon.errors import InputError
from lmcma_daemon.os_errors import explained

from .refusals import TORCH_ENDINGS, torch_advice

_USUAL = ("model.safetensors", "model.safetensors.index.json")  # in the order of transformers
_SHARD = re.compile(r"-\d+-of-\d+\.")


def is_index(name: str) -> bool:
    """A variant's index is model.safetensors.index.fp16.json."""
    return re.search(r"\.index(\..+)?\.json$", name) is not None


def weights_in(folder: Path) -> Path:
    with explained(folder):
        names = sorted(path.name for path in folder.iterdir() if not path.name.startswith("."))
    whole = [name for name in names if not _SHARD.search(name)]
    found = (
        [name for name in _USUAL if name in names][:1]
        or [name for name in whole if is_index(name) and ".bin." not in name]
        + [name for name in whole if name.endswith(".safetensors")]
        or [name for name in whole if name.endswith(".npz")]
    )
    if len(found) == 1:
        return folder / found[0]
    if found:
        raise InputError(f"{folder} holds several models: {', '.join(found):.500}. Name one.")
    for name in whole:
        if name.endswith(TORCH_ENDINGS) and "model" in name:
            raise InputError(f"{folder / name}: {torch_advice(folder / name)}")
    raise InputError(
        f"{folder} is a folder with no whole .safetensors or .npz model, and no index of "
        "safetensors shards. Name a file, or the folder that has one."
    )
