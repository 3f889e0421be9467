"""Which of a model's tensors are variables, and their numbers as one vector."""

import fnmatch
import logging
from collections.abc import Collection, Sequence

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.config.arrays import MAX_DIMENSION
from lmcma_daemon.config.model_files.model import Model
from lmcma_daemon.errors import InputError
from lmcma_daemon.tensors import FLOAT_TYPES, TensorLayout

log = logging.getLogger("lmcma_daemon")
_WHOLE = ("int", "uint")
_NO_WEIGHTS = (*_WHOLE, "bool", "str", "bytes", "object", "datetime", "timedelta")
_CONVERT = "convert it to float32"


def select(model: Model, patterns: Sequence[str] | None) -> TensorLayout:
    """The floats that match. Counters, masks and labels are left out, with a warning."""
    types = {name: entry.tensor.dtype for name, entry in sorted(model.entries.items())}
    if not types:
        raise InputError("it holds no tensors. Save it again, with the model's weights.")
    chosen: set[str] = set()
    for pattern in patterns or ["*"]:
        # A name stands for itself, even if it has brackets.
        matches = [pattern] if pattern in types else fnmatch.filter(types, pattern)
        if not matches:
            word = max(pattern.replace("?", "*").split("*"), key=len).strip(".").lower()
            near = [name for name in types if word in name.lower()]
            raise InputError(
                f"no tensor matches {pattern!r} of problem.tensors. A pattern must match a whole "
                f"name, with * for any text. It has {_some(near or types)}."
            )
        if all(types[name].startswith(_NO_WEIGHTS) for name in matches):
            what = f"{pattern!r} of problem.tensors matches" if patterns else "it holds"
            raise InputError(
                f"{what} only {_some([f'{name} ({types[name]})' for name in matches])}, and only "
                f"floats can be variables. If one should be, {_CONVERT}."
            )
        chosen.update(matches)
    tensors, left_out = [], []
    for name in sorted(chosen):
        if types[name] in FLOAT_TYPES:
            tensors.append(model.entries[name].tensor)
        elif types[name].startswith(_NO_WEIGHTS):
            left_out.append(f"{name} ({types[name]})")
        else:
            raise InputError(
                f"{name} is {types[name]}, and variables must be one of {', '.join(FLOAT_TYPES)}. "
                f"Leave it out with problem.tensors, or {_CONVERT}."
            )
    layout = TensorLayout(tuple(tensors), model.format, model.metadata)
    if not 1 <= layout.size <= MAX_DIMENSION:
        raise InputError(
            f"its tensors have {layout.size:,} numbers, and a search takes 1 to "
            f"{MAX_DIMENSION:,}. Choose others with problem.tensors."
        )
    if left_out:
        log.warning("Only floats are variables. Left out of x0: %s.", _some(left_out))
    return layout


def read_tensors(model: Model, layout: TensorLayout) -> Floats:
    """The layout's tensors as one vector. One with no axes stands for all of its variables."""
    vector = np.empty(layout.size)
    for wanted, span in layout.spans():
        if wanted.name not in model.entries:
            raise InputError(f"it lacks {wanted.name}, which is among x0's variables. Add it.")
        (name, shape, dtype), read_into = model.entries[wanted.name]
        if shape not in (wanted.shape, ()):
            raise InputError(
                f"{name} has the shape {shape}, and in x0 {wanted.shape}. Make them agree."
            )
        if not (dtype in FLOAT_TYPES or dtype.startswith(_WHOLE)):
            raise InputError(f"{name} is {dtype}. Leave it out of the variables, or {_CONVERT}.")
        out = vector[span].reshape(shape) if shape else np.empty(())
        with np.errstate(invalid="ignore"):  # `resolve` names a NaN
            read_into(out)
        if not shape:
            vector[span] = out
    return vector


def _some(names: Collection[str], most: int = 6) -> str:
    more = f" and {len(names) - most:,} more" * (len(names) > most)
    return ", ".join(list(names)[:most]) + more
