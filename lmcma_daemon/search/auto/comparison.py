"""Compares an averaged answer with x0, which is evaluated in the same generations.

The two then have the same seed, so noise that a generation shares cancels in their difference.
Until the differences show a gain, the answer is x0.
"""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from lmcma_daemon.aliases import Arrays, Floats, Json, Shapes
from lmcma_daemon.search.answer import SURE, Answer
from lmcma_daemon.search.parameters import LEAST_AUTO_POPULATION, Parameters

from .gain_tests import FEWEST, KEEPS, GainTest, LongRun, hypot
from .numbers import HUGE, clip, median, push, rms
from .recent_costs import KEPT, average_of
from .rule import Rule

LASTS = 0.5  # standard errors by which the gain must also hold over the long run, unclipped
PLAIN = 1.5  # times the distance between x0's values: a gain that shows without common seeds
SPARSE = 8  # generations for each evaluation of x0, once the gain is plain


@dataclass(slots=True)
class ComparisonState:
    cost: float = math.inf  # x0's
    error: float = 0.0
    is_of_x0: bool = False  # or else the cost is that of the point at which a fork began
    constrained: int = 0  # the evaluations of x0 whose constraints are averaged
    violation: float = 0.0  # of that average
    is_feasible: bool = True
    was_far: bool = False  # before this turn, single values have shown a gain beyond any noise
    is_plain: bool = False  # the gain shows without common seeds
    gain: float = -math.inf  # over the recent generations
    gain_error: float = math.inf


