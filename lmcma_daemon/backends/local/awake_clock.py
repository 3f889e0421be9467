"""The clock for `objective.timeout`."""

import time


class AwakeClock:
    """Stands still while the job is suspended, so that no evaluation times out for that.

    It is read at least once a `tick`, and takes any longer gap for a suspension.
    """

    def __init__(self, timeout: float) -> None:
        self.tick = min(max(timeout / 50, 0.002), 1.0)
        self._seconds, self._read_at = 0.0, time.monotonic()

    def read(self) -> float:
        before, self._read_at = self._read_at, time.monotonic()
        self._seconds += min(self._read_at - before, 2 * self.tick)
        return self._seconds
