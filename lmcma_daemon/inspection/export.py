"""Writes a run's points, history, evaluations or totals for other programs, at full precision."""

import math
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.durable import history
from lmcma_daemon.durable.derived_files import write_npy
from lmcma_daemon.durable.reader import SavedRun, Source
from lmcma_daemon.errors import InputError
from lmcma_daemon.storage import disk

from . import tables
from .state import SavedState
from .text import feasibility_text

_POINTS, _MODEL_ENDINGS = ("best", "mean", "validated"), (".safetensors", ".npz")
_LINES = 1 << 14  # formatted at a time
_BYTES = 1 << 18  # written at a time


def check_output(out: Path, *endings: str) -> str:
    if out.suffix.lower() not in endings:
        raise InputError(f"{out}: the name must end in one of {', '.join(endings)}.")
    if not out.parent.is_dir():
        raise InputError(f"{out.parent} is not a folder. Make it first, or choose another.")
    return out.suffix.lower()


def export(path: str, what: str, out: Path) -> str | None:
    """Return what the user should know about the file, if anything."""
    if what == "evaluations":
        check_output(out, ".csv")
        saved = SavedRun.of(Source.at(path))
        table = saved.evaluations()
        _write_lines(out, tables.evaluations_csv(table, saved.info.parameters.constraints))
        return table.note
    if what.endswith("totals"):
        as_lines = {".json": tables.totals_json, ".csv": tables.totals_csv}
        ending = check_output(out, *as_lines)
        with SavedState(path, rows=False) as state:
            totals = state.totals if what == "totals" else state.validated_totals
        if totals is None:
            raise _not_validated(path, state)
        _write_lines(out, as_lines[ending](totals))
        return None if totals else "There are no totals: no finished generation had a metric."
    ending = check_output(out, ".npy", ".csv", ".txt", *_MODEL_ENDINGS * (what in _POINTS))
    with SavedState(path, rows=False) as state:
        array = _array(path, state, what)
        start, notes = state.start if ending in _MODEL_ENDINGS else None, []
    if start is not None:
        from .model_export import write_model

        if not state.layout:
            raise InputError(
                f"The x0 of {path} was no .safetensors or .npz file, so its variables have no "
                "names. Export a .npy, .csv or .txt."
            )
        notes.append(write_model(out, state.layout, array, start))
    elif ending == ".npy":
        write_npy(out, array)
    elif what == "history":
        text = history.as_text(array, list(state.history), "," if ending == ".csv" else " ")
        _write_lines(out, ["# " * (ending == ".txt"), text])
    else:
        blocks = (array[at : at + _LINES].tolist() for at in range(0, len(array), _LINES))
        _write_lines(out, ("".join(f"{x!r}\n" for x in block) for block in blocks))
    if what == "best" and state.constraints and not state.feasible:
        notes.append(f"This point is {feasibility_text(state.feasible, state.violation)}.")
    return " ".join(notes).strip() or None


def _array(path: str, state: SavedState, what: str) -> Floats:
    if what == "history":
        return np.column_stack(list(state.history.values()))
    if what == "scales":
        return state.suitable_scales()
    if what == "validated":
        if state.validated is None:
            raise _not_validated(path, state)
        return state.validated
    if what == "best" and math.isinf(state.best_value):
        raise InputError(f"{path} has no best point yet. Export `mean` for its start.")
    return state.best_x if what == "best" else state.mean


def _not_validated(path: str, state: SavedState) -> InputError:
    if "validation" not in state.config:
        cause = "has no [validation], which a fork can add with --set validation.enabled=true"
    else:
        feasible = " at a feasible mean" * bool(state.constraints)
        cause = f"has had no validation with a finite value{feasible} yet"
    return InputError(f"{path} {cause}. Export `mean` and `totals` for where it is now.")


def _write_lines(out: Path, lines: Iterable[str]) -> None:
    with disk.creating(out) as file:
        block = bytearray()
        for line in lines:
            block += line.encode()
            if len(block) >= _BYTES:
                file.write(file.size, bytes(block))
                block.clear()
        file.write(file.size, bytes(block))
