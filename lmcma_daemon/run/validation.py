"""Scores x0, and the mean now and then, and keeps the best one. Nothing here steers the search.

A point is named by the generations that had been told when it was the mean, so x0 is START.
"""

import math
import statistics
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from lmcma_daemon import config
from lmcma_daemon.aliases import Floats, Json
from lmcma_daemon.objective.outcomes import Failure
from lmcma_daemon.objective.results import Measured, Metrics, Result
from lmcma_daemon.search import Search
from lmcma_daemon.search.answer import SURE, finite
from lmcma_daemon.search.confirmation.confirmation import UNSEEN
from lmcma_daemon.search.recipes import Recipe
from lmcma_daemon.search.x0 import form_x0
from lmcma_daemon.storage.payload import pack_kind, unpack_kind

REPEATS = 8  # of a score that has met the target, if the first of them differs from it
# A score that is a count, or a share of so many trials or fewer, may well repeat by chance.
TRIALS, REPEATS_IF_COUNTED = 1000, 16
START, NO_POINT = 0, -1


def numbers_of(metrics: Metrics) -> dict[str, float]:
    return {name: one for name, one in metrics.items() if not isinstance(one, np.ndarray)}


def _is_counted(cost: float) -> bool:
    nearest = Fraction(cost).limit_denominator(TRIALS)
    return math.isclose(nearest, cost, rel_tol=1e-9)


class Score(NamedTuple):
    """What one validation gave, as the journal holds it."""

    value: float = 0.0  # in the user's sign
    violation: float = 0.0
    failure: str | None = None  # its kind
    metrics: Mapping[str, float] = {}  # those that are numbers
    of_start: bool = False  # or else it is of the present mean

    @classmethod
    def of(cls, result: Result | Failure, search: Search, of_start: bool) -> Self:
        """A noisy constraint must be kept by a margin, unless the search is sure of the mean."""
        if isinstance(result, Failure):
            return cls(failure=unpack_kind(pack_kind(result.kind)), of_start=of_start)
        if not isinstance(result, Measured):
            return cls(result, of_start=of_start)
        margins = 0.0 if search.state.answer.mean_feasible and not of_start else search.margins()
        given = np.array(result.constraints)
        violation = float(search.violations(given, margins)) if given.size else 0.0
        return cls(result.value, violation, None, numbers_of(result.metrics), of_start)


@dataclass
class Scores:
    """The figures of the validations so far. A cost that is not known is infinite."""

    generation: int = NO_POINT  # of the latest one's point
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
    spread: float = 0.0  # the furthest that the repeats of one point have been apart
    start_cost: float = math.inf
    start_feasible: bool = False
    owes_start: bool = True
    owes_mean: bool = False  # a fork begins at a mean that has no score

    def take(
        self, score: Score, generation: int, seconds: float, sign: float, tolerance: float
    ) -> bool:
        """Return whether it is the new best. A second score of one generation is a repeat."""
        is_repeat, first = generation == self.generation, self.cost
        self.generation, self.seconds, self.failure = generation, seconds, score.failure
        self.cost = math.inf if score.failure else sign * score.value
        self.failures = self.failures + 1 if score.failure else 0
        self.feasible = score.violation <= tolerance
        is_best = self._take_repeat(first) if is_repeat else self._take_first()
        if generation != START:
            self.owes_mean = False
        elif not is_repeat or self.cost < math.inf:
            self.start_cost, self.start_feasible, self.owes_start = self.cost, self.feasible, False
        return is_best

    def _take_first(self) -> bool:
        self.repeats, self.is_repeated = [], False
        is_best = self.cost < self.best_cost and self.feasible
        if is_best:
            self.best_cost, self.best_generation = self.cost, self.generation
            self.sure_cost = math.inf
        return is_best

    def _take_repeat(self, first: float) -> bool:
        """The first score was selected, so under noise only the average of the repeats counts."""
        cost = self.cost if self.feasible else math.inf
        self.repeats = [*self.repeats, cost]
        costs, count = self.repeats, len(self.repeats)
        agree, wanted = set(costs) == {first}, REPEATS
        if agree:
            wanted = REPEATS_IF_COUNTED if cost < math.inf and _is_counted(cost) else 1
        self.is_repeated = cost == math.inf or count >= wanted
        if not self.is_repeated:
            self.cost = first
            return False
        if cost == math.inf:
            return False
        self.cost = statistics.mean(costs)
        error = statistics.stdev(costs) / math.sqrt(count) if count > 1 else 0.0
        self.spread = max(self.spread, max(costs) - min(costs))
        if count > 1 and not error:  # which is chance, if any scores of one point have differed
            error = UNSEEN / SURE * max(self.spread, abs(first - cost)) / count
        # One that has been repeated takes the place of one that has not, which may be luck.
        is_best = self.cost + SURE * error < self.sure_cost
        if is_best:
            self.best_cost, self.best_generation = self.cost, self.generation
            self.sure_cost = self.cost + SURE * error
        return is_best

    def report(self, sign: float) -> Json:
        return {
            "validation_value": finite(sign * self.cost),
            "start_validation_value": finite(sign * self.start_cost),
            "best_validation_value": finite(sign * self.best_cost),
            "best_validation_generation": self.best_generation,
        }

    @property
    def warning(self) -> str | None:
        if not self.failure:
            return None
        which = f"{self.failures:,} validations have" if self.failures > 1 else "validation has"
        point = "x0" if self.generation == START else "the mean"
        return f"The last {which} failed ({self.failure}), so {point} has no score. See the log."


