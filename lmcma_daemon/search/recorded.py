"""A search as the journal shows it, which needs none of the rules that made it.

The record of a tell has the `News` of it: what the values alone do not show. So a reader gets every
figure without a vector, and a release with other rules can still bring a run up to date.
"""

import math
from typing import Any, NoReturn

import numpy as np

from lmcma_daemon.aliases import Floats, Json, Shapes

from .answer import Answer
from .parameters import Parameters
from .precision import copy_into
from .recipes import AnyTarget, Target, write
from .rows import MemoryRows, Rows
from .search import Search
from .space import Space
from .state import State

_COUNTS = "size", "x0_index", "restarts", "restarted_at", "directions", "flat_for"
_NAMES = *_COUNTS, *Answer._fields[1:]
_OF_A_POINT = "best_", "mean_", "is_", "gain", "distance"
_OF_THE_POINTS = [name for name in Answer._fields if name.startswith(_OF_A_POINT)]
_OF_X0 = [name for name in Answer._fields if name.startswith("start_")]


def _figures(s: State) -> tuple[Any, ...]:
    return s.size, s.x0_index, s.restarts, s.restarted_at, s.directions, s.flat_for, *s.answer[1:]


def all_news(state: State) -> Json:
    more = {"best_cost": state.answer.best_cost, "first_number": state.first_number}
    return dict(zip(_NAMES, _figures(state), strict=True)) | more


class News:
    """Says what each tell has changed."""

    def __init__(self, state: State) -> None:
        self._state, self._last, self._best_cost = state, _figures(state), state.answer.best_cost

    def __call__(self) -> Json:
        s, news = self._state, {}
        if (now := _figures(s)) != self._last:
            changes = zip(_NAMES, self._last, now, strict=True)
            news, self._last = {name: new for name, old, new in changes if new != old}, now
        if (best := s.answer.best_cost) != min(self._best_cost, s.previous_costs.item(0)):
            news["best_cost"] = best
        self._best_cost = best
        return news


class Recorded(Search):
    """Takes values and news, and forms no point. Its mean is in the user's coordinates.

    Its figures follow the journal, while its vectors stay as committed: see `keep_to`.
    """

    def __init__(self, p: Parameters, space: Space, rows: Rows | None, state: State) -> None:
        super().__init__(p, space, rows or MemoryRows(0, p.dimension, p.dtype), state, None)
        self.news: Json = {}  # of the next tell, with its σ
        self.latest: Answer | None = None  # as the journal has it, once `keep_to` has gone back

    @staticmethod
    def tag() -> str:
        return ""

    @staticmethod
    def shapes(p: Parameters) -> Shapes:
        return {}

    @staticmethod
    def shadows(bounded: bool) -> tuple[str, ...]:
        return ()

    def _scalars(self) -> Json:
        return {}

    def private(self) -> None:
        return None

    def _form(self, first: int, out: Floats) -> NoReturn:
        raise LookupError("only the rules that made a point can form it")

    _sample = _form

    def recipe(self, index: int) -> NoReturn:
        self._form(index, self.state.mean)

    _recipe = recipe

    @property
    def _size(self) -> int:
        return self.state.size

    def _confirmed(self, has_moved: bool) -> None:
        """The news say what has come of it."""

    def _empty_point(self) -> Floats:
        return np.empty_like(self.state.best_x)  # a reader of figures has no vectors

    @property
    def answer_x(self) -> Floats:
        """As it was stored: a mean that is rounded here might leave its bounds."""
        return super().answer_x if self.state.answer.is_x0 else self.best_x

    def form_best(self, out: Target) -> None:
        write(out, copy_into, self.state.best_x)

    def form_mean(self, out: AnyTarget) -> AnyTarget:
        write(out, copy_into, self.state.mean)
        return out

    def tell(self) -> None:
        self._tell()

    def _tell(self) -> None:
        """Without news, this ends the generation with the values that it has."""
        s, news, marks = self.state, self.news, self.marks
        if not news:  # the numbers of the missing points stay unused
            s.evaluations, s.failures, s.marks[:] = self.evaluations, self.failures, 0
            s.first_number += len(marks.rstrip(b"\0"))
            s.generation += 1
            return
        if not s.answer.confirming:
            if s.answer.phase and s.costs[0] < math.inf:  # the first point of `auto` is its answer
                s.recent[:] = *s.recent[1:], s.costs[0]
            self._sort_costs(
                s.costs[self._without_x0 if s.answer.phase else slice(self.population)]
            )
        self._count_generation(s.answer.confirming)
        self.hear({"best_cost": min(s.answer.best_cost, s.previous_costs.item(0))} | news)
        if "phase" in news and s.answer.is_mean:  # an estimate begins
            s.recent[:] = math.inf

    def hear(self, news: Json) -> None:
        s, self.news = self.state, {}
        for name in news.keys() & State.__slots__:
            setattr(s, name, news[name])
        s.answer = s.answer._replace(**{name: news[name] for name in news.keys() & Answer._fields})

    def leader(self) -> tuple[Answer, int | None]:
        return (self.state.answer, None) if self.latest else super().leader()

    def keep_to(self, stored: Answer, later_x: Floats | None) -> None:
        """Go back to the figures of the points that are at hand, since no other can be formed.

        `later_x` is the point of `stored`, if that is later than the commit. It then serves as both
        the mean and the best point, and the figures of the other one are gone.
        """
        s, self.latest = self.state, self.answer
        if later_x is not None:
            s.mean[:] = s.best_x[:] = later_x[: len(s.mean)]
            if stored.is_mean:
                stored = stored._replace(best_cost=math.inf)
            elif stored.phase:
                stored = stored._replace(
                    mean_cost=stored.cost,
                    mean_violation=stored.best_violation,
                    mean_feasible=stored.feasible,
                )
        # An x0 that has since lost its place gets back the figures with which it held that.
        names = _OF_THE_POINTS + _OF_X0 * (stored.is_x0 and not self.latest.is_x0)
        s.answer = s.answer._replace(**{name: getattr(stored, name) for name in names})
        if self.latest.is_x0:  # which is always at hand
            s.answer = s.answer._replace(is_mean=True, is_x0=True)
        if s.answer.cost != self.latest.cost:  # what was known of a later point does not hold
            s.answer = s.answer._replace(ended="", settled="", probed_cost=math.inf)
