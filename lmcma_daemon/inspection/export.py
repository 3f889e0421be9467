"""Writes the best point, the mean or the history for other programs, at full precision."""

import math
from pathlib import Path

import numpy as np

from lmcma_daemon.durable import history
from lmcma_daemon.durable.derived_files import write_npy
from lmcma_daemon.errors import InputError
from lmcma_daemon.storage import disk

from .state import SavedState

_LINES = 1 << 14  # formatted at a time


def check_output(out: Path, *endings: str) -> str:
    if out.suffix.lower() not in endings:
        raise InputError(f"{out}: the name must end in one of {', '.join(endings)}.")
    if not out.parent.is_dir():
        raise InputError(f"{out.parent} is not a folder. Make it first, or choose another.")
    return out.suffix.lower()


def export(path: str, what: str, out: Path) -> None:
    ending = check_output(out, ".npy", ".csv", ".txt")
    with SavedState(path, rows=False) as state:
        if what == "best" and math.isinf(state.best_value):
            raise InputError(f"{path} has no best point yet. Export `mean` for its start.")
        if what == "history":
            array = np.column_stack(list(state.history.values()))
        else:
            array = state.best_x if what == "best" else state.mean
    if ending == ".npy":
        write_npy(out, array)
    elif what == "history":
        text = history.as_text(array) if ending == ".csv" else "# " + history.as_text(array, " ")
        disk.save(out, text.encode())
    else:
        with disk.creating(out) as file:
            for start in range(0, len(array), _LINES):
                lines = "".join(f"{x!r}\n" for x in array[start : start + _LINES].tolist())
                file.write(file.size, lines.encode())
