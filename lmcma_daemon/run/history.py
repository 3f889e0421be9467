"""Progress over time, in a table of fixed size: once it is full, every other row goes."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.config import Config
from lmcma_daemon.search import Parameters, Search, method_of
from lmcma_daemon.search.thinning import ROWS, stride

from .metric_columns import OF_OBJECTIVE, OF_VALIDATION, MetricColumns

COLUMNS = (
    *("generation", "evaluations", "seconds", "best_value", "median_value", "sigma"),
    *("restarts", "failures"),
)  # of every run; `History.new` adds others
_COUNTS = ("generation", "evaluations", "restarts", "failures", "phase")


@dataclass
class History:
    """The `table` has the `fixed` columns, which the settings decide. The metrics' follow them."""

    fixed: tuple[str, ...]
    table: Floats
    metrics: MetricColumns
    phases: list[str]  # the column `phase` holds an index of these. A new one is appended

    @classmethod
    def new(cls, p: Parameters, config: Config) -> Self:
        phases, validated = method_of(p).phases(), config.validation.enabled
        columns = COLUMNS + ("mean_value", "phase") * bool(phases)
        columns += ("violation",) * bool(p.constraints) + ("validation_value",) * validated
        columns += ("distance",)
        sources = (OF_OBJECTIVE,) * (not config.objective.benchmark) + (OF_VALIDATION,) * validated
        metrics = MetricColumns(sources, ROWS)
        return cls(columns, np.zeros((ROWS, len(columns))), metrics, phases)

    @property
    def columns(self) -> tuple[str, ...]:
        """The names that go with `rows`. They may change with each tell and each validation."""
        return (*self.fixed, *self.metrics.labels)

    def inherit(self, parent: "History") -> None:
        """For a fork. A column that its parent lacks is NaN, or -1 for the phase."""
        known = {"phase": -1.0} | dict(zip(parent.fixed, parent.table.T, strict=True))
        for name, column in zip(self.fixed, self.table.T, strict=True):
            column[:] = known.get(name, math.nan)
        self.metrics.inherit(parent.metrics)
        self.phases = list(dict.fromkeys(parent.phases + self.phases))

    def row(self, search: Search, seconds: float, validation: float | None) -> list[float]:
        """Of the last generation. A validation stands until the next, to survive the thinning."""
        s, sign, answer = search.state, search.sign, search.state.answer
        row = [s.generation, s.evaluations, round(seconds, 3), sign * answer.cost]
        row += sign * s.median_cost, s.sigma, s.restarts, s.failures
        if "phase" in self.fixed:
            if answer.phase not in self.phases:
                self.phases.append(answer.phase)
            row += sign * answer.mean_cost, self.phases.index(answer.phase)
        if search.parameters.constraints:
            row.append(answer.violation)
        if "validation_value" in self.fixed:
            row.append(math.nan if validation is None else validation)
        row.append(answer.distance if answer.distance < math.inf else math.nan)
        return row

    def add(
        self, generation: int, row: Callable[[], list[float]], means: Mapping[str, float]
    ) -> None:
        """Add the generation that was just told, and its metrics, if the stride keeps it."""
        step, metrics = stride(generation), self.metrics
        if means or metrics.labels:
            metrics.take(OF_OBJECTIVE, means)
        if generation - 1 == ROWS * step // 2 and step > 1:
            self.table[: ROWS // 2] = self.table[1::2]
            metrics.thin()
        if generation % step == 0:
            self.table[generation // step - 1] = row()
            if metrics.labels:
                metrics.keep_latest(generation // step - 1)

    def add_validation(self, generation: int, value: float | None) -> None:
        """Put it and the latest metrics in the row of its generation, if that has one."""
        count, rest = divmod(generation, stride(generation))
        if count and not rest:
            place = count - 1, self.fixed.index("validation_value")
            self.table[place] = math.nan if value is None else value
            self.metrics.keep_latest(count - 1)

    def rows(self, generation: int, row: Callable[[], list[float]]) -> Floats:
        """A copy of the rows in use, which ends on the last generation."""
        count, rest = divmod(generation, stride(generation))
        rows, numbers = np.empty((count + bool(rest), len(self.columns))), self.metrics.numbers
        own, of_metrics = np.hsplit(rows, [len(self.fixed)])
        own[:count], of_metrics[:count] = self.table[:count], numbers[:, :count].T
        if rest:
            own[-1], of_metrics[-1] = row(), numbers[:, -1]
        return rows

    def column(self, name: str, generation: int, since: int) -> Floats:
        """A view of one fixed column at `generation`, for the rows after generation `since`."""
        step = stride(generation)
        return self.table[since // step : generation // step, self.fixed.index(name)]


def as_lines(rows: Floats, names: Sequence[str], separator: str = ",") -> Iterator[bytes]:
    """One by one, since with many metrics the text takes megabytes."""
    kinds = [int if name in _COUNTS else float for name in names]
    yield f"{separator.join(names)}\n".encode()
    for row in rows:
        cells = (repr(kind(x)) for kind, x in zip(kinds, row.tolist(), strict=True))
        yield f"{separator.join(cells)}\n".encode()
