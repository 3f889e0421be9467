"""Memory that a forked worker gives back, or it would keep each page that its parent changes.

Only our own workers do. A fork that the caller makes may go on to form points.
"""

from typing import Protocol
from weakref import WeakSet


class Releasable(Protocol):
    def release(self) -> None: ...


UNUSED_BY_WORKERS: WeakSet[Releasable] = WeakSet()