@dataclass
class Validation:
    """The validations of a run. Values are in the user's sign, and None until there is one."""

    settings: config.Validation
    sign: float
    scores: Scores = field(default_factory=Scores)
    best_x: Floats | None = None  # the point that had the best value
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

    def keep(self, search: Search, generation: int, totals: Metrics) -> None:
        """Make x0 or the present mean the best point."""
        self.best_x, self.best_totals = search.mean_point, totals
        if generation == START:
            form_x0(self.best_x, search.space, search.parameters.seed)
            self.best_totals = {}

    def vouch_for_mean(self, search: Search) -> None:
        """The new best score is surely better than x0's, so the mean is the answer until a tell.

        Only a score that has met the target is repeated, so as a rule the run finishes here.
        """
        s, scores = search.state, self.scores
        if s.answer.mean_cost < math.inf and scores.sure_cost < scores.start_cost:
            s.answer = s.answer._replace(is_x0=False)

    def drop_lucky_start(self, search: Search) -> None:
        """x0 was judged before any noise was known. The search's own readings may overrule that."""
        answer, scores = search.state.answer, self.scores
        is_violated = answer.start_violation > search.parameters.constraint_tolerance
        if scores.best_generation == START and answer.constraints_vary and is_violated:
            scores.best_cost = scores.sure_cost = math.inf
            scores.best_generation, scores.start_feasible = None, False
            self.best_x = self.best_totals = None

    def keep_to(self, stored: "Validation", search: Search) -> None:
        """Go back to a best point that is at hand, since no later mean can be formed."""
        now, was = self.scores, stored.scores
        if now.best_generation == START and was.best_generation != START:
            return
        self.best_x, self.best_totals = stored.best_x, stored.best_totals
        now.best_cost, now.best_generation = was.best_cost, was.best_generation
        now.sure_cost = was.sure_cost
        if was.owes_start and now.start_feasible and now.start_cost < now.best_cost:
            now.best_cost, now.best_generation, now.sure_cost = now.start_cost, START, math.inf
            self.keep(search, START, {})

    def due(
        self, generation: int, seconds: float, finishing: bool, target: float | None
    ) -> int | None:
        """The point that is to be scored now, if any. Each is scored once, but for repeats."""
        scores = self.scores
        if scores.owes_start:
            return START
        if target is not None and scores.generation in (START, generation):
            may_be_luck = scores.feasible and not scores.is_repeated
            if may_be_luck and scores.cost <= self.sign * target:
                return scores.generation
        if generation == scores.generation:
            return None
        if every := self.settings.generations:
            is_time = generation % every == 0
        else:
            is_time = seconds - scores.seconds >= (self.settings.seconds or 0.0)
        return generation if is_time or finishing or scores.owes_mean else None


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


def work_for(run: Any, generation: int) -> PointAsWork:
    """x0 or the present mean, to be scored. x0 is presented as at the run's beginning."""
    search = run.search
    work = PointAsWork(run, search.form_mean)
    if generation == START:
        work = PointAsWork(run, partial(form_x0, space=search.space, seed=search.parameters.seed))
        vars(work).update(first_number=0, generation=START, totals={})
    if run.scores.generation == generation:  # its noise may come from its number
        work.first_number += 1 + len(run.scores.repeats)
    return work
