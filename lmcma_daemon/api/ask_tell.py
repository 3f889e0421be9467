"""LMCMA: the search as ask and tell, in memory or tied to a directory."""

import copy
import math
import numbers
import operator
import os
import weakref
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, overload

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.config import from_keywords, resolve
from lmcma_daemon.config.settings import SETTINGS
from lmcma_daemon.core import Search
from lmcma_daemon.daemon.generation import all_failed
from lmcma_daemon.durable.course import Course
from lmcma_daemon.durable.identity import space_of
from lmcma_daemon.durable.run import Run
from lmcma_daemon.durable.session import Session
from lmcma_daemon.durable.tally import MESSAGES
from lmcma_daemon.errors import InputError
from lmcma_daemon.memory import plan_run
from lmcma_daemon.objectives import BadValue, as_value
from lmcma_daemon.storage.directory import RunDirectory

_CONVERGED = ("flat", "sigma_collapsed", "stalled")


@dataclass
class Result(Mapping[str, Any]):
    """SciPy's names, and then our own. Like SciPy's, it is a mapping too: `result["x"]`."""

    x: Floats  #: the best point evaluated
    fun: float  #: its value
    nfev: int
    nit: int
    success: bool  #: the target was reached or, without one, the search converged
    status: int  #: 0 on success, else 1
    message: str
    stop_reason: str | None
    mean: Floats  #: the centre of the search: under noise, a better answer than x
    sigma: float
    failures: int
    restarts: int
    seed: int

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]

    def __iter__(self) -> Iterator[str]:
        return iter(vars(self))

    def __len__(self) -> int:
        return len(vars(self))


class Points(Sequence[Floats]):
    """One generation's candidates. Each is formed when it is read, as a fresh array."""

    def __init__(self, owner: "LMCMA") -> None:
        self._owner, self._generation, self._size = owner, owner.generation, owner.population

    def _search(self) -> Search:
        if self._owner.generation != self._generation:
            raise InputError("These points have been told already. Call ask() for the next ones.")
        return self._owner._open().search

    def __len__(self) -> int:
        return self._size

    @overload
    def __getitem__(self, index: int) -> Floats: ...
    @overload
    def __getitem__(self, index: slice) -> list[Floats]: ...
    def __getitem__(self, index: int | slice) -> Floats | list[Floats]:
        chosen = range(self._size)[index]
        point = self._search().point
        return point(chosen) if isinstance(chosen, int) else list(map(point, chosen))

    def __iter__(self) -> Iterator[Floats]:
        points = self._search().stream(range(self._size))
        for _ in range(self._size):
            self._search()
            yield next(points)


