"""Counts the recent evaluations that gave no finite value, by kind."""

import re
from collections import Counter
from dataclasses import dataclass, field

INFINITE, FAILED = "infinite", "failed"  # the second is a failure of no known kind
MOST_KINDS, LONGEST_KIND = 6, 40  # so that a commit record holds them
_WINDOW, _GENERATIONS = 200, 10  # the least that a full window has of each

Kinds = dict[str, int]


def _add(kinds: Kinds, kind: str, count: int) -> None:
    if count:
        kind = kind if kind in kinds or kind == INFINITE or len(kinds) < MOST_KINDS else FAILED
        kinds[kind] = kinds.get(kind, 0) + count


@dataclass
class Losses:
    """Two windows of whole generations: the last full one, and the one that is filling."""

    evaluations: list[int] = field(default_factory=lambda: [0, 0])
    windows: list[Kinds] = field(default_factory=lambda: [{}, {}])
    untold: Kinds = field(default_factory=dict)  # the failures of the generation in progress

    def add_failure(self, kind: str) -> None:
        _add(self.untold, re.sub(r"[^\w .:+-]", "?", kind[:LONGEST_KIND], flags=re.ASCII), 1)

    def add_generation(self, size: int, lost: int, failed: int) -> None:
        """`lost` evaluations cost infinity, and `failed` of those were failures."""
        if self.evaluations[1] >= max(_WINDOW, _GENERATIONS * size):
            self.evaluations, self.windows = [self.evaluations[1], 0], [self.windows[1], {}]
        self.evaluations[1] += size
        if lost:
            unknown = failed - sum(self.untold.values())
            for kind, count in (*self.untold.items(), (FAILED, unknown), (INFINITE, lost - failed)):
                _add(self.windows[1], kind, count)
            self.untold = {}

    def forget(self) -> None:
        self.evaluations, self.windows = [0, 0], [{}, {}]

    def recent(self, untold: int = 0) -> tuple[int, list[tuple[str, int]]]:
        """How many evaluations the windows span, and their losses, the commonest kind first.

        They may include the `untold` evaluations of the generation in progress.
        """
        kinds = sum(map(Counter, [*self.windows, self.untold if untold else {}]), Counter[str]())
        return sum(self.evaluations) + untold, sorted(
            kinds.items(), key=lambda item: (-item[1], item[0])
        )
