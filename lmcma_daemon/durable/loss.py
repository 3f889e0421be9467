"""How far a run had come before it was damaged, and how much of its journal is still of use."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

from lmcma_daemon.core import Parameters, Search
from lmcma_daemon.storage.commit import Commit, commits
from lmcma_daemon.storage.salvage import UNKNOWN
from lmcma_daemon.storage.segment import RETRY, TOLD, VALUE, Position, Record

from .identity import Identity
from .tally import Tally

Remains = Iterable[tuple[float, Record | None]]  # as `salvage` yields them


def usable(remains: Remains, search: Search) -> Iterator[Record]:
    """For a replay of this search, which skips the records that no longer follow."""
    for gap, record in remains:
        only_the_tell = gap == 1 and record and record[3] != search.state.generation % 2**32
        if gap and not only_the_tell:
            search.retry_failures()  # the record that made them pending may lie in the gap
        if record:
            yield record


class Count(NamedTuple):
    evaluations: int
    exact: bool  # or else a lower bound


@dataclass(frozen=True)
class Landmark:
    """A commit's figures. They outlive its rows."""

    position: Position
    tally: Tally
    final: bool  # the run was closed on it, and has not been started since

    @classmethod
    def of(cls, commit: Commit, identity: Identity) -> Self:
        found = commits(commit.container)
        newest = len(found) == 2 and found[0].record == commit.record
        final = newest and commit.record["notes"]["closed"]
        return cls(commit.position, Tally.read(commit, identity, []), final)

    def reached(self, remains: Remains, p: Parameters) -> Count:
        """Count by generations where their size is known, and across a gap by its length."""
        t = self.tally
        if self.final:
            return Count(t.totals()[0], True)
        count: float = t.totals()[0]  # UNKNOWN while it is
        start, told, restarts = t.generation, Count(t.evaluations, True), t.restarts
        generation, size, whole = start, p.population_after(restarts), True
        seen = {index: cost is not None for index, cost in t.costs.items()}
        for gap, record in remains:
            whole = whole and not gap  # no record is lost since the last tell
            if not record:
                if gap == 1 and generation == start and told.exact:
                    count += count - told.evaluations < size  # or else it was the tell
                elif gap:
                    count = UNKNOWN
                break
            kind, restarts_now, index, number, _, _ = record
            if ahead := (number - generation) % 2**32:
                generation, seen = generation + ahead, {}
            count += gap - ahead  # a gap holds values, and a tell for each generation
            if kind == RETRY:
                values = {index: True for index, is_value in seen.items() if is_value}
                count, seen = count - len(seen) + len(values) if whole else UNKNOWN, values
            elif kind != TOLD:
                count, seen[index] = count + 1, kind == VALUE
            else:
                least = told.evaluations + (generation + 1 - start) * size
                if told.exact and (restarts_now == restarts or generation == start):
                    count = least
                told = Count(least, False) if count == UNKNOWN else Count(int(count), True)
                start = generation = generation + 1
                restarts, size = restarts_now, p.population_after(restarts_now)
                seen, whole = {}, True
        if count != UNKNOWN:
            return Count(int(count), True)
        return Count(told.evaluations + (generation - start) * size + sum(seen.values()), False)
