"""When a run is finished, and how to say why."""

from typing import TYPE_CHECKING

from lmcma_daemon.config import Stop
from lmcma_daemon.core import State
from lmcma_daemon.core.endings import ADVICE

if TYPE_CHECKING:
    from .counters import Counters

MESSAGES = {
    "target": "the target was reached",
    "max_evaluations": "max_evaluations was reached; raise it to go on",
    "max_generations": "max_generations was reached; raise it to go on",
    "max_time": "max_time was reached; raise it to go on",
} | ADVICE


def stop_reason(stop: Stop, s: "State | Counters", sign: float, seconds: float) -> str | None:
    """The rule that is met, as a key of MESSAGES.

    Only whole generations count, so the order in which values arrive does not.
    """
    if stop.target is not None and s.best_cost <= sign * stop.target and s.generation:
        return "target"
    if s.ended:
        return s.ended
    if stop.max_evaluations is not None and s.evaluations >= stop.max_evaluations:
        return "max_evaluations"
    if stop.max_generations is not None and s.generation >= stop.max_generations:
        return "max_generations"
    return "max_time" if stop.max_time is not None and seconds >= stop.max_time else None
