"""What the journal's records mean. Nothing else interprets them, so a new kind is added here.

`replay` brings a run up to date, `by_generation` gathers the results, and `count_reached` works out
from a damaged journal how many evaluations there were.
"""

import copy
import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from lmcma_daemon.errors import StateError
from lmcma_daemon.objective.outcomes import Failure
from lmcma_daemon.objective.results import Measured
from lmcma_daemon.run.run import Run
from lmcma_daemon.run.validation import Score
from lmcma_daemon.search import Answer, Search
from lmcma_daemon.search.feasibility import violation
from lmcma_daemon.search.recorded import Recorded
from lmcma_daemon.search.state import FAILED
from lmcma_daemon.storage.commit import Commit
from lmcma_daemon.storage.payload import unpack_kind, unpack_news, unpack_numbers
from lmcma_daemon.storage.segment import FAILURE, NOT_VALIDATED, RETRY, TOLD, VALUE, Record

# As `salvage` yields them: how many places are lost before each, and None for the end.
SalvagedRecords = Iterable[tuple[float, Record | None]]


def _generations_ahead(record: Record, generation: int) -> int:
    return (record.generation - generation) % 2**32


def generation_of(record: Record, near: int) -> int:
    """Its whole number, of which the record has 32 bits."""
    return near + (_generations_ahead(record, near) + 2**31) % 2**32 - 2**31


def replay(run: Run, records: Iterable[Record]) -> int:
    """Apply the records to a run in memory. Return how many did not follow from it.

    Only a damaged journal has such records.
    """
    search, s, skipped = run.search, run.search.state, 0
    for record in records:
        kind, ahead = record.kind, _generations_ahead(record, s.generation)
        if ahead == 1 and not search.pending and search.tag():  # only the tell's record is gone
            run.tell()
        elif ahead or (kind is TOLD and search.pending):
            skipped += 1
            continue
        run.advance_clock(record.seconds)
        index = record.number - s.first_number
        if kind is VALUE and record.data:
            run.record_measured(index, Measured(record.value, *unpack_numbers(record.data)))
        elif kind is VALUE:
            run.record(index, record.value)
        elif kind is FAILURE:
            run.record_failure(index, Failure(unpack_kind(record.data), ""))
        elif kind is RETRY:
            run.retry_failures()
        elif kind is TOLD:
            _tell(run, record)
        elif kind is NOT_VALIDATED:
            run.record_validation(Score(failure=unpack_kind(record.data)))
        else:
            run.record_validation(Score(record.value, violation(unpack_numbers(record.data)[0])))
    return skipped


def _tell(run: Run, record: Record) -> None:
    if isinstance(search := run.search, Recorded):
        search.news = unpack_news(record.data) | {"sigma": record.value}
    run.tell()
    if search.tag() and search.digest() != record.number:
        raise StateError(
            f"The replay of generation {record.generation} differs from the search that the "
            "journal recorded: this host or build computes other bits. Go on where the run last "
            "ran, or `lmcma fork` a snapshot."
        )


def catch_up(run: Run, commit: Commit, records: Iterable[Record]) -> int:
    """`replay` onto a commit, for a run whose points are wanted.

    Without its rules, the run ends up with the newest points that were stored, and their figures.
    """
    if not isinstance(search := run.search, Recorded):
        return replay(run, records)
    answer, point, validation = search.answer, None, run.validation
    was = validation and (copy.copy(validation.scores), validation.best_x, validation.best_totals)
    skipped = replay(run, records)
    if later := commit.later_answer(search.evaluations):
        answer, point = Answer(**later[0]), later[1]
    search.keep_to(answer, point)
    if answer.is_mean:  # the point of the best single evaluation is not at hand
        run.ledger.vitals.checks.best_origin = None
    if validation and was:
        scores, (old, validation.best_x, validation.best_totals) = validation.scores, was
        scores.best_cost, scores.best_generation = old.best_cost, old.best_generation
    return skipped


def salvageable(run: Run, salvaged: SalvagedRecords) -> Iterator[Record]:
    """What a replay may take of a damaged journal, as far as it follows from the run."""
    whole = True
    for gap, record in salvaged:
        generation, whole = run.generation, whole and not gap
        moves_on = record and (record.kind is TOLD or _generations_ahead(record, generation))
        if moves_on and not whole and run.validation_is_due:
            return  # it lay in a gap, and only this generation's mean can make up for it
        is_whole = not run.search.pending and not run.search.marks.count(FAILED)
        only_the_tell = record and _generations_ahead(record, generation) and (gap == 1 or is_whole)
        if gap and not only_the_tell:
            run.retry_failures()  # the record that made them pending may lie in the gap
        if record:
            yield record


def by_generation(records: Iterable[Record], last: int) -> Iterator[tuple[int, dict[int, int]]]:
    """Each generation that has a record, and the addresses of its results, by their numbers.

    Failures that were made pending again are left out. `last` is the generation in progress.
    """
    for generation, group in itertools.groupby(records, lambda record: generation_of(record, last)):
        addresses, failed = dict[int, int](), set[int]()
        for record in group:
            if record.kind in (VALUE, FAILURE):
                addresses[record.number] = record.address
                (failed.discard if record.kind is VALUE else failed.add)(record.number)
            elif record.kind is RETRY:
                while failed:
                    del addresses[failed.pop()]
        yield generation, addresses


class Reached(NamedTuple):
    """How many evaluations a run had done."""

    evaluations: int
    exact: bool  # or else a lower bound


def count_reached(search: Search, salvaged: SalvagedRecords) -> Reached:
    """How far a run had come, from a commit's search and the damaged journal after it.

    Each result has its number, so only a gap in or just before the last generation leaves a doubt.
    """
    s = search.state
    generation, first, end = s.generation, s.first_number, s.first_number + s.size
    succeeded = {first + i: mark != FAILED for i, mark in enumerate(search.marks) if mark}
    first_is_sure = whole = True  # no record of this generation is lost
    for gap, record in salvaged:
        whole = whole and not gap
        if not record:
            break
        if ahead := _generations_ahead(record, generation):  # the tell's record is lost
            generation, first, first_is_sure, succeeded = generation + ahead, end, False, {}
        if record.kind in (VALUE, FAILURE):
            succeeded[record.number], end = record.kind is VALUE, max(end, record.number + 1)
            first_is_sure = first_is_sure or record.number == first
        elif record.kind is RETRY:
            succeeded = {number: True for number, success in succeeded.items() if success}
        elif record.kind is TOLD:
            first_is_sure = whole or generation == s.generation
            generation, first, succeeded, whole = generation + 1, end, {}, True
    before = first - (s.first_number - s.evaluations)
    if first_is_sure and whole:
        return Reached(before + len(succeeded), True)
    return Reached(before + sum(succeeded.values()), False)
