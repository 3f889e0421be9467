"""The objective's adapters (benchmark, Python, command), and where they run."""

from lmcma_daemon.objectives.backend import Work
from lmcma_daemon.objectives.benchmarks import benchmark, benchmark_bytes
from lmcma_daemon.objectives.evaluator import Evaluator, buffer_bytes
from lmcma_daemon.objectives.interrupt import ABORT, DRAIN, NONE, Abandoned, Interrupt
from lmcma_daemon.objectives.outcomes import Failure
from lmcma_daemon.objectives.results import Measured, Metrics, Result, as_result, require_fit
from lmcma_daemon.objectives.sources import source_digest
from lmcma_daemon.objectives.validation import validation_objective
from lmcma_daemon.objectives.values import BadValue, as_value

__all__ = [
    "ABORT",
    "DRAIN",
    "NONE",
    "Abandoned",
    "BadValue",
    "Evaluator",
    "Failure",
    "Interrupt",
    "Measured",
    "Metrics",
    "Result",
    "Work",
    "as_result",
    "as_value",
    "benchmark",
    "benchmark_bytes",
    "buffer_bytes",
    "require_fit",
    "source_digest",
    "validation_objective",
]
