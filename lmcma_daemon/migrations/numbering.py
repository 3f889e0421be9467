"""Gives each result of an old journal its number in the run, which its record lacks."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from lmcma_daemon.storage.segment import Record

from .records import FAILURE, RETRY, TOLD, VALUE, generation_of, index_of, tally_of
from .search.parameters import Parameters
from .search.state import KNOWN, State


class Counts(NamedTuple):
    """How far a run has come. The first three are of the generations told."""

    generation: int
    evaluations: int
    restarts: int
    succeeded: dict[int, bool]  # for each result of the generation in progress, by index


def counts_of(s: State) -> Counts:
    succeeded = {index: mark == KNOWN for index, mark in enumerate(s.marks.tolist()) if mark}
    return Counts(s.generation, s.evaluations, s.restarts, succeeded)


class _Generation(NamedTuple):
    number: int
    validations: list[Record]  # of the mean that it began with
    results: dict[int, Record]  # by index; without failures that were made pending again
    restarts: int | None  # after it, if its tell is on record


def _generations(records: Iterable[Record], c: Counts) -> Iterator[_Generation]:
    """Each one that has a record, and the one in progress."""
    number = None
    for number, group in itertools.groupby(records, lambda r: generation_of(r, c.generation)):
        validations, results, restarts = [], dict[int, Record](), None
        for record in group:
            if record.kind in (VALUE, FAILURE):
                results[index_of(record)] = record
            elif record.kind == RETRY:
                results = {index: one for index, one in results.items() if one.kind == VALUE}
            elif record.kind == TOLD:
                restarts = tally_of(record)
            else:
                validations.append(record)
        if number == c.generation:  # a repair makes failures pending again
            results = {index: one for index, one in results.items() if index in c.succeeded}
        yield _Generation(number, validations, results, restarts)
    if number != c.generation:
        yield _Generation(c.generation, [], {}, None)


def _sizes(generations: Iterable[_Generation], c: Counts, p: Parameters) -> dict[int, int]:
    """Of the generations from each of these on. It begins after any growth that no record shows."""
    size, told = p.population, -1
    sizes = {0: size}
    for number, _, results, restarts in generations:
        if restarts is None and number < c.generation:
            continue
        after = p.population_after(c.restarts if restarts is None else restarts)
        if after != size and number != told + 1:
            # It may be partial, and a restart at its end hides how large it was.
            before = p.population_after(restarts - 1) if restarts else after
            if before == after or max(results, default=0) >= before:
                sizes = {number: after}
            else:
                sizes = {number: before} if len(results) == before else {}
        if after != size and number < c.generation:
            sizes[number + 1] = after
        size, told = after, number
    return sizes


def numbered(records: Callable[[], Iterable[Record]], c: Counts, p: Parameters) -> Iterator[Record]:
    """The results and the validations as records of version 3, in the order of their numbers.

    The numbers are counted back from the generation in progress.
    """
    sizes = {0: p.population}
    if p.population_after(c.restarts) > p.population:
        sizes = _sizes(_generations(records(), c), c, p)
    for generation, validations, results, _ in _generations(records(), c):
        first, end = c.evaluations, c.generation
        for start, size in reversed(sizes.items()):
            if generation < end:
                first, end = first - size * (end - max(start, generation)), start
        yield from validations
        for index in sorted(results) if generation >= end else ():
            yield results[index]._replace(number=first + index)
