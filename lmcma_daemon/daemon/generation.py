"""One generation, from its pending points to its tell. The daemon and `minimize` share it."""

from collections.abc import Iterator, Sequence

from lmcma_daemon.aliases import Floats
from lmcma_daemon.core import Search
from lmcma_daemon.durable.course import Course
from lmcma_daemon.durable.run import Run
from lmcma_daemon.errors import ObjectiveError
from lmcma_daemon.objectives import Evaluator


def all_failed(last_failure: str | None) -> ObjectiveError:
    return ObjectiveError(
        "Every evaluation of a generation failed. Fix the objective and run again; "
        f"nothing is lost.\n{last_failure or ''}".strip()
    )


def advance(run: Run | Course, evaluator: Evaluator) -> None:
    """Returns without a tell if the evaluator was interrupted."""
    work, course = (run, run.course) if isinstance(run, Run) else (run.search, run)
    try:
        evaluator.evaluate(work)
        if course.all_failed:
            raise all_failed(evaluator.last_failure)
    except ObjectiveError:
        work.retry_failures()
        raise
    if not work.pending:
        run.tell()


class Probe:
    """A generation's points one at a time, until one has a value, to measure a worker on."""

    def __init__(self, search: Search) -> None:
        self._search = search
        self.fill, self.generation_size = search.fill, search.population
        self.first_number, self.generation_seed = search.first_number, search.generation_seed
        self._left = search.pending
        self.results: dict[int, float | None] = {}

    @property
    def succeeded(self) -> bool:
        return any(value is not None for value in self.results.values())

    @property
    def pending(self) -> list[int]:
        return [] if self.succeeded else [i for i in self._left if i not in self.results][:1]

    def stream(self, indices: Sequence[int]) -> Iterator[Floats]:
        return map(self._search.point, indices)

    def record(self, index: int, value: float | None) -> None:
        self.results[index] = value
