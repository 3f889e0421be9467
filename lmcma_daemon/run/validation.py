"""Scores the mean now and then, and keeps the best one. Nothing here steers the search."""

import math
import statistics
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from lmcma_daemon import config
from lmcma_daemon.aliases import Floats, Json
from lmcma_daemon.objective.outcomes import Failure
from lmcma_daemon.objective.results import Measured, Metrics, Result
from lmcma_daemon.search import Search
from lmcma_daemon.search.answer import SURE, finite
from lmcma_daemon.search.recipes import Recipe
from lmcma_daemon.storage.payload import pack_kind, unpack_kind

REPEATS = 8  # of a score that has met the target, if the first of them differs from it


class Score(NamedTuple):
    """What one validation gave, as the journal holds it."""

    value: float = 0.0  # in the user's sign
    violation: float = 0.0
    failure: str | None = None  # its kind

    @classmethod
    def of(cls, result: Result | Failure, search: Search) -> Self:
        """A noisy constraint must be kept by a margin, unless the search is sure of the mean."""
        if isinstance(result, Failure):
            return cls(failure=unpack_kind(pack_kind(result.kind)))
        if not isinstance(result, Measured):
            return cls(result)
        if not result.constraints:
            return cls(result.value)
        margins = 0.0 if search.state.answer.mean_feasible else search.margins()
        return cls(result.value, float(search.violations(np.array(result.constraints), margins)))


@dataclass
class Scores:
    """The figures of the validations so far. A cost that is not known is infinite."""

    generation: int = 0  # that had been told at the latest one; the start is never scored
    seconds: float = 0.0  # the running time then
    cost: float = math.inf
    failures: int = 0  # in a row, up to the latest
    failure: str | None = None  # its kind
    best_cost: float = math.inf  # of the feasible ones
    best_generation: int | None = None
    sure_cost: float = math.inf  # the most that the best may be, once it has been repeated
    feasible: bool = False  # the latest
    repeats: list[float] = field(default_factory=list)  # of the latest, while it needs more
    is_repeated: bool = False

    def take(
        self, score: Score, generation: int, seconds: float, sign: float, tolerance: float
    ) -> bool:
        """Return whether it is the new best. A second score of one generation is a repeat."""
        is_repeat, first = generation == self.generation, self.cost
        self.generation, self.seconds, self.failure = generation, seconds, score.failure
        self.cost = math.inf if score.failure else sign * score.value
        self.failures = self.failures + 1 if score.failure else 0
        self.feasible = score.violation <= tolerance
        if is_repeat:
            return self._take_repeat(first)
        self.repeats, self.is_repeated = [], False
        is_best = self.cost < self.best_cost and self.feasible
        if is_best:
            self.best_cost, self.best_generation, self.sure_cost = self.cost, generation, math.inf
        return is_best

    def _take_repeat(self, first: float) -> bool:
        """The first score was selected, so under noise only the average of the repeats counts."""
        cost = self.cost if self.feasible else math.inf
        self.repeats = [*self.repeats, cost]
        costs, count = self.repeats, len(self.repeats)
        self.is_repeated = costs == [first] or cost == math.inf or count == REPEATS
        if not self.is_repeated:
            self.cost = first
            return False
        if cost == math.inf:
            return False
        self.cost = statistics.mean(costs)
        error = statistics.stdev(costs) / math.sqrt(count) if count > 1 else 0.0
        # One that has been repeated takes the place of one that has not, which may be luck.
        is_best = self.cost + SURE * error < self.sure_cost
        if is_best:
            self.best_cost, self.best_generation = self.cost, self.generation
            self.sure_cost = self.cost + SURE * error
        return is_best

    def report(self, sign: float) -> Json:
        return {
            "validation_value": finite(sign * self.cost),
            "best_validation_value": finite(sign * self.best_cost),
            "best_validation_generation": self.best_generation,
        }

    @property
    def warning(self) -> str | None:
        if not self.failure:
            return None
        which = f"{self.failures:,} validations have" if self.failures > 1 else "validation has"
        return f"The last {which} failed ({self.failure}), so the mean has no score. See the log."


@dataclass
class Validation:
    """The validations of a run. Values are in the user's sign, and None until there is one."""

    settings: config.Validation
    sign: float
    scores: Scores = field(default_factory=Scores)
    best_x: Floats | None = None  # the mean that had the best value
    best_totals: Metrics | None = None  # which it was scored with

    @property
    def value(self) -> float | None:
        return finite(self.sign * self.scores.cost)

    @property
    def best_value(self) -> float | None:
        return finite(self.sign * self.scores.best_cost)

    @property
    def best_generation(self) -> int | None:
        return self.scores.best_generation

    def owes_a_repeat(self, generation: int, target: float | None) -> bool:
        """Whether this generation's mean has met the target, by a score that may be luck."""
        scores = self.scores
        if target is None or generation != scores.generation or scores.is_repeated:
            return False
        return scores.feasible and scores.cost <= self.sign * target

    def is_due(self, generation: int, seconds: float, finishing: bool) -> bool:
        """The mean of one generation is scored once, but for repeats."""
        if generation == self.scores.generation:
            return False
        if every := self.settings.generations:
            return finishing or generation % every == 0
        return finishing or seconds - self.scores.seconds >= (self.settings.seconds or 0.0)


def validation_seed(search: Search) -> int:
    """One that no generation has."""
    return search.seed_of(-1)


class PointAsWork:
    """A run as a `Work` of one point that is none of the generation's. `form` writes it."""

    def __init__(self, run: Any, form: Callable[[Any], object]) -> None:
        self._run, self._form = run, form
        self.first_number: int = run.first_number
        self.generation_seed = validation_seed(run.search)

    def stream(self, indices: Sequence[int]) -> Iterator[Floats]:
        return map(self._point, indices)

    def _point(self, index: int) -> Floats:
        p = self._run.search.parameters
        self._form(x := np.empty(p.dimension, p.dtype))
        return x

    def fill(self, index: int, out: Floats) -> None:
        self._form(out)

    def recipe(self, index: int) -> Recipe:
        self._form(recipe := Recipe())
        return recipe

    def rows_in_use(self) -> list[Floats]:
        """A run that was read without its rows has no point that needs them."""
        return self._run.rows_in_use() if len(self._run.search.rows.P) else []

    def __getattr__(self, name: str) -> Any:
        return getattr(self._run, name)
