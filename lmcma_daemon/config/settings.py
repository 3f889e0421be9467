"""Every setting, declared once: its type, default, help, and whether it may change in a run."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray


class Uniform(NamedTuple):
    low: float
    high: float


# One number for all variables, the numbers themselves, or an absolute path.
VectorSource = float | NDArray[np.float64] | Path


@dataclass(frozen=True)
class Problem:
    dimension: int | None = None
    x0: VectorSource | Uniform | None = None
    sigma0: float | None = None
    scales: VectorSource = 1.0
    lower: VectorSource = -np.inf
    upper: VectorSource = np.inf
    maximize: bool = False


@dataclass(frozen=True)
class Objective:
    benchmark: str | None = None
    python: str | None = None  # "/absolute/file.py:name" or "package.module:name"
    command: tuple[str, ...] | None = None
    args: dict[str, Any] = field(default_factory=dict)
    rotated: bool = False
    batch: int | None = None
    input_format: Literal["npy", "text", "raw"] = "npy"
    folder: Path | None = None  # where a command runs and modules are found: the config's folder
    workers: int | None = None  # None: 0 for a benchmark, else 1
    scheduler: str | None = None  # an address, or the absolute path of a scheduler file
    worker_memory: int | None = None
    timeout: float | None = None
    retries: int = 0
    on_failure: Literal["worst", "stop"] = "worst"
    max_consecutive_failures: int | None = None

    @property
    def local_workers(self) -> int:
        """The worker processes on this host."""
        if self.scheduler:
            return 0
        if self.workers is not None:
            return self.workers
        return 1 if self.python or self.command or self.timeout else 0


@dataclass(frozen=True)
class Search:
    seed: int | None = None
    m: int | None = None
    population: int | None = None
    c_sigma: float | None = None
    d_sigma: float | None = None
    z_star: float | None = None
    c_c: float | None = None
    c_1: float | None = None
    m_sigma: float | None = None
    n_steps: int | None = None
    period: int | None = None
    max_restarts: int = 0
    noisy: bool = False
    learn_scales: bool = False


@dataclass(frozen=True)
class Stop:
    target: float | None = None
    max_evaluations: int | None = None
    max_generations: int | None = None
    max_time: float | None = None


@dataclass(frozen=True)
class Resources:
    memory: int | None = None
    threads: int = 1
    checkpoint_every: float = 60.0
    snapshot_every: float = 6 * 3600.0
    keep_snapshots: int = 4
    journal_limit: int = 2**30


@dataclass(frozen=True)
class Config:
    problem: Problem = field(default_factory=Problem)
    objective: Objective = field(default_factory=Objective)
    search: Search = field(default_factory=Search)
    stop: Stop = field(default_factory=Stop)
    resources: Resources = field(default_factory=Resources)
