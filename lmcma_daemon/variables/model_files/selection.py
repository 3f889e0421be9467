"""Which of a model's tensors are variables, and their numbers as one vector."""

import fnmatch
import logging
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.errors import InputError
from lmcma_daemon.tensors import FLOAT_TYPES, Nesting, Tensor, TensorLayout
from lmcma_daemon.variables.arrays import MAX_DIMENSION

from .in_memory import top_level_of
from .model import Entry, Model
from .output_head import tied_heads
from .ties import find_ties, overlap_of

log = logging.getLogger("lmcma_daemon")
_WHOLE = ("int", "uint")
_NO_WEIGHTS = (*_WHOLE, "bool", "str", "bytes", "object", "datetime", "timedelta")
_CONVERT = "convert it to float32"
_DOTTED = re.compile(r"[\w-]+(\.[\w-]+)+|weight|bias")  # as PyTorch names a module's tensors


def variables_of(
    model: Model, patterns: Sequence[str] | None, stored: TensorLayout | None
) -> tuple[Model, TensorLayout]:
    """The model to read x0 from, and its layout. A stored run keeps the ties that it began with."""
    if stored and stored.format == "dict" and model.format == "python":
        flat = top_level_of(model)
        if layout := _gives(flat, patterns, stored):
            if model.nesting or any(find_ties(model)):
                log.warning(
                    "This run began with the top level of x0 as untied variables, and keeps "
                    "them. Use a new directory to tie shared arrays and tune nested ones."
                )
            return flat, layout
    names = {*model.entries, *(patterns or ()), *(stored.aliases if stored else ())}
    model.aliases = {k: v for k, v in model.aliases.items() if k in names or _DOTTED.fullmatch(k)}
    if not (stored and _gives(model, patterns, stored)):
        model.aliases |= tied_heads(model)
    layout, left_out = _select(model, patterns)
    if left_out:
        log.warning("Only floats are variables. Left out of x0: %s.", _some(left_out))
    # No file has nesting, or every kind of tie.
    if model.format != "python" and stored and _shapes(layout) == _shapes(stored):
        tensors = tuple(t._replace(dtype=layout.named[t.name].dtype) for t in stored.tensors)
        metadata = {k: v for k, v in layout.metadata.items() if k not in stored.named}
        metadata |= {k: v for k, v in stored.metadata.items() if k in stored.named}
        layout = replace(stored, tensors=tensors, format=layout.format, metadata=metadata)
    if ties := [*((name, alias) for alias, name in layout.aliases.items()), *layout.overlaps]:
        log.warning(
            "Tensors that %s are one set of variables: %s.%s",
            "share memory" if model.format == "python" else "are tied",
            _some([" and ".join(names) for names in ties]),
            " For separate ones, give copies." * (model.format == "python"),
        )
    return model, layout


def _gives(
    model: Model, patterns: Sequence[str] | None, stored: TensorLayout
) -> TensorLayout | None:
    """The model's layout, if it has the names and shapes of the stored one."""
    with suppress(InputError):
        if _shapes(layout := _select(model, patterns)[0]) == _shapes(stored):
            return layout
    return None


def _shapes(layout: TensorLayout) -> dict[str, tuple[int, ...]]:
    return {name: tensor.shape for name, tensor in layout.named.items()}


