"""The objective's adapters (benchmark, Python, command), and where they run."""

from lmcma_daemon.objectives.benchmarks import benchmark, benchmark_bytes
from lmcma_daemon.objectives.evaluator import Evaluator, buffer_bytes
from lmcma_daemon.objectives.halt import DRAIN, GO, NOW, Abandoned, Halt
from lmcma_daemon.objectives.recipe import source_digest
from lmcma_daemon.objectives.values import BadValue, as_value
from lmcma_daemon.objectives.work import Work

__all__ = [
    "DRAIN",
    "GO",
    "NOW",
    "Abandoned",
    "BadValue",
    "Evaluator",
    "Halt",
    "Work",
    "as_value",
    "benchmark",
    "benchmark_bytes",
    "buffer_bytes",
    "source_digest",
]