class LMCMA:
    """LM-CMA as ask and tell.

    `x0` is a vector, a vector file, or with `dimension` a number or {"uniform": [low, high]}.
    `settings` carry the config's names: seed, lower, upper, m, noisy, target, memory and so on.
    With `directory`, every value is journalled, and the same call goes on after a crash.
    """

    _OBJECTIVE_KEYS: frozenset[str] = frozenset()

    def __init__(
        self,
        x0: Any,
        sigma0: float,
        *,
        directory: str | os.PathLike[str] | None = None,
        **settings: Any,
    ) -> None:
        for key in SETTINGS["objective"].keys() - self._OBJECTIVE_KEYS:
            if settings.get(key) is not None:
                raise InputError(f"{key} would have no effect here, where you bring the function.")
        self._config = config = from_keywords(x0=x0, sigma0=sigma0, **settings)
        inputs = resolve(config.problem)
        self._closed = self._asked = self._torn = False
        self._run: Run | None = None
        if directory is None:
            space = copy.deepcopy(space_of(inputs))  # the caller may change its arrays
            plan = plan_run(config, inputs.dimension, space, None, in_daemon=False)
            self._course = Course(Search(plan.parameters, space))
            self._course.search.threads = config.resources.threads
            self._course.run_clock(True)
        else:
            session = Session(RunDirectory(directory), config, inputs)
            self._finalize = weakref.finalize(self, session.close)
            self._run, self._course = session.run, session.run.course
            self._go_on()  # a crash may have come between a generation's last value and its tell

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Commit, and free the directory. The results stay readable."""
        self._closed = True
        if self._run:
            self._finalize()

    def _open(self) -> Course:
        if self._closed:
            raise InputError("This search is closed. Make a new LMCMA to go on.")
        if self._torn:
            raise InputError(
                "This search was interrupted inside tell(). Make a new LMCMA: with directory=, "
                "it goes on exactly."
            )
        return self._course

    def ask(self) -> Points:
        """The current generation. Until it is told, every call gives the same points."""
        if ended := self._open().search.state.ended:
            raise InputError(f"The search has ended ({ended}): {MESSAGES[ended]}.")
        self._asked = True
        return Points(self)

    def tell(self, points: Sequence[Any], values: Iterable[Any]) -> None:
        """One value for each of `ask`'s points, in order. None and NaN are failures.

        A value that was told before, by `tell_one` or before a crash, stays.
        """
        self._open()
        if isinstance(points, Points):
            if points._owner is not self:
                raise InputError("These points belong to another search. Tell them to that one.")
            points._search()
        if not self._asked:
            raise InputError("There is nothing to tell. Call ask() first, once for each tell().")
        checked = [self._checked(value) for value in values]
        if not len(points) == len(checked) == self.population:
            raise InputError(
                f"tell() got {len(points)} points and {len(checked)} values, and the population "
                f"is {self.population}. Give one value for each point, or use tell_one()."
            )
        if not isinstance(points, Points):
            for index, (x, own) in enumerate(zip(points, Points(self), strict=True)):
                if not np.array_equal(x, own):
                    raise InputError(
                        f"Point {index} is not the one that ask() gave. Keep the points unchanged "
                        "and in order, or pass what ask() returned."
                    )
        for index in self.pending:
            self._work.record(index, checked[index])
        self._go_on()

    def tell_one(self, index: int, value: Any) -> None:
        """The value of `ask()[index]`. With the last one, the search goes on."""
        marks = self._open().search.marks
        if not self._asked:
            raise InputError("There is nothing to tell. Call ask() for the next generation first.")
        if not isinstance(index, numbers.Integral) or not 0 <= index < len(marks):
            raise InputError(f"{index!r} is not an index from 0 to {len(marks) - 1}. See pending.")
        if marks[index]:
            raise InputError(f"Point {index} has a value already. See pending for the others.")
        self._work.record(operator.index(index), self._checked(value))
        if marks.count(0) == 1:
            self._go_on()

    @property
    def _work(self) -> Run | Search:
        return self._run or self._course.search

    def _checked(self, value: Any) -> float | None:
        if value is None:
            return None
        try:
            return as_value(value, self._config.problem.maximize)
        except BadValue as error:
            try:
                if not isinstance(value, str) and not math.isfinite(_only_item(value)):
                    return None
            except (TypeError, ValueError, OverflowError):
                pass
            raise InputError(
                f"Bad value: {error}. Tell one number, or None for a failure."
            ) from None

    def _go_on(self) -> None:
        if self.pending:
            return
        if self._course.all_failed:
            self._work.retry_failures()
            raise all_failed(None)
        self._torn = True
        (self._run or self._course).tell()
        self._asked = self._torn = False

    def snapshot(self, name: str | None = None) -> Path:
        """Write `snapshots/NAME.h5` in the directory, and return its path."""
        self._open()
        if not self._run:
            raise InputError("A snapshot needs a directory. Make the search with directory=...")
        return self._run.snapshot(name)

    @property
    def pending(self) -> list[int]:
        """The indices of this generation that have no value yet."""
        return self._course.search.pending

    @property
    def stop_reason(self) -> str | None:
        """The name of the stop rule that has been met, if any."""
        return self._course.stop_reason(self._config.stop)

    @property
    def best_x(self) -> Floats:
        return self._course.search.best_x

    @property
    def best_value(self) -> float:
        return self._course.search.best_value

    @property
    def mean(self) -> Floats:
        return self._course.search.mean

    @property
    def sigma(self) -> float:
        return self._course.search.state.sigma

    @property
    def generation(self) -> int:
        return self._course.search.state.generation

    @property
    def evaluations(self) -> int:
        return self._course.search.state.evaluations + self.population - len(self.pending)

    @property
    def population(self) -> int:
        return self._course.search.population

    @property
    def dimension(self) -> int:
        return self._course.search.parameters.dimension

    @property
    def m(self) -> int:
        return self._course.search.parameters.m

    @property
    def result(self) -> Result:
        """The outcome so far."""
        search, reason = self._course.search, self.stop_reason
        converged = reason in _CONVERGED and self._config.stop.target is None
        success = reason == "target" or converged
        message = MESSAGES.get(reason or "", "the search has not ended")
        if search.parameters.noisy:
            message += "; under noise x and fun are partly luck, so prefer mean"
        s = search.state
        return Result(
            x=self.best_x,
            fun=self.best_value,
            nfev=self.evaluations,
            nit=s.generation,
            success=success,
            status=int(not success),
            message=message,
            stop_reason=reason,
            mean=self.mean,
            sigma=s.sigma,
            failures=s.failures,
            restarts=s.restarts,
            seed=search.parameters.seed,
        )


def _only_item(value: Any) -> Any:
    return value.item() if hasattr(value, "item") else value
