"""Progress over time, in a table of fixed size: once it is full, every other row goes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.search import Parameters, Search, method_of

COLUMNS = (
    *("generation", "evaluations", "seconds", "best_value", "median_value", "sigma"),
    *("restarts", "failures"),
)  # of every run; `History.new` adds others
ROWS = 1024
_COUNTS = ("generation", "evaluations", "restarts", "failures", "phase")


def stride(generation: int) -> int:
    """How many generations lie between two rows: row i is generation (i + 1) * stride."""
    return 1 << ((generation - 1) // ROWS).bit_length() if generation else 1


@dataclass
class History:
    columns: tuple[str, ...]
    table: Floats
    phases: list[str]  # the column `phase` holds an index of these. A new one is appended

    @classmethod
    def new(cls, p: Parameters, validated: bool) -> Self:
        phases = method_of(p).phases()
        columns = COLUMNS + ("mean_value", "phase") * bool(phases)
        columns += ("violation",) * bool(p.constraints) + ("validation_value",) * validated
        return cls(columns, np.zeros((ROWS, len(columns))), phases)

    def inherit(self, parent: "History") -> None:
        """For a fork. A column that its parent lacks is NaN, or -1 for the phase."""
        known = {"phase": -1.0} | dict(zip(parent.columns, parent.table.T, strict=True))
        for name, column in zip(self.columns, self.table.T, strict=True):
            column[:] = known.get(name, math.nan)
        self.phases = list(dict.fromkeys(parent.phases + self.phases))

    def row(self, search: Search, seconds: float, validation: float | None) -> list[float]:
        """Of the last generation. A validation stands until the next, to survive the thinning."""
        s, sign, answer = search.state, search.sign, search.state.answer
        row = [s.generation, s.evaluations, round(seconds, 3), sign * answer.cost]
        row += sign * s.median_cost, s.sigma, s.restarts, s.failures
        if "phase" in self.columns:
            if answer.phase not in self.phases:
                self.phases.append(answer.phase)
            row += sign * answer.mean_cost, self.phases.index(answer.phase)
        if search.parameters.constraints:
            row.append(answer.violation)
        if "validation_value" in self.columns:
            row.append(math.nan if validation is None else validation)
        return row

    def add(self, generation: int, row: Callable[[], list[float]]) -> None:
        """Add the generation that was just told, if the stride keeps it."""
        step = stride(generation)
        if generation - 1 == ROWS * step // 2 and step > 1:
            self.table[: ROWS // 2] = self.table[1::2]
        if generation % step == 0:
            self.table[generation // step - 1] = row()

    def add_validation(self, generation: int, value: float | None) -> None:
        """Put it in the row of its generation, if that has one."""
        count, rest = divmod(generation, stride(generation))
        if not rest:
            self.table[count - 1, -1] = math.nan if value is None else value

    def rows(self, generation: int, row: Callable[[], list[float]]) -> Floats:
        """A copy of the rows in use, which ends on the last generation."""
        count, rest = divmod(generation, stride(generation))
        return np.vstack([self.table[:count], row()]) if rest else self.table[:count].copy()

    def column(self, name: str, generation: int, since: int) -> Floats:
        """A view of one column at `generation`, for the rows after generation `since`."""
        step = stride(generation)
        return self.table[since // step : generation // step, self.columns.index(name)]


def as_text(rows: Floats, names: Sequence[str], separator: str = ",") -> str:
    kinds = [int if name in _COUNTS else float for name in names]
    lines = [separator.join(names)]
    for row in rows.tolist():
        lines.append(separator.join(repr(kind(x)) for kind, x in zip(kinds, row, strict=True)))
    return "\n".join(lines) + "\n"
