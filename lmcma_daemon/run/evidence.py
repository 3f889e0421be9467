"""What the verdict and the diagnosis know of a run, live or saved."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.config import Objective, SearchSettings, Stop
from lmcma_daemon.search import Parameters, Space, State

from . import history
from .ledger import Vitals
from .validation import Scores

if TYPE_CHECKING:
    from lmcma_daemon.durable.counters import Counters


class Vectors(NamedTuple):
    space: Space
    mean: Floats  # in the user's coordinates
    learned_scales: Floats  # empty unless learn_scales


@dataclass(frozen=True)
class Evidence:
    """All of it is in a commit. The vectors are read only if they are needed."""

    parameters: Parameters
    state: "State | Counters"
    history_table: Floats
    sign: float
    sigma0: float
    vectors: Callable[[], Vectors]
    scores: Scores | None
    vitals: Vitals
    objective: Objective
    search: SearchSettings
    stop: Stop
    seconds: float

    def column(self, name: str, since: int) -> Floats:
        """A column of the history, after this generation and the fork that made it stale."""
        s, names = self.state, history.columns(self.parameters, bool(self.scores))
        return history.column(
            self.history_table, name, s.generation, max(since, s.valid_from), names
        )

    def medians(self, since: int) -> Floats:
        """The median costs, the last generation's included."""
        return np.append(self.sign * self.column("median_value", since), self.state.median_cost)
