"""Progress over time, in a table of fixed size: once it is full, every other row goes."""

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.core import Search

COLUMNS = (
    "generation",
    "evaluations",
    "seconds",
    "best_value",
    "median_value",
    "sigma",
    "restarts",
    "failures",
)
ROWS = 1024
SHAPE = ((ROWS, len(COLUMNS)), "<f8")
_COUNTS = ("generation", "evaluations", "restarts", "failures")


def stride(generation: int) -> int:
    """How many generations lie between two rows: row i is generation (i + 1) * stride."""
    return 1 << (max(generation - 1, 0) // ROWS).bit_length()


def _row(search: Search, seconds: float) -> tuple[float, ...]:
    s, sign = search.state, search.space.sign
    values = sign * s.best_cost, sign * s.median_cost
    return s.generation, s.evaluations, round(seconds, 3), *values, s.sigma, s.restarts, s.failures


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
    kinds = [int if name in _COUNTS else float for name in COLUMNS]
    lines = [separator.join(COLUMNS)]
    for row in history.tolist():
        lines.append(separator.join(repr(kind(x)) for kind, x in zip(kinds, row, strict=True)))
    return "\n".join(lines) + "\n"
