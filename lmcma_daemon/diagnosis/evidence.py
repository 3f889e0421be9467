"""What the verdict and the diagnosis know of a run, live or saved."""

from typing import NamedTuple

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.run.run import Run
from lmcma_daemon.search import Space


class Vectors(NamedTuple):
    space: Space
    mean: Floats  # in the user's coordinates
    learned_scales: Floats  # empty unless learn_scales


class Evidence:
    """All of it is in a commit and the journal. A saved run has vectors only once it has ended."""

    def __init__(self, run: Run) -> None:
        search, self._search = run.search, run.search
        self.parameters, self.state, self.answer = (
            search.parameters,
            search.state,
            search.state.answer,
        )
        self.sign, self.sigma0, self.population = (
            search.sign,
            search.space.sigma0,
            search.population,
        )
        self.column, self.history, self.run = run.column, run.history, run
        self.scores, self.vitals, self.seconds = run.scores, run.ledger.vitals, run.seconds
        self.objective, self.search, self.stop = run.objective, run.search_settings, run.stop_rules

    def vectors(self) -> Vectors:
        return Vectors(self._search.space, self._search.mean_view, self.state.scales)

    def medians(self, since: int) -> Floats:
        """The median costs, the last generation's included."""
        return np.append(self.sign * self.column("median_value", since), self.state.median_cost)
