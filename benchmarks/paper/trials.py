"""One run of one method on one of the paper's functions, from the paper's start."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

from benchmarks.paper.cache import ROOT, Result, cached, code_key
from benchmarks.paper.gradients import gradient
from benchmarks.paper.meter import Meter, starts
from benchmarks.paper.methods import METHODS, ours
from lmcma_daemon.config import load
from lmcma_daemon.inspection.spectrum import spectrum
from lmcma_daemon.objective.benchmarks import benchmark
from lmcma_daemon.search import Search
from lmcma_daemon.search.parameters import default_size

TARGET = 1e-10
TUNED = "ours, tuned"


def tuned(n: int) -> dict[str, Any]:
    """The settings of configs/nesterov.toml, carried to n variables by the paper's formulas."""
    config = load(ROOT / "configs" / "nesterov.toml")
    size, search = config.problem.dimension, config.search
    assert size and search.population and search.c_1 and search.c_sigma
    return {
        "population": search.population * default_size(n) // default_size(size),
        "c_1": search.c_1 * (math.log(size + 1) / math.log(n + 1)),
        "c_sigma": search.c_sigma * (size / n) ** 2,
    }


class Spectra:
    """Keeps up to 16 spectra, evenly spaced over a run whose length is not known beforehand."""

    def __init__(self) -> None:
        self.kept: list[list[float]] = []
        self._every = 256

    def __call__(self, search: Search) -> None:
        if search.state.generation % self._every:
            return
        found = spectrum(search.rows.P, search.directions.slots, search.parameters.c_1, leading=0)
        self.kept.append([value / found.bulk for value in found.eigenvalues])
        if len(self.kept) == 16:
            self.kept, self._every = self.kept[1::2], 2 * self._every


@dataclass(frozen=True)
class Trial:
    function: str
    n: int
    budget: int
    method: str = "ours"
    rotated: bool = False
    m: int | None = None

    def results(self, seeds: int) -> list[Result]:
        chosen = tuned(self.n) if self.method == TUNED else {}
        method = code_key(self.method)
        key = self.function, self.n, self.budget, *method, self.rotated, self.m, *chosen.values()
        return [
            cached("paper", (*key, seed), partial(self._run, seed, chosen))
            for seed in range(1, seeds + 1)
        ]

    def _run(self, seed: int, chosen: dict[str, Any]) -> Result:
        problem = self.function, self.n, self.rotated
        exact = gradient(*problem) if self.method == "L-BFGS exact" else None
        # As in the paper, only Nesterov's function has restarts.
        restart = self.function == "nesterov"
        patience = self.budget  # on the discus, a lucky first point can stay the best for long
        if self.function == "rosenbrock":
            patience = 1000 * self.n
        elif restart:  # the tuned settings hold σ near σ0 for a long time, with little gain
            patience = (300 if chosen else 100) * self.n
        meter = Meter(benchmark(*problem), self.budget, TARGET, patience, exact)
        spectra = Spectra()
        if self.method in ("ours", TUNED):
            method = partial(ours, watch=spectra, m=self.m, **chosen)
        else:
            method = partial(METHODS[self.method])
        meter.run(method, starts(self.n, 5.0, 3.0, seed), restart)
        return {
            "evaluations": meter.evaluations,
            "best": meter.best,
            "starts": meter.starts,
            "ends": meter.ends,
            "trace": meter.trace,
            "spectra": spectra.kept,
        }