class Comparison:
    """It lasts for the whole run, and steers nothing but where x0 is evaluated."""

    @staticmethod
    def shapes(p: Parameters) -> Shapes:
        return {"comparison": ((2 * KEPT + p.constraints,), "<f8")}

    def __init__(self, p: Parameters, arrays: Arrays, stored: Json | None, was: Answer) -> None:
        """Without a `stored` state it takes over what the answer `was`, as in a fork."""
        self.p = p
        self._costs, self._gains, self._limits = np.split(arrays["comparison"], [KEPT, 2 * KEPT])
        if stored:
            self.own, self.test = ComparisonState(**stored["own"]), GainTest(**stored["test"])
            self.long_run = LongRun.of(stored["long_run"])
        else:
            self.own = ComparisonState(was.start_cost, was.start_error, was.is_x0)
            self.own.violation = was.start_violation
            self.own.gain, self.own.gain_error = was.gain, was.gain_error
            self.test = GainTest(is_shown=was.gain > -math.inf and not was.is_x0)
            self.long_run = LongRun()

    def scalars(self) -> Json:
        return {name: asdict(getattr(self, name)) for name in ("own", "test", "long_run")}

    def begin(self) -> None:
        """A rule with an estimate takes over, so x0's window begins with that of the answer."""
        self._costs[:] = self._gains[:] = math.inf
        self.test, self.own.is_plain = GainTest(is_shown=self.test.is_shown), False

    def place(self, rule: Rule[Any]) -> tuple[int, int]:
        """The size of the rule's next generation, and the index of x0 in it, or 0.

        x0 takes the place of the last probe, and of its mirror if it has one. Where only two
        pairs are left, it takes that of the mean, in every other generation.
        """
        own, size, age = self.own, rule.size, rule.age
        if own.is_of_x0 and not self._is_rival:
            is_due = not age & (age - 1)  # ever more rarely, as its failures may take long
        else:
            is_due = not (own.is_plain and age % SPARSE)
        if not rule.mirrored:
            return size, (size - 1) * is_due
        if size <= LEAST_AUTO_POPULATION:
            return size, int(is_due and not age % 2)
        index = (size - 1) // 2 * 2
        return (index + 1, index) if is_due else (size, 0)

    @property
    def has_start(self) -> bool:
        return self.own.is_of_x0 or self.own.cost < math.inf

    def take_start(self, cost: float, noise: float, is_of_x0: bool) -> None:
        """Take a single cost of the point at which the search began, as the mean's is taken."""
        own = self.own
        own.cost, own.error = cost if cost < math.inf else own.cost, noise
        own.is_of_x0 = is_of_x0

    def average_constraints(self, constraints: Floats) -> Floats | None:
        """Take those of x0. Return their average, if there is one."""
        if constraints.size and np.isfinite(constraints).all():
            self.own.constrained = count = self.own.constrained + 1
            self._limits += constraints / count - self._limits / count
        return self._limits if self.own.constrained else None

    def note_single(self, cost: float, noise: float) -> None:
        """Take the mean's cost under a rule that has no estimate."""
        own = self.own
        if cost < math.inf:
            own.was_far = own.cost - cost > SURE * (noise + own.error)
        if own.was_far:  # what an earlier turn has found is out of date
            own.gain, own.gain_error, self.long_run = -math.inf, math.inf, LongRun()

    def take_pair(self, x0: float, answer: float, age: int, noise: float) -> None:
        """Take the costs that x0 and the estimate had in one generation."""
        own = self.own
        if not own.is_of_x0:
            own.cost, own.error, own.is_of_x0 = math.inf, 0.0, True
        push(self._costs, x0)
        cost, error = average_of(self._costs, age, noise)
        if cost < math.inf and error == math.inf:  # the noise is the mean's, and x0 may have more
            known = self._costs[np.isfinite(self._costs)]
            spread = rms(known - cost) / math.sqrt(max(len(known) - 1, 1))
            error = max(spread, noise / math.sqrt(len(known)))
        if cost < math.inf:
            own.cost, own.error = cost, error
        is_pair = max(x0, answer) < math.inf
        push(self._gains, clip(x0 - answer, -HUGE, HUGE) if is_pair else math.inf)
        if is_pair:
            self.test.take(self._gains.item(-1))
            self.long_run.take(x0 - answer)

    def take_lone(self, answer: float) -> None:
        """Take the estimate's cost in a generation without x0, whose average stands in.

        The noise does not cancel in that, and would drown a gain that is not plain.
        """
        if self.own.is_plain and answer < math.inf:
            self.long_run.take(self.own.cost - answer)

    def note_estimate(self, cost: float, error: float, age: int) -> None:
        """Take the estimate's average after any of its generations."""
        own = self.own
        if own.is_plain:  # the few pairs would reach too far back
            self._gains[:] = math.inf
        own.gain, own.gain_error = average_of(self._gains, age, 0.0)
        if own.gain_error == math.inf:
            is_known = own.is_of_x0 and max(own.cost, cost) < math.inf
            own.gain = clip(own.cost - cost, -HUGE, HUGE) if is_known else -math.inf
            own.gain_error = hypot(own.error, error)
        own.is_plain = self.test.is_shown and self.test.count >= FEWEST
        if own.is_plain:
            gaps = np.abs(np.diff(self._costs[np.isfinite(self._costs)] / 2))
            spread = 2 * (median(gaps) or rms(gaps)) if len(gaps) else math.inf
            own.is_plain = own.cost - cost > PLAIN * spread

    @property
    def _is_rival(self) -> bool:
        """Whether x0 can be the answer."""
        return self.own.is_of_x0 and self.own.cost < math.inf and self.own.is_feasible

    def judge(self, answer: Answer) -> Answer:
        """With x0's figures, and as x0 if the answer is a mean that has not beaten it."""
        own, test = self.own, self.test
        is_shown = test.is_shown or (own.was_far and test.count < FEWEST)
        has_lost = answer.mean_cost == math.inf or own.gain < -KEEPS * own.gain_error
        error, long_run = own.gain_error, self.long_run.whole
        if self.long_run.count >= FEWEST:  # the recent generations may have had no disaster
            has_lost |= long_run.level <= LASTS * long_run.error
            error = max(error if error < math.inf else 0.0, long_run.error)
        is_beaten = is_shown and not has_lost and answer.mean_feasible is not False
        return answer._replace(
            start_cost=own.cost,
            start_error=own.error,
            start_violation=own.violation,
            gain=own.gain if answer.is_mean else -math.inf,
            gain_error=error if answer.is_mean else math.inf,
            gain_grows=answer.is_mean and own.gain > long_run.level,
            is_x0=answer.is_mean and self._is_rival and not is_beaten,
        )
