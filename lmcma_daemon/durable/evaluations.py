"""The table of evaluations, streamed from the journal with one generation in memory."""

from collections.abc import Iterator
from typing import NamedTuple

from lmcma_daemon.errors import DamageError, LockError
from lmcma_daemon.objectives.results import Metrics
from lmcma_daemon.quoting import shell_line
from lmcma_daemon.storage.directory import RunDirectory
from lmcma_daemon.storage.payload import NUMBER, unpack_kind, unpack_numbers
from lmcma_daemon.storage.segment import VALUE, Position, Record, Scan, path_of

from .counters import Counters
from .metadata import RunInfo
from .replay import Generation, by_generation
from .totals import keys_of


class Evaluation(NamedTuple):
    """One row. A failure that was made pending again has only that of its last try."""

    number: int
    generation: int
    value: float | None
    failure: str | None  # its kind
    seconds: float  # the running time at which it was journalled
    constraints: tuple[float, ...]
    metrics: Metrics


class Table:
    """The journalled evaluations up to `end`, in the order of their numbers.

    Making one reads the journal once, for the columns and the numbering.
    """

    def __init__(
        self, directory: RunDirectory, info: RunInfo, counters: Counters, end: Position
    ) -> None:
        self._directory, self._info, self._counters, self._end = directory, info, counters, end
        self._sizes: dict[int, int] = {}  # of the generations from each of these on
        self.count = 0
        self.metrics: dict[str, int | None] = {}  # the longest list of each, or None for a number
        self._survey()

    def __iter__(self) -> Iterator[Evaluation]:
        for generation in self._generations():
            if (first := self._first_number(generation.number)) is not None:
                for index in sorted(generation.results):
                    yield _row(first + index, generation.number, generation.results[index])

    @property
    def note(self) -> str | None:
        """Why some of the run's evaluations have no row, if so."""
        total = self._counters.counts()[0]
        if self.count >= total:
            return None
        why = "have been trimmed to resources.journal_limit, or set aside by a repair"
        if self._info.stored.get("forked_from") is not None:
            untrimmed = self._oldest_segment() == 0
            why = "belong to the run that this one was forked from" + f", or {why}" * (
                not untrimmed
            )
        return (
            f"The journal holds the last {self.count:,} of {total:,} evaluations. The others {why}."
        )

    def _survey(self) -> None:
        p, lengths, size = self._info.parameters, dict[str, int](), None
        for number, results, restarts in self._generations():
            if restarts is not None and size is None:
                # The oldest may be partial, and a restart at its end hides how large it was.
                before, after = (p.population_after(k) for k in (max(restarts - 1, 0), restarts))
                if before == after or max(results, default=0) >= before:
                    self._sizes[number] = after
                elif len(results) == before:
                    self._sizes[number] = before
                else:
                    results = {}
            if restarts is not None and size != p.population_after(restarts):
                self._sizes[number + 1] = size = p.population_after(restarts)
            self.count += len(results)
            for record in results.values():
                if record.data and record.kind is VALUE:
                    for name, length in keys_of(unpack_numbers(record.data)[1]):
                        lengths[name] = max(length, lengths.get(name, NUMBER))
        self.metrics = {k: None if n == NUMBER else n for k, n in sorted(lengths.items())}

    def _first_number(self, generation: int) -> int | None:
        """Counted back from the generation in progress."""
        number, end = self._counters.evaluations, self._counters.generation
        for start, size in reversed(self._sizes.items()):
            if generation < end:
                number, end = number - size * (end - max(start, generation)), start
        return number if generation >= end else None

    def _oldest_segment(self) -> int:
        number = self._end[0]
        while number and path_of(self._directory.journal, number - 1).exists():
            number -= 1
        return number

    def _generations(self) -> Iterator[Generation]:
        folder = self._directory.journal
        scan = Scan(folder, self._info.run_id, (self._oldest_segment(), 0), self._end)
        try:
            yield from by_generation(scan, self._counters.generation)
        except DamageError as error:
            if not path_of(folder, scan.end[0]).exists():
                raise LockError(
                    f"{folder} was trimmed while it was read. Try again, or pause the run first."
                ) from None
            repair = shell_line("lmcma", "repair", self._directory.path)
            raise DamageError(f"{error}\nRun `{repair}`.") from None


def _row(number: int, generation: int, record: Record) -> Evaluation:
    if record.kind is VALUE:
        numbers = unpack_numbers(record.data)
        return Evaluation(number, generation, record.value, None, record.seconds, *numbers)
    return Evaluation(number, generation, None, unpack_kind(record.data), record.seconds, (), {})
