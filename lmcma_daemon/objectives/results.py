"""A result with several numbers: a value with its constraints and metrics."""

from typing import NamedTuple

from lmcma_daemon.aliases import Floats

# A number, or a list of them as a vector of doubles. `totals` has the same form.
Metrics = dict[str, float | Floats]

MOST_METRICS = 64
MOST_METRIC_NUMBERS = 4096  # of one evaluation, all metrics together
LONGEST_NAME = 64  # bytes of UTF-8


class Measured(NamedTuple):
    """A checked result. One that is only a value stays a float."""

    value: float  # in the user's sign
    constraints: tuple[float, ...]  # problem.constraints of them, or none with an infinite value
    metrics: Metrics
