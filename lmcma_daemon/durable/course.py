"""A search with its history and its running time: all that a replay of the journal restores."""

import struct
import time
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh32_intdigest

from lmcma_daemon.aliases import Floats
from lmcma_daemon.config import Stop
from lmcma_daemon.core import Parameters, Search, State
from lmcma_daemon.core.state import FAILED
from lmcma_daemon.errors import StateError
from lmcma_daemon.storage.commit import Commit
from lmcma_daemon.storage.layout import Shapes
from lmcma_daemon.storage.segment import RETRY, TOLD, VALUE, Position, Record
from lmcma_daemon.storage.state_file import StateFile

from . import history
from .identity import Notes
from .tally import stop_reason

_DIGESTED = struct.Struct("<5d")


def stored_shapes(parameters: Parameters) -> Shapes:
    shapes = {name: kind for name, kind in State.shapes(parameters).items() if all(kind[0])}
    return shapes | {"history": history.SHAPE}


def read_state(commit: Commit, parameters: Parameters) -> tuple[State, Floats]:
    """The search's state and the history's table."""
    state, table = State.blank(parameters, **commit.record["scalars"]), np.zeros(*history.SHAPE)
    for name, array in (state.arrays() | {"history": table}).items():
        commit.read(name, array)
    return state, table


class Course:
    def __init__(self, search: Search, table: Floats | None = None, seconds: float = 0.0) -> None:
        self.search = search
        self.table = np.zeros(*history.SHAPE) if table is None else table
        self._seconds = seconds
        self.origin: float | None = None  # while the clock runs: when it read 0

    @property
    def seconds(self) -> float:
        origin = self.origin
        return self._seconds if origin is None else time.monotonic() - origin

    def run_clock(self, running: bool) -> None:
        self._seconds = self.seconds
        self.origin = time.monotonic() - self._seconds if running else None

    def tell(self) -> None:
        self.search.tell()
        history.note(self.table, self.search, self.seconds)

    def history(self) -> Floats:
        return history.rows(self.table, self.search, self.seconds)

    def digest(self) -> int:
        s = self.search.state
        return xxh32_intdigest(_DIGESTED.pack(s.sigma, s.step, s.best_cost, s.mean[0], s.mean[-1]))

    @property
    def all_failed(self) -> bool:
        return self.search.marks.count(FAILED) == self.search.population

    def stop_reason(self, stop: Stop) -> str | None:
        return stop_reason(stop, self.search.state, self.search.space.sign, self.seconds)

    def replay(self, records: Iterable[Record]) -> int:
        """Returns how many records could not be used, which only a damaged journal gives."""
        search, state, lost = self.search, self.search.state, 0
        for kind, _, index, generation, seconds, value in records:
            ahead = (generation - state.generation) % 2**32
            if ahead == 1 and not search.pending:  # only the record of the tell is gone
                self.tell()
            elif ahead or (kind == TOLD and search.pending):
                lost += 1
                continue
            self._seconds = max(self._seconds, seconds)
            if kind == RETRY:
                search.retry_failures()
            elif kind != TOLD:
                search.record(index, value if kind == VALUE else None)
            else:
                self.tell()
                if self.digest() != index:
                    raise StateError(
                        f"The replay of generation {generation} differs from the search that the "
                        "journal recorded: this host or build computes other bits. Go on where the "
                        "run last ran, or `lmcma fork` a snapshot."
                    )
        return lost

    def commit(self, store: StateFile, notes: Notes, position: Position) -> Commit:
        state = self.search.state
        notes.seconds, notes.committed_at = self.seconds, time.time()
        arrays: dict[str, NDArray[Any]] = state.arrays() | {"history": self.table}
        content = {"scalars": state.scalars(), "notes": asdict(notes), "position": position}
        return store.commit(arrays, state.slots[: state.directions].tolist(), content)