def _select(model: Model, patterns: Sequence[str] | None) -> tuple[TensorLayout, list[str]]:
    """The floats that match or are tied to one that does, and the counters and labels left out."""
    aliases, groups = find_ties(model)
    chosen = {aliases.get(name, name) for name in _matching(model, patterns)}
    groups = [group for group in groups if chosen.intersection(group)]
    chosen.update(*groups)
    tensors, left_out = [], []
    for tensor in (entry.tensor for name, entry in model.entries.items() if name in chosen):
        if tensor.dtype in FLOAT_TYPES:
            _check_shape(tensor)
            tensors.append(tensor)
        elif tensor.dtype.startswith(_NO_WEIGHTS):
            left_out.append(f"{tensor.name} ({tensor.dtype})")
            chosen.remove(tensor.name)
        else:
            raise InputError(
                f"{tensor.name} is {tensor.dtype}, and variables must be one of "
                f"{', '.join(FLOAT_TYPES)}. Leave it out with problem.tensors, or {_CONVERT}."
            )
    if not 1 <= (size := sum(tensor.size for tensor in tensors)) <= MAX_DIMENSION:
        raise InputError(
            f"its tensors have {size:,} numbers, and a search takes 1 to {MAX_DIMENSION:,}. "
            "Choose others with problem.tensors."
        )
    aliases = {alias: name for alias, name in aliases.items() if name in chosen}
    overlaps = [overlap_of(model, group) for group in groups]
    nesting = _pruned(model.nesting, chosen | aliases.keys())
    layout = TensorLayout(tuple(tensors), model.format, model.metadata, aliases, overlaps, nesting)
    return layout, left_out


def _matching(model: Model, patterns: Sequence[str] | None) -> set[str]:
    types = {name: entry.tensor.dtype for name, entry in model.entries.items()}
    types |= {alias: types[name] for alias, name in model.aliases.items()}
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
    return chosen


def _check_shape(tensor: Tensor) -> None:
    try:
        np.empty((0, *tensor.shape))  # a batch has that further axis
    except (ValueError, OverflowError):
        raise InputError(
            f"{tensor.name} has the shape {tensor.shape!s:.100}, which NumPy cannot hold. Leave it "
            "out with problem.tensors, or save the file again."
        ) from None


def _pruned(nesting: Nesting, names: set[str]) -> Nesting:
    """Without what is no variable. A list has None in its place, and so keeps its indices."""
    if not isinstance(nesting, list):
        return nesting if nesting in names else None
    kind, items = nesting[0], [[key, _pruned(item, names)] for key, item in nesting[1]]
    return [kind, [item for item in items if item[1] is not None or kind != "dict"]]


def read_tensors(model: Model, layout: TensorLayout, of_tied: np.ufunc | None = None) -> Floats:
    """The layout's tensors as one vector. One with no axes stands for all of its variables.

    Any of their names will do for tied variables. Where several give a number, `of_tied` chooses,
    and without it they must agree.
    """
    vector, known = np.empty(layout.size), np.zeros(layout.size, bool)
    for name, wanted in layout.named.items():
        if not (entry := model.entry(name)):
            continue
        place = layout.place(name)
        if isinstance(place, slice) and not known[place].any():
            _read(entry, wanted, vector[place])
        else:
            _read(entry, wanted, numbers := np.empty(wanted.size))
            np.copyto(before := vector[place], numbers, where=~known[place])
            if not (of_tied or np.array_equal(before, numbers, equal_nan=True)):
                raise InputError(
                    f"{name} is tied to another tensor, whose numbers differ. Make them agree."
                )
            vector[place] = of_tied(before, numbers, out=numbers) if of_tied else numbers
        known[place] = True
    for name, *_ in layout.tensors:
        if not known[layout.place(name)].all():
            raise InputError(f"it lacks {name}, which is among x0's variables. Add it.")
    return vector


def _read(entry: Entry, wanted: Tensor, out: Floats) -> None:
    name, shape, dtype = entry.tensor
    if not (dtype in FLOAT_TYPES or dtype.startswith(_WHOLE)):
        raise InputError(f"{name} is {dtype}. Leave it out of the variables, or {_CONVERT}.")
    if shape not in (wanted.shape, ()):
        raise InputError(
            f"{name} has the shape {shape}, and in x0 {wanted.shape}. Make them agree."
        )
    numbers = out.reshape(shape) if shape else np.empty(())
    with np.errstate(invalid="ignore"):  # `resolve` names a NaN
        entry.read_into(numbers)
    if not shape:
        out[:] = numbers


def _some(names: Collection[str], most: int = 6) -> str:
    more = f" and {len(names) - most:,} more" * (len(names) > most)
    return ", ".join(list(names)[:most]) + more
