"""Works out from a damaged journal of version 1 or 2 how many evaluations there were."""

import contextlib

from lmcma_daemon.errors import DamageError
from lmcma_daemon.storage.commit import Commit
from lmcma_daemon.storage.salvage import UNKNOWN

from .commit import OldCommit
from .journal import OldJournal, Salvaged
from .numbering import Counts, counts_of
from .records import FAILURE, RETRY, TOLD, VALUE, generations_ahead, index_of, tally_of
from .search.parameters import Parameters
from .search.state import State


def evaluations_reached(
    commits: list[tuple[Commit, bool]], journal: OldJournal
) -> tuple[int, bool]:
    """The count, and whether it is exact. Each commit is given with whether the run ended on it."""
    for commit, is_final in sorted(commits, key=lambda c: (c[0].position, c[1]), reverse=True):
        old = OldCommit(commit.container, dict(commit.record))
        with contextlib.suppress(DamageError):
            p = Parameters(**old.run_info()["parameters"])
            state = State.blank(p, **old.record["scalars"])
            old.read("marks", state.marks)
            counts = counts_of(state)
            if is_final:
                return counts.evaluations + len(counts.succeeded), True
            return _count(counts, journal.salvaged(old.position), p, commit.container.version)
    return 0, False


def _count(c: Counts, salvaged: Salvaged, p: Parameters, version: int) -> tuple[int, bool]:
    """From a commit's counts and the journal after it: the count, and whether it is exact.

    If not, it is a lower bound. It counts by generations where their size is known, and across a
    gap by the gap's length. In version 2 a record may take several places, so there the next
    result's tally corrects that.
    """
    succeeded = dict(c.succeeded)
    total: float = c.evaluations + len(succeeded)  # UNKNOWN after a gap of unknown length
    doubt = 0.0  # how far it may be too high
    # As of the last tell that was seen: the generation that began, the count, and the restarts.
    start, told, exact, restarts = c.generation, c.evaluations, True, c.restarts
    generation, size = start, p.population_after(restarts)
    whole = True  # no record is lost since that tell
    for gap, record in salvaged:
        whole = whole and not gap
        doubt += gap if gap > 1 and version > 1 else 0
        if not record:
            if gap == 1 and generation == start and exact:
                total += total - told < size  # or else it was the tell
            elif gap:
                total = UNKNOWN
            break
        if ahead := generations_ahead(record, generation):
            generation, succeeded = generation + ahead, {}
        total += gap - ahead  # a gap holds values, and a tell for each generation
        tally = tally_of(record)
        if record.kind in (VALUE, FAILURE):
            total, succeeded[index_of(record)] = total + 1, record.kind == VALUE
            if doubt and total != UNKNOWN and doubt + size < 2**15:
                total, doubt = total + (tally - total + 2**15) % 2**16 - 2**15, 0
        elif record.kind == RETRY:
            kept = {index: True for index, success in succeeded.items() if success}
            total, succeeded = total - len(succeeded) + len(kept) if whole else UNKNOWN, kept
        elif record.kind == TOLD:
            least = told + (generation + 1 - start) * size
            if exact and (tally == restarts or generation == start):
                total, doubt = least, 0
            elif doubt:
                total = UNKNOWN
            told, exact = (least, False) if total == UNKNOWN else (int(total), True)
            start = generation = generation + 1
            restarts, size, succeeded, whole = tally, p.population_after(tally), {}, True
    if total != UNKNOWN and not doubt:
        return int(total), True
    return told + (generation - start) * size + sum(succeeded.values()), False
