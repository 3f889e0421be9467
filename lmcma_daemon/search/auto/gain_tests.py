"""Whether a series of noisy differences shows a gain: by its typical one, and over the long run."""

import math
from dataclasses import dataclass, field

from lmcma_daemon.aliases import Json

from .numbers import HUGE, clip
from .recent_costs import KEPT

# A gain is shown at the first number of standard errors, and stays so down to the second, so that
# the answer does not flicker. A gain that is missed costs the user the whole run.
SHOWN, KEEPS = 2.25, 1.5
FEWEST = 8  # differences that give a verdict
FEW = 4  # the error of k differences is itself unsure, so SHOWN is raised by the share FEW / k
OUTLIER, SIZE_MEMORY = 4.0, 8  # a difference counts for at most so many times the last ones' size


@dataclass(slots=True)
class GainTest:
    """Whether a series of differences lies above 0.

    The k-th has the weight k. That suits a gain that grows from 0, and in the end shows any gain.
    """

    count: int = 0
    level: float = 0.0  # their average
    error: float = 0.0  # its standard error
    size: float = 0.0  # of the last ones that were not 0
    is_shown: bool = False

    def take(self, difference: float) -> None:
        most = min(OUTLIER * self.size or HUGE, HUGE)
        difference, self.count = clip(difference, -most, most), self.count + 1
        if difference:
            rate = 1 / min(self.count, SIZE_MEMORY) if self.size else 1.0
            self.size += rate * (abs(difference) - self.size)
        rate = 2 / (self.count + 1)
        step = rate * (difference - self.level)
        self.level, self.error = self.level + step, hypot((1 - rate) * self.error, step)
        if self.count >= FEWEST:
            errors = KEEPS if self.is_shown else SHOWN * (1 + FEW / self.count)
            self.is_shown = self.level > errors * self.error


@dataclass(slots=True)
class Average:
    """A weighted one."""

    weight: float = 0.0
    level: float = 0.0
    error: float = 0.0

    def take(self, value: float, weight: float) -> None:
        self.weight += weight
        rate = weight / self.weight
        step = rate * (value - self.level)
        self.level += step
        self.error = hypot((1 - rate) * self.error, step) if rate < 1 else 0.0


@dataclass(slots=True)
class LongRun:
    """The average difference with nothing clipped, since rare disasters may outweigh a steady gain.

    The k-th has the weight k. It has the last half of them or more, so an early penalty passes.
    """

    count: int = 0
    whole: Average = field(default_factory=Average)
    later: Average = field(default_factory=Average)  # takes its place when the count has doubled

    @classmethod
    def of(cls, stored: Json) -> "LongRun":
        return cls(stored["count"], Average(**stored["whole"]), Average(**stored["later"]))

    def take(self, difference: float) -> None:
        self.count = count = self.count + 1
        for average in self.whole, self.later:
            average.take(clip(difference, -HUGE, HUGE), count)
        if count >= KEPT and not count & (count - 1):
            self.whole, self.later = self.later, Average()


def hypot(a: float, b: float) -> float:
    """With the same bits on every host."""
    small, large = sorted((abs(a), abs(b)))
    return (
        large * math.sqrt(1 + (small / large) * (small / large)) if 0 < large < math.inf else large
    )
