"""The objective's adapters (benchmark, Python, command), and where they run."""

from lmcma_daemon.objectives.backend import Work
from lmcma_daemon.objectives.benchmarks import benchmark, benchmark_bytes
from lmcma_daemon.objectives.evaluator import Evaluator, buffer_bytes
from lmcma_daemon.objectives.interrupt import ABORT, DRAIN, NONE, Abandoned, Interrupt
from lmcma_daemon.objectives.sources import source_digest
from lmcma_daemon.objectives.values import BadValue, as_value

__all__ = [
    "ABORT",
    "DRAIN",
    "NONE",
    "Abandoned",
    "BadValue",
    "Evaluator",
    "Interrupt",
    "Work",
    "as_value",
    "benchmark",
    "benchmark_bytes",
    "buffer_bytes",
    "source_digest",
]
