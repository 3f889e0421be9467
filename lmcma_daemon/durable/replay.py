"""What the journal's records mean. Nothing else interprets them, so a new kind is added here.

`replay` brings a run up to date, `count` only its figures, `by_generation` gathers the results, and
`count_reached` works out from a damaged journal how many evaluations there were.
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from lmcma_daemon.errors import StateError
from lmcma_daemon.objective.outcomes import Failure
from lmcma_daemon.objective.results import Measured
from lmcma_daemon.run.run import Run
from lmcma_daemon.run.validation import Score
from lmcma_daemon.search.feasibility import violation
from lmcma_daemon.storage.payload import unpack_constraints, unpack_kind, unpack_numbers
from lmcma_daemon.storage.salvage import UNKNOWN
from lmcma_daemon.storage.segment import (
    FAILURE,
    NOT_VALIDATED,
    RETRY,
    TOLD,
    VALIDATED,
    VALUE,
    Record,
)

from .counters import Counters
from .metadata import RunInfo

# As `salvage` yields them: how many places are lost before each, and None for the end.
SalvagedRecords = Iterable[tuple[float, Record | None]]


def _generations_ahead(record: Record, generation: int) -> int:
    return (record.generation - generation) % 2**32


def _score(record: Record) -> Score:
    if record.kind is NOT_VALIDATED:
        return Score(failure=unpack_kind(record.data))
    return Score(record.value, violation(unpack_constraints(record.data)))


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
        if record.kind is VALUE and record.data:
            run.record_measured(record.index, Measured(record.value, *unpack_numbers(record.data)))
        elif record.kind is VALUE:
            run.record(record.index, record.value)
        elif record.kind is FAILURE:
            run.record_failure(record.index, Failure(unpack_kind(record.data), ""))
        elif record.kind is RETRY:
            run.retry_failures()
        elif record.kind in (VALIDATED, NOT_VALIDATED):
            run.record_validation(_score(record))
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
        whole = True
        for gap, record in salvaged:
            generation, whole = run.generation, whole and not gap
            moves_on = record and (record.kind is TOLD or _generations_ahead(record, generation))
            if moves_on and not whole and run.validation_is_due:
                return  # it lay in a gap, and only this generation's mean can make up for it
            only_the_tell = gap == 1 and record and _generations_ahead(record, generation)
            if gap and not only_the_tell:
                run.retry_failures()  # the record that made them pending may lie in the gap
            if record:
                yield record

    replay(run, records())


def count(c: Counters, records: Iterable[Record], info: RunInfo) -> None:
    """Bring the counters up to date, which takes no search."""
    p, sign = info.parameters, info.sign
    for record in records:
        c.seconds = max(c.seconds, record.seconds)
        if record.kind is VALUE:
            c.costs[record.index] = sign * record.value
            if p.constraints:
                c.violations[record.index] = violation(unpack_constraints(record.data))
        elif record.kind is FAILURE:
            c.costs[record.index] = None
        elif record.kind is RETRY:
            c.costs = {i: cost for i, cost in c.costs.items() if cost is not None}
        elif record.kind in (VALIDATED, NOT_VALIDATED) and c.scores:
            c.scores.take(_score(record), c.generation, c.seconds, sign, p.constraint_tolerance)
        elif record.kind is TOLD:
            (c.evaluations, c.failures), (c.best_cost, c.best_violation) = c.counts(), c.leader(p)
            # What `auto` stores, and when, depends on its values: only a replay can tell.
            if not c.auto and p.adds_direction(c.generation - c.restarted_at):
                c.directions = min(c.directions + 1, p.m)
            c.generation, c.sigma, c.costs = c.generation + 1, record.value, {}
            if record.tally != c.restarts:
                c.restarts, c.restarted_at, c.directions = record.tally, c.generation, 0


class Generation(NamedTuple):
    number: int
    # Of each result, by index; without failures that were made pending again.
    addresses: dict[int, int]
    restarts: int | None  # after it, if its tell is on record


def generation_of(record: Record, near: int) -> int:
    """Its whole number, of which the record has 32 bits."""
    return near + (_generations_ahead(record, near) + 2**31) % 2**32 - 2**31


def by_generation(records: Iterable[Record], last: int) -> Iterator[Generation]:
    """The results of each generation that has a record, and of `last`, which is in progress."""
    number = None
    for number, group in itertools.groupby(records, lambda record: generation_of(record, last)):
        addresses: dict[int, int] = {}
        failed, restarts = set[int](), None
        for record in group:
            if record.kind in (VALUE, FAILURE):
                addresses[record.index] = record.address
                (failed.discard if record.kind is VALUE else failed.add)(record.index)
            elif record.kind is RETRY:
                while failed:
                    del addresses[failed.pop()]
            elif record.kind is TOLD:
                restarts = record.tally
        yield Generation(number, addresses, restarts)
    if number != last:
        yield Generation(last, {}, None)


class Reached(NamedTuple):
    """How many evaluations a run had done."""

    evaluations: int
    exact: bool  # or else a lower bound


def count_reached(c: Counters, salvaged: SalvagedRecords, info: RunInfo) -> Reached:
    """How far a run had come, from a commit's counters and the damaged journal after it.

    It counts by generations where their size is known, and across a gap by the gap's length. In
    version 2 a record may take several places, so there the next result's tally corrects that.
    """
    p, doubt = info.parameters, 0.0  # how far `total` may be too high
    total: float = c.counts()[0]  # infinite (UNKNOWN) after a gap of unknown length
    # As of the last tell that was seen: the generation that began, the count, and the restarts.
    start, told, restarts = c.generation, Reached(c.evaluations, True), c.restarts
    generation, size = start, p.population_after(restarts)
    whole = True  # no record is lost since that tell
    succeeded = {index: cost is not None for index, cost in c.costs.items()}  # in this generation
    for gap, record in salvaged:
        whole = whole and not gap
        doubt += gap if gap > 1 and info.journal_version > 1 else 0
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
            if doubt and total != UNKNOWN and doubt + size < 2**15:
                total, doubt = total + (record.tally - total + 2**15) % 2**16 - 2**15, 0
        elif record.kind is RETRY:
            kept = {index: True for index, success in succeeded.items() if success}
            total, succeeded = total - len(succeeded) + len(kept) if whole else UNKNOWN, kept
        elif record.kind is TOLD:
            least = told.evaluations + (generation + 1 - start) * size
            if told.exact and (record.tally == restarts or generation == start):
                total, doubt = least, 0
            elif doubt:
                total = UNKNOWN
            told = Reached(least, False) if total == UNKNOWN else Reached(int(total), True)
            start = generation = generation + 1
            restarts, size = record.tally, p.population_after(record.tally)
            succeeded, whole = {}, True
    if total != UNKNOWN and not doubt:
        return Reached(int(total), True)
    return Reached(told.evaluations + (generation - start) * size + sum(succeeded.values()), False)
