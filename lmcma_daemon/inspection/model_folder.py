"""What goes with a model's weights into a merged folder: its config, its tokenizer and the like."""

import json
import os
import re
from contextlib import ExitStack, suppress
from pathlib import Path

from lmcma_daemon.errors import LmcmaError
from lmcma_daemon.os_errors import explained
from lmcma_daemon.storage import disk
from lmcma_daemon.storage.directory import RunDirectory
from lmcma_daemon.tensors import FLOAT_TYPES
from lmcma_daemon.variables.model_files import read_header
from lmcma_daemon.variables.model_files.model import CONFIG, Model
from lmcma_daemon.variables.model_files.refusals import TORCH_ENDINGS

from .output import MODEL_ENDINGS, same_file

WEIGHT_ENDINGS = (
    *MODEL_ENDINGS,
    *TORCH_ENDINGS,
    *(".h5", ".keras", ".msgpack", ".ot", ".onnx", ".onnx_data", ".tflite", ".gguf"),
)
# Other copies of the weights, which a loader might take in place of the tuned ones.
_OTHER_WEIGHTS = re.compile(
    r"(((diffusion_)?pytorch_|tf_|flax_|rust_|adapter_)?model|consolidated)\b.*"
    rf"({'|'.join(map(re.escape, WEIGHT_ENDINGS))}|\.index\b.*\.json)"
    r"|.*\.gguf|onnx|openvino|coreml|original|checkpoint-\d+"
)


def companions(
    model: Model, is_named: bool, out: Path, limit: int | None
) -> tuple[list[Path], list[str]]:
    """The other files of the model's folder, from there, and the names of the weights left out.

    Unless the folder `is_named`, it must have a config: a lone file may lie anywhere.
    """
    root, found, left_out = model.path.parent, [], []
    if not (is_named or (root / CONFIG).exists() or (root / f"adapter_{CONFIG}").exists()):
        return [], []
    own = {model.path, *(shard.path for shard in model.shards.values())}

    def visit(folder: Path, above: list[Path]) -> None:
        with explained(folder):
            paths = sorted(folder.iterdir())
        for path in paths:
            if path in own or path.name.startswith(".") or path.name.endswith(disk.PARTIAL):
                continue
            if any(same_file(path, p) for p in above):
                continue
            if (folder == root and _OTHER_WEIGHTS.fullmatch(path.name)) or is_version(path):
                left_out.append(str(path.relative_to(root)))
            elif not path.is_dir():
                found.append(path.relative_to(root))
            elif not RunDirectory(path).holds_run():
                visit(path, [*above, path])

    def is_version(path: Path) -> bool:
        """Whether a file or a folder has this model's tensors, as an earlier merge does."""
        if path.is_dir() or path.suffix.lower() in MODEL_ENDINGS:
            with suppress(LmcmaError), ExitStack() as stack:
                other = read_header(path / model.path.name if path.is_dir() else path, stack, limit)
                return other is not None and _shapes(other) == _shapes(model)
        return False

    visit(root, [root, out])
    return [name for name in found if os.path.isfile(root / name)], left_out


def _shapes(model: Model) -> dict[str, tuple[int, ...]]:
    return {name: entry.tensor.shape for name, entry in model.entries.items()}


def other_weights(folder: Path) -> set[str]:
    return {path.name for path in folder.glob("*") if _OTHER_WEIGHTS.fullmatch(path.name)}


def config_with_type(model: Model, path: Path) -> bytes | None:
    """The config of transformers with the model's type in it, if it has to be added.

    Without one, a model is loaded in the type of its first tensor, which may have been widened.
    """
    first = next(iter(model.shards.values()), model)
    types = (entry.tensor.dtype for entry in first.entries.values())
    with suppress(OSError, ValueError, RecursionError):
        config = json.loads(path.read_bytes())
        is_ours = isinstance(config, dict) and "model_type" in config
        if is_ours and not (config.get("dtype") or config.get("torch_dtype")):
            config.pop("dtype", None)
            config["torch_dtype"] = next((t for t in types if t in FLOAT_TYPES), None)
            return json.dumps(config, indent=2).encode() + b"\n"
    return None
