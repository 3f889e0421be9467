"""How fast a run is going now, and what it takes."""

from collections import deque

from lmcma_daemon.aliases import Json
from lmcma_daemon.host import resident


class Pace:
    """Over the last 30 heartbeats that saw progress, so it also suits evaluations of hours."""

    def __init__(self) -> None:
        self._marks: deque[tuple[float, int, float]] = deque(maxlen=30)

    def figures(self, facts: Json, objective_seconds: float | None, workers_bytes: int) -> Json:
        figures: Json = {"memory_bytes": resident() + workers_bytes}
        if "evaluations" not in facts:
            return figures
        if not self._marks or facts["evaluations"] != self._marks[-1][1]:
            mark = facts["running_seconds"], facts["evaluations"], objective_seconds or 0.0
            self._marks.append(mark)
        seconds, evaluations, waited = (
            last - first for first, last in zip(self._marks[0], self._marks[-1], strict=True)
        )
        if seconds > 0 and evaluations > 0:
            figures["evaluations_per_second"] = evaluations / seconds
            if objective_seconds is not None:
                figures["objective_share"] = min(max(waited / seconds, 0.0), 1.0)
        return figures
