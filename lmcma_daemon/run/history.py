"""Progress over time, in a table of fixed size: once it is full, every other row goes."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.search import Parameters
from lmcma_daemon.search.auto import PHASES

from .answer import best_cost, feasibility_of

if TYPE_CHECKING:
    from .run import Run

COLUMNS = (
    "generation",
    "evaluations",
    "seconds",
    "best_value",
    "median_value",
    "sigma",
    "restarts",
    "failures",
)  # of every run; `columns` adds others
ROWS = 1024
PHASE_NAMES = tuple(PHASES)  # the column `phase` holds an index of these
_COUNTS = ("generation", "evaluations", "restarts", "failures", "phase")


def columns(p: Parameters, validated: bool) -> tuple[str, ...]:
    auto = ("mean_value", "phase") * (p.method == "auto")
    return COLUMNS + auto + ("violation",) * bool(p.constraints) + ("validation_value",) * validated


def shape(p: Parameters, validated: bool = False) -> tuple[int, int]:
    return ROWS, len(columns(p, validated))


def adapted(table: Floats, before: Sequence[str], after: Sequence[str]) -> Floats:
    """The table of a fork. A column that its parent lacks is NaN, or -1 for the phase."""
    known = {"phase": np.full(ROWS, -1.0)} | dict(zip(before, table.T, strict=True))
    return np.column_stack([known.get(name, np.full(ROWS, math.nan)) for name in after])


def stride(generation: int) -> int:
    """How many generations lie between two rows: row i is generation (i + 1) * stride."""
    return 1 << (max(generation - 1, 0) // ROWS).bit_length()


def _row(run: "Run") -> list[float]:
    p, s, sign = run.search.parameters, run.search.state, run.search.space.sign
    row = [s.generation, s.evaluations, round(run.seconds, 3), sign * best_cost(s, s.best_cost)]
    row += sign * s.median_cost, s.sigma, s.restarts, s.failures
    if s.auto:
        row += sign * s.auto.mean_cost, PHASE_NAMES.index(s.auto.phase)
    if p.constraints:
        violation = feasibility_of(p, s).violation
        row.append(math.inf if violation is None else violation)
    if run.validation:
        row.append(_latest_validation(run))
    return row


def _latest_validation(run: "Run") -> float:
    """It stands until the next, so that thinning the rows keeps the curve."""
    value = run.validation.value if run.validation else None
    return math.nan if value is None else value


def add_generation(run: "Run") -> None:
    """Add the generation that was just told, if the stride keeps it."""
    table, generation = run.history_table, run.search.state.generation
    step = stride(generation)
    if generation - 1 == ROWS * step // 2 and step > 1:
        table[: ROWS // 2] = table[1::2]
    if generation % step == 0:
        table[generation // step - 1] = _row(run)


def add_validation(run: "Run") -> None:
    """Put the validation that was just made in the row of its generation, if that has one."""
    count, rest = divmod(run.generation, stride(run.generation))
    if not rest:
        run.history_table[count - 1, -1] = _latest_validation(run)


def rows(run: "Run") -> Floats:
    """A copy of the rows in use, which ends on the last generation."""
    table, (count, rest) = run.history_table, divmod(run.generation, stride(run.generation))
    return np.vstack([table[:count], _row(run)]) if rest else table[:count].copy()


def column(
    table: Floats, name: str, generation: int, since: int, names: Sequence[str] = COLUMNS
) -> Floats:
    """A view of one column of a table at `generation`, for the rows after generation `since`."""
    step = stride(generation)
    return table[since // step : generation // step, names.index(name)]


def as_text(history: Floats, names: Sequence[str], separator: str = ",") -> str:
    kinds = [int if name in _COUNTS else float for name in names]
    lines = [separator.join(names)]
    for row in history.tolist():
        lines.append(separator.join(repr(kind(x)) for kind, x in zip(kinds, row, strict=True)))
    return "\n".join(lines) + "\n"
