"""Progress over time, in a table of fixed size: once it is full, every other row goes."""

import math

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.core import Parameters, Search
from lmcma_daemon.core.auto import PHASES

from .answer import best_cost

COLUMNS = (
    "generation",
    "evaluations",
    "seconds",
    "best_value",
    "median_value",
    "sigma",
    "restarts",
    "failures",
    "mean_value",
    "phase",
)
ROWS = 1024
PHASE_NAMES = tuple(PHASES)  # the column `phase` holds an index of these
_FORMAT_1_COLUMNS = 8
_UNKNOWN = (math.nan, -1)  # the other columns, in rows from before a fork to `auto`
_COUNTS = ("generation", "evaluations", "restarts", "failures", "phase")


def shape(p: Parameters) -> tuple[int, int]:
    return ROWS, len(COLUMNS) if p.method == "auto" else _FORMAT_1_COLUMNS


def names(table: Floats) -> tuple[str, ...]:
    return COLUMNS[: table.shape[1]]


def adapted(table: Floats, p: Parameters) -> Floats:
    """The table with the columns of a run that has these parameters."""
    unknown = np.tile(_UNKNOWN[table.shape[1] - _FORMAT_1_COLUMNS :], (ROWS, 1))
    return np.hstack([table, unknown])[:, : shape(p)[1]].copy()


def stride(generation: int) -> int:
    """How many generations lie between two rows: row i is generation (i + 1) * stride."""
    return 1 << (max(generation - 1, 0) // ROWS).bit_length()


def _row(search: Search, seconds: float) -> tuple[float, ...]:
    s, sign = search.state, search.space.sign
    values = sign * best_cost(s, s.best_cost), sign * s.median_cost
    row = s.generation, s.evaluations, round(seconds, 3), *values, s.sigma, s.restarts, s.failures
    return (*row, sign * s.auto.mean_cost, PHASE_NAMES.index(s.auto.phase)) if s.auto else row


def add_generation(table: Floats, search: Search, seconds: float) -> None:
    """Add the generation that was just told, if the stride keeps it."""
    generation = search.state.generation
    step = stride(generation)
    if generation - 1 == ROWS * step // 2 and step > 1:
        table[: ROWS // 2] = table[1::2]
    if generation % step == 0:
        table[generation // step - 1] = _row(search, seconds)


def rows(table: Floats, search: Search, seconds: float) -> Floats:
    """A copy of the rows in use, which ends on the last generation."""
    generation = search.state.generation
    count, rest = divmod(generation, stride(generation))
    return np.vstack([table[:count], _row(search, seconds)]) if rest else table[:count].copy()


def column(table: Floats, name: str, generation: int, since: int) -> Floats:
    """A view of one column of a table at `generation`, for the rows after generation `since`."""
    step = stride(generation)
    return table[since // step : generation // step, COLUMNS.index(name)]


def as_text(history: Floats, separator: str = ",") -> str:
    kinds = [int if name in _COUNTS else float for name in names(history)]
    lines = [separator.join(names(history))]
    for row in history.tolist():
        lines.append(separator.join(repr(kind(x)) for kind, x in zip(kinds, row, strict=True)))
    return "\n".join(lines) + "\n"
