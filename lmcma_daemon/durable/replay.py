"""What the journal's records mean. Nothing else interprets them, so a new kind is added here.

`replay` brings a search up to date, `count` only its figures, and `count_reached` works out from
a damaged journal how many evaluations there were.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from lmcma_daemon.core import Parameters
from lmcma_daemon.errors import StateError
from lmcma_daemon.storage.salvage import UNKNOWN
from lmcma_daemon.storage.segment import FAILURE, RETRY, TOLD, VALUE, Record

from .counters import Counters
from .metadata import RunInfo
from .run import Run

# As `salvage` yields them: how many records are lost before each, and None for the end.
SalvagedRecords = Iterable[tuple[float, Record | None]]


def _generations_ahead(record: Record, generation: int) -> int:
    return (record.generation - generation) % 2**32


def replay(run: Run, records: Iterable[Record]) -> int:
    """Apply the records to a run in memory. Return how many did not follow from it.

    Only a damaged journal has such records.
    """
    search, skipped = run.search, 0
    for record in records:
        ahead = _generations_ahead(record, search.state.generation)
        if ahead == 1 and not run.pending:  # only the record of the tell is gone
            run.tell()
        elif ahead or (record.kind is TOLD and run.pending):
            skipped += 1
            continue
        run.advance_clock(record.seconds)
        if record.kind is VALUE:
            run.record(record.index, record.value)
        elif record.kind is FAILURE:
            run.record(record.index, None)
        elif record.kind is RETRY:
            run.retry_failures()
        elif record.kind is TOLD:
            run.tell()
            if search.digest() != record.index:
                raise StateError(
                    f"The replay of generation {record.generation} differs from the search that "
                    "the journal recorded: this host or build computes other bits. Go on where "
                    "the run last ran, or `lmcma fork` a snapshot."
                )
    return skipped


def replay_salvaged(run: Run, salvaged: SalvagedRecords) -> None:
    """Apply what is left of a damaged journal, as far as it follows from the run."""

    def records() -> Iterator[Record]:
        for gap, record in salvaged:
            generation = run.search.state.generation
            only_the_tell = gap == 1 and record and _generations_ahead(record, generation)
            if gap and not only_the_tell:
                run.retry_failures()  # the record that made them pending may lie in the gap
            if record:
                yield record

    replay(run, records())


def count(c: Counters, records: Iterable[Record], info: RunInfo) -> int:
    """Bring the counters up to date, which takes no search. Return how many records there were."""
    p, sign, total = info.parameters, info.sign, 0
    for record in records:
        total += 1
        c.seconds = max(c.seconds, record.seconds)
        if record.kind is VALUE:
            c.costs[record.index] = sign * record.value
        elif record.kind is FAILURE:
            c.costs[record.index] = None
        elif record.kind is RETRY:
            c.costs = {i: cost for i, cost in c.costs.items() if cost is not None}
        elif record.kind is TOLD:
            c.evaluations, c.failures, c.best_cost = c.totals()
            # What `auto` stores, and when, depends on its values: only a replay can tell.
            if not c.auto and p.adds_direction(c.generation - c.restarted_at):
                c.directions = min(c.directions + 1, p.m)
            c.generation, c.sigma, c.costs = c.generation + 1, record.value, {}
            if record.restarts != c.restarts:
                c.restarts, c.restarted_at, c.directions = record.restarts, c.generation, 0
    return total


class Reached(NamedTuple):
    """How many evaluations a run had done."""

    evaluations: int
    exact: bool  # or else a lower bound


def count_reached(c: Counters, salvaged: SalvagedRecords, p: Parameters) -> Reached:
    """How far a run had come, from a commit's counters and the damaged journal after it.

    It counts by generations where their size is known, and across a gap by the gap's length.
    """
    total: float = c.totals()[0]  # infinite (UNKNOWN) after a gap of unknown length
    # As of the last tell that was seen: the generation that began, the count, and the restarts.
    start, told, restarts = c.generation, Reached(c.evaluations, True), c.restarts
    generation, size = start, p.population_after(restarts)
    whole = True  # no record is lost since that tell
    succeeded = {index: cost is not None for index, cost in c.costs.items()}  # in this generation
    for gap, record in salvaged:
        whole = whole and not gap
        if not record:
            if gap == 1 and generation == start and told.exact:
                total += total - told.evaluations < size  # or else it was the tell
            elif gap:
                total = UNKNOWN
            break
        if ahead := _generations_ahead(record, generation):
            generation, succeeded = generation + ahead, {}
        total += gap - ahead  # a gap holds values, and a tell for each generation
        if record.kind in (VALUE, FAILURE):
            total, succeeded[record.index] = total + 1, record.kind is VALUE
        elif record.kind is RETRY:
            kept = {index: True for index, success in succeeded.items() if success}
            total, succeeded = total - len(succeeded) + len(kept) if whole else UNKNOWN, kept
        elif record.kind is TOLD:
            least = told.evaluations + (generation + 1 - start) * size
            if told.exact and (record.restarts == restarts or generation == start):
                total = least
            told = Reached(least, False) if total == UNKNOWN else Reached(int(total), True)
            start = generation = generation + 1
            restarts, size = record.restarts, p.population_after(record.restarts)
            succeeded, whole = {}, True
    if total != UNKNOWN:
        return Reached(int(total), True)
    return Reached(told.evaluations + (generation - start) * size + sum(succeeded.values()), False)
