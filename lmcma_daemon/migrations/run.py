"""An old run in memory: one commit, and what each record of its journal does to that."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.errors import DamageError, StateError
from lmcma_daemon.storage.segment import Record

from .commit import OldCommit
from .ledger import Ledger
from .payload import unpack_kind, unpack_numbers
from .records import (
    FAILURE,
    NOT_VALIDATED,
    RETRY,
    TOLD,
    VALIDATED,
    VALUE,
    generations_ahead,
    index_of,
)
from .search.auto_state import PHASES
from .search.feasibility import violation
from .search.parameters import Parameters
from .search.rows import Rows
from .search.space import Space
from .search.state import FAILED, OBSERVATIONS, State
from .search.versions import SEARCHES
from .settings import completed

HISTORY_ROWS = 1024
_VECTORS = "mean", "path", "best_x", "sigma_path", "scales", "scale_path", "swing", "anchor"


def _stride(generation: int) -> int:
    """How many generations lie between two rows of the history."""
    return 1 << (max(generation - 1, 0) // HISTORY_ROWS).bit_length()


class OldRun:
    """The search, its history and its ledger. Vectors and rows are read once they are needed."""

    def __init__(self, commit: OldCommit) -> None:
        self.commit, self.info, record = commit, commit.run_info(), commit.record
        self.config = completed(self.info["config"])
        self.parameters = p = Parameters(**self.info["parameters"])
        self.seconds: float = record["notes"]["seconds"]

        observed = {k: v for k, v in record.get("observed", {}).items() if k in OBSERVATIONS}
        self.state = s = State.blank(p, **record["scalars"], **observed)
        validates = self.config["validation"]["enabled"]
        self.history = np.zeros(
            (HISTORY_ROWS, 8 + 2 * bool(s.auto) + bool(p.constraints) + validates)
        )
        for name, array in (s.arrays() | {"history": self.history}).items():
            if name not in _VECTORS:
                commit.read(name, array)
        s.slots[: s.directions] = range(s.directions)
        self._has_vectors = self._has_rows = False

        problem = self.config["problem"]
        space = Space(**commit.space(), sigma0=problem["sigma0"], maximize=problem["maximize"])
        rows = Rows(p.m, p.dimension, p.dtype)
        self.search = SEARCHES[self.info["algorithm_version"]](p, space, rows, s)
        most = self.info.get("metric_numbers", 0)
        self.ledger = Ledger(commit, most, validates, self.search.population)

    def read_vectors(self) -> None:
        if self._has_vectors:
            return
        for name, array in self.state.arrays().items():
            if name in _VECTORS:
                self.commit.read(name, array)
        self.ledger.validated, self._has_vectors = self.commit.array("validated"), True

    def read_rows(self) -> None:
        if self._has_rows:
            return
        rows, count = self.search.rows, self.state.directions
        for age in reversed(range(count)):  # a live writer reuses the newest rows first
            self.commit.read_row("P", age, rows.P[age])
        for age in range(count):
            try:
                self.commit.read_row("V", age, rows.V[age])
            except DamageError:  # V in a state file may be stale, and follows from P
                self.search.directions.compute_v(age, 1)
                break
        self._has_rows = True

    def replay(self, records: Iterable[Record]) -> int:
        """Return how many records did not follow from the run, as only in a damaged journal."""
        search, skipped = self.search, 0
        for record in records:
            ahead = generations_ahead(record, self.state.generation)
            if ahead == 1 and not search.pending:  # only the record of the tell is gone
                self._tell()
            elif ahead or (record.kind == TOLD and search.pending):
                skipped += 1
                continue
            self.seconds = max(self.seconds, record.seconds)
            self._apply(record)
        return skipped

    def replay_salvaged(self, salvaged: Iterable[tuple[float, Record | None]]) -> None:
        """Apply what is left of a damaged journal, as far as it follows from the run."""

        def records() -> Iterator[Record]:
            whole = True
            for gap, record in salvaged:
                ahead, whole = (
                    record and generations_ahead(record, self.state.generation),
                    whole and not gap,
                )
                if record and (record.kind == TOLD or ahead) and not whole and self._owes_a_score:
                    return  # it lay in a gap, and only this generation's mean can make up for it
                if gap and not (gap == 1 and ahead):
                    self._retry_failures()  # the record that made them pending may lie in the gap
                if record:
                    yield record

        self.replay(records())

    @property
    def _owes_a_score(self) -> bool:
        """Whether a validation is due by a count of generations. One due by time may come later."""
        every = completed(self.commit.record["notes"]["live"])["validation"]["every"]
        scores, generation = self.ledger.scores, self.state.generation
        if not scores or generation == scores.generation or not isinstance(every, int):
            return False
        return generation % every == 0

    def _apply(self, record: Record) -> None:
        search, ledger = self.search, self.ledger
        if record.kind == VALUE:
            constraints, metrics = unpack_numbers(record.data)
            if constraints:
                search.record_constraints(index_of(record), constraints)
            ledger.totals.take(index_of(record), metrics, search.population)
            search.record(index_of(record), record.value)
        elif record.kind == FAILURE:
            ledger.losses.add_failure(unpack_kind(record.data))
            search.record(index_of(record), None)
        elif record.kind == RETRY:
            self._retry_failures()
        elif record.kind in (VALIDATED, NOT_VALIDATED):
            self._take_score(record)
        else:
            self._tell()
            if search.digest() != index_of(record):
                raise StateError(
                    f"The replay of generation {record.generation} differs from the search that "
                    "the journal recorded: this host or build computes other bits. Go on where "
                    "the run last ran, or `lmcma fork` a snapshot."
                )

    def _retry_failures(self) -> None:
        self.search.retry_failures()
        self.ledger.losses.untold = {}

    def _tell(self) -> None:
        self.read_vectors()
        self.read_rows()
        search, s, size, totals = (
            self.search,
            self.state,
            self.search.population,
            self.ledger.totals,
        )
        costs, best, had_totals = s.costs[:size].tolist(), s.best_cost, bool(totals.sums)
        totals.add_generation(size)
        self.ledger.losses.add_generation(size, costs.count(math.inf), search.marks.count(FAILED))
        search.tell()
        if best != s.best_cost < math.inf and s.best_cost in costs:
            number, told = s.evaluations - size + costs.index(s.best_cost), s.generation - 1
            worst, seed = max(filter(math.isfinite, costs)), search.seed_of(told)
            self.ledger.checks["best_origin"] = [s.best_cost, worst, number, seed, told, had_totals]
        step = _stride(s.generation)
        if s.generation - 1 == HISTORY_ROWS * step // 2 and step > 1:
            self.history[: HISTORY_ROWS // 2] = self.history[1::2]
        if s.generation % step == 0:
            self.history[s.generation // step - 1] = self._row()

    def _take_score(self, record: Record) -> None:
        ledger, scores, generation = self.ledger, self.ledger.scores, self.state.generation
        assert scores
        scores.generation, scores.seconds = generation, self.seconds
        if record.kind == NOT_VALIDATED:
            scores.cost, scores.failure = math.inf, unpack_kind(record.data)
            scores.failures += 1
        else:
            scores.cost = self.search.space.sign * record.value
            scores.failure, scores.failures = None, 0
            excess = violation(unpack_numbers(record.data)[0])
            if scores.cost < scores.best_cost and excess <= self.parameters.constraint_tolerance:
                self.read_vectors()
                scores.best_cost, scores.best_generation = scores.cost, generation
                ledger.validated, ledger.validated_totals = (
                    self.search.mean_point,
                    ledger.totals.sums,
                )
        count, rest = divmod(generation, _stride(generation))
        if not rest:
            self.history[count - 1, -1] = self._latest_score(scores.cost)

    def _latest_score(self, cost: float) -> float:
        return self.search.space.sign * cost if math.isfinite(cost) else math.nan

    def _row(self) -> Floats:
        s, a, sign = self.state, self.state.auto, self.search.space.sign
        cost, excess = s.best_cost, s.best_violation if s.best_cost < math.inf else math.inf
        if a and a.best_is_luck:
            cost, excess = a.mean_cost, a.mean_violation
        row = [s.generation, s.evaluations, round(self.seconds, 3), sign * cost]
        row += sign * s.median_cost, s.sigma, s.restarts, s.failures
        if a:
            row += sign * a.mean_cost, list(PHASES).index(a.phase)
        if self.parameters.constraints:
            row.append(excess if math.isfinite(excess) else math.inf)
        if scores := self.ledger.scores:
            row.append(self._latest_score(scores.cost))
        return np.array(row)
