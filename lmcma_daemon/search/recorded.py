"""A search as the journal shows it, which needs none of the rules that made it.

The record of a tell has the `News` of it: what the values alone do not show. So a reader gets every
figure without a vector, and a release with other rules can still bring a run up to date.
"""

import math
from collections.abc import Sequence
from typing import Any, NoReturn

from lmcma_daemon.aliases import Floats, Json, Shapes

from .answer import Answer
from .parameters import Parameters
from .precision import copy_into
from .recipes import AnyTarget, Target, write
from .rows import MemoryRows, Rows
from .search import Search
from .space import Space
from .state import State

_NAMES = "size", "restarts", "restarted_at", "directions", "flat_for", *Answer._fields[1:]
_OF_THE_POINTS = [name for name in Answer._fields if name.startswith(("best_", "mean_", "is_"))]


class News:
    """Says what each tell has changed. The first time, that is everything."""

    def __init__(self, state: State) -> None:
        self._state, self._best_cost = state, state.answer.best_cost
        self._last: Sequence[Any] = [None] * len(_NAMES)

    def __call__(self) -> Json:
        s, answer = self._state, self._state.answer
        news, now = {}, (s.size, s.restarts, s.restarted_at, s.directions, s.flat_for, *answer[1:])
        if now != self._last:
            changes = zip(_NAMES, self._last, now, strict=True)
            news, self._last = {name: new for name, old, new in changes if new != old}, now
        if answer.best_cost != min(self._best_cost, s.previous_costs.item(0)):
            news["best_cost"] = answer.best_cost
        self._best_cost = answer.best_cost
        return news


class Recorded(Search):
    """Takes values and news, and forms no point. Its mean is in the user's coordinates.

    Its figures follow the journal, while its vectors stay as committed: see `keep_to`.
    """

    def __init__(self, p: Parameters, space: Space, rows: Rows | None, state: State) -> None:
        super().__init__(p, space, rows or MemoryRows(0, p.dimension, p.dtype), state, None)
        self.news: Json = {}  # of the next tell, with its σ
        self._stored: Answer | None = None

    @staticmethod
    def tag() -> str:
        return ""

    @staticmethod
    def shapes(p: Parameters) -> Shapes:
        return {}

    @staticmethod
    def shadows(bounded: bool) -> tuple[str, ...]:
        return ()

    def scalars(self) -> Json:
        return {}

    def private(self) -> None:
        return None

    def _form(self, first: int, out: Floats) -> NoReturn:
        raise LookupError("only the rules that made a point can form it")

    def recipe(self, index: int) -> NoReturn:
        self._form(index, self.state.mean)

    @property
    def answer_x(self) -> Floats:
        """As it was stored: a mean that is rounded here might leave its bounds."""
        return self.best_x

    def form_best(self, out: Target) -> None:
        write(out, copy_into, self.state.best_x)

    def form_mean(self, out: AnyTarget) -> AnyTarget:
        write(out, copy_into, self.state.mean)
        return out

    def tell(self) -> None:
        """Without news, this ends the generation with the values that it has."""
        s, news, marks = self.state, self.news, self.marks
        self.news = {}
        if all(marks):
            self._sort_costs()
            self._count_generation()
        else:  # the numbers of the missing points stay unused
            s.evaluations, s.failures, s.marks[:] = self.evaluations, self.failures, 0
            s.generation, s.first_number = (
                s.generation + 1,
                s.first_number + len(marks.rstrip(b"\0")),
            )
        news.setdefault("best_cost", min(s.answer.best_cost, s.previous_costs.item(0)))
        for name in news.keys() & State.__slots__:
            setattr(s, name, news[name])
        s.answer = s.answer._replace(**{name: news[name] for name in news.keys() & Answer._fields})
        if self._stored:
            self.keep_to(self._stored)

    def leader(self) -> tuple[Answer, int | None]:
        return (self.state.answer, None) if self._stored else super().leader()

    def keep_to(self, stored: Answer, later_x: Floats | None = None) -> None:
        """Go back to the figures of the points that are at hand, since no other can be formed.

        `later_x` is the point of `stored`, if that is later than the commit. The search goes on
        from it.
        """
        s, latest = self.state, self._stored or self.answer
        if later_x is not None:
            s.mean[:] = s.best_x[:] = later_x
            stored = stored._replace(best_cost=math.inf) if stored.is_mean else stored
        s.answer = s.answer._replace(**{name: getattr(stored, name) for name in _OF_THE_POINTS})
        if s.answer.cost != latest.cost:  # what was known of a later point says nothing of this one
            s.answer = s.answer._replace(confirmed=False, ended="", settled="")
        self._stored = stored
