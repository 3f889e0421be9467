"""The constants of a search: line 1 of the paper's Algorithm 7. A run stores them."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.search.portable import log

from .precision import DTYPES

MAX_DOUBLINGS = 9


def default_size(n: int) -> int:
    """The paper's default for both m and λ."""
    return 4 + math.floor(3 * log(n))


@dataclass(frozen=True, slots=True)
class Parameters:
    """The paper's constants, and our options. Format 1 lacks those that have a default."""

    dimension: int
    seed: int
    m: int
    population: int
    max_population: int
    c_sigma: float
    d_sigma: float
    z_star: float
    c_c: float
    c_1: float
    m_sigma: float
    n_steps: int
    period: int
    max_restarts: int
    noisy: bool
    learn_scales: bool
    method: str = "lmcma"
    constraints: int = 0  # how many each evaluation gives; only with auto
    constraint_tolerance: float = 0.0  # a point is feasible if none is above this
    precision: str = "double"

    @property
    def dtype(self) -> str:
        """Of P, V and the points."""
        return DTYPES[self.precision]

    @property
    def keeps_jacobian(self) -> bool:
        """Whether the constraints' gradients are few and short enough for quasi-Newton steps."""
        return 0 < self.constraints <= min(256, 2**20 // self.dimension)

    def adds_direction(self, t: int) -> bool:
        """Whether generation t since the last restart stores its evolution path."""
        return t % self.period == 0

    def population_after(self, restarts: int) -> int:
        return min(self.population << min(restarts, MAX_DOUBLINGS), self.max_population)


@lru_cache(maxsize=16)
def recombination(population: int) -> tuple[Floats, float]:
    """The weight of every rank, zero past μ, and μ_w."""
    mu = population // 2
    raw = [log(mu + 1) - log(i) for i in range(1, mu + 1)]
    weights = np.zeros(population)
    weights[:mu] = np.array(raw) / math.fsum(raw)
    return weights, 1 / math.fsum(weights * weights)
