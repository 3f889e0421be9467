"""A run in memory as plain data, by which an `LMCMA` is copied and pickled."""

import copy
from dataclasses import dataclass
from typing import Self

from lmcma_daemon.aliases import Floats
from lmcma_daemon.config import Objective, SearchSettings, Stop
from lmcma_daemon.durable.writer import DurableRun
from lmcma_daemon.errors import InputError
from lmcma_daemon.run.ledger import Ledger
from lmcma_daemon.run.run import Run
from lmcma_daemon.search import Parameters, Search, Space, State
from lmcma_daemon.search.rows import MemoryRows


@dataclass(frozen=True)
class RunCopy:
    """What a commit would save of a run. It views that run's arrays, and `restore` copies them."""

    kind: type[Search]
    parameters: Parameters
    space: Space
    state: State
    P: Floats  # only the rows in use, here and in V
    V: Floats
    threads: int
    history_table: Floats
    seconds: float
    ledger: Ledger
    stop_rules: Stop
    objective: Objective
    search_settings: SearchSettings
    max_consecutive_failures: int | None
    closed: bool

    @classmethod
    def of(cls, run: Run) -> Self:
        if isinstance(run, DurableRun):
            raise InputError(
                "A search with a directory cannot be copied or pickled, since a directory has one "
                "writer. It is saved already: make an LMCMA with the same directory= to go on, or "
                "`lmcma fork` it."
            )
        if not run.closed:
            run.require_open()
        search, s = run.search, run.search.state
        return cls(
            kind=type(search),
            parameters=search.parameters,
            space=search.space,
            state=s,
            P=search.rows.P[: s.slots.max() + 1],
            V=search.rows.V[: s.directions],
            threads=search.threads,
            history_table=run.history_table,
            seconds=run.seconds,
            ledger=run.ledger,
            stop_rules=run.stop_rules,
            objective=run.objective,
            search_settings=run.search_settings,
            max_consecutive_failures=run.max_consecutive_failures,
            closed=run.closed,
        )

    def restore(self) -> Run:
        p = self.parameters
        state = State.blank(p, **self.state.scalars(), **self.state.observations())
        rows = MemoryRows(p.m, p.dimension, p.dtype)
        for name, array in state.arrays().items():
            array[:] = getattr(self.state, name)
        rows.P[: len(self.P)], rows.V[: len(self.V)] = self.P, self.V
        search = self.kind(p, self.space, rows, state)
        run = Run(search, self.history_table.copy(), self.seconds, copy.deepcopy(self.ledger))
        run.stop_rules, run.search.threads = self.stop_rules, self.threads
        run.objective, run.search_settings = self.objective, self.search_settings
        run.max_consecutive_failures = self.max_consecutive_failures
        if self.closed:
            run.close()
        else:
            run.start_clock()
        return run
