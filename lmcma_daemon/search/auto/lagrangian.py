"""Wraps a sampling rule so that it obeys constraints, with no weight to tune.

The probes that give the cost's slope along each direction give each constraint's slope too. A small
QP on those gives the multipliers, and the rule ranks its probes by the Lagrangian, which has no
stiff direction as a penalty would. Its step is then projected onto the linearized constraints. As
in Byrd and Omojokun's method, these ask no more than a step of limited length can give.

A constraint's level is counted in steps: its value over its slope and over the step's length.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from lmcma_daemon.aliases import Arrays, Floats, Json, Shapes
from lmcma_daemon.search.kernels import kernels
from lmcma_daemon.search.parameters import Parameters
from lmcma_daemon.search.walls import CLIFF

from .constraints import Constraints
from .numbers import TINY, clip
from .projection import HARD, norm, norms, project, restore, times
from .restarts import PROGRESS
from .rule import Need, Results, Rule, SamplingRule
from .sampler import Step

BACK = 0.8  # the longest step back to the constraints, over the rule's own, which leaves it room
PLANNED = 3  # such steps: a longer way back is damped, since the slopes will not hold that far
DAMPED = 1e-3  # a damping over this shows constraints that conflict
NEAR = 4.0  # steps, within which a constraint counts
ACTIVE = 0.01  # the push, in steps, from which it takes up a direction
CROWDED = 0.5  # active constraints for each direction, from which they give way
SLOWER = 4  # times their softness, by which the multipliers then average longer
INSIDE = 1e-6  # steps by which an exact constraint is kept, so that rounding leaves it met
ERROR_RATE, LARGEST_ERROR = 0.3, 0.2  # the slopes' error, in steps, is averaged over a few, clipped
CURVED = 0.02  # the error that halves a step along distant constraints
FLATTEST = 1e-6  # the Lagrangian's slope, over the cost's: it vanishes at the optimum
WILD = 1e3  # a corrected step over this many of the rule's shows multipliers that have run away
SHORTEST_STRIDE, LEAST_PROMISE = 0.01, 1e-9  # over σ, and in steps: both are divided by
SHORTEST_SEEN = 0.7  # share of a blocked step that σ's path sees, or σ would collapse at once
PATIENCE = 40  # generations without progress on the way back, beside one for each λ variables
# Under noise:
MARGIN = 5.0  # standard errors by which the answer is to keep a constraint
HALF_LIFE = 40  # generations in which a constraint's gain halves at first, to average the noise
STRIDE = 0.2  # the shortest step back, over σ, since the rule's own steps are cut down
BAND = 3  # times its noise, within which a level may be chance
SHIFT_RATE = 0.25  # of the gain, so that a level's shift settles after the level


@dataclass(slots=True)
class LagrangianState:
    rate: float = 0.0  # the length of the rule's last step, over the slope of the Lagrangian
    stride: float = 1.0  # and over σ
    stepped: float = 0.0  # the length of the step that led to the mean, or 0 if none did
    far: float = 0.0  # the steps that the way back to the constraints takes, or 0 if one will do
    promised: float = 1.0  # what the last of them should have gained, in steps
    stuck: int = 0  # generations on that way since the violation last fell
    stuck_at: float = math.inf  # and what it fell to


class Lagrangian:
    """It lasts from one rule to the next, as the multipliers do."""

    @staticmethod
    def shapes(p: Parameters) -> Shapes:
        return {"lagrangian": ((4, p.sides), "<f8")}

    def __init__(self, constraints: Constraints, arrays: Arrays, stored: Json) -> None:
        self._known, self._multipliers = constraints, constraints.multipliers
        self.own, p = LagrangianState(**stored), constraints.p
        self._patience = PATIENCE + p.dimension // p.population
        # The multipliers' average; the values that the last step should have given; and the mean
        # and the scatter of its error, in steps. For a noisy constraint the mean is a shift.
        self._settled, self._expected, self._bias, self._error = arrays["lagrangian"]

    @property
    def is_stuck(self) -> bool:
        """Whether the way back to the constraints has stalled."""
        return self.own.stuck > self._patience

    def hand_over(self, old: Rule[Any], new: Rule[Any]) -> None:
        if new.start.need == Need.WIDER:
            self._multipliers[:] = 0
        elif not new.samples:
            self._multipliers[:] = self._settled
        if new.start.need == Need.WIDER or old.estimate or new.estimate or not old.samples:
            self._forget()

    def _forget(self) -> None:
        """Start afresh, from the present multipliers."""
        self.own = LagrangianState(stride=self.own.stride, promised=self.own.promised)
        self._settled[:], self._bias[:], self._error[:] = self._multipliers, 0, 0

    def tell(self, rule: SamplingRule[Any], costs: Floats) -> Need | None:
        """Give the rule Lagrangians for costs. The mean's has the last step's multipliers."""
        own, known, table = self.own, self._known, self._known.table
        self._rule, self._noisy = rule, bool(rule.estimate)
        at_mean = table[rule.mean_index, 1:]
        self._has_mean = not math.isnan(at_mean[0])
        self._g = g = at_mean if self._has_mean else self._expected.copy()
        rows = np.ascontiguousarray(np.nan_to_num(rule.slopes(_without_cliffs(table))).T)
        self._d, self._D, self._sizes = rows[0], rows[1:], norms(rows[1:])
        self._length = max(own.stride, STRIDE * self._noisy) * rule.at.sigma
        self._gain = HALF_LIFE / (HALF_LIFE + rule.age) if self._noisy else 1.0
        self._loud = (known.noise > 0) & self._noisy
        steps_back, overrun = own.far, self._review_step()

        steepest = self._length / (norm(self._d) or 1.0)
        rate = min(own.rate or steepest, steepest / FLATTEST)
        self._linearize(rate)
        self._plan_way_back()
        old = (self._settled if self._noisy else self._multipliers).copy()
        step = -rate / self._length * (self._d + times(self._D.T, self._settled))
        # Noise in a level must not switch its multiplier off.
        leeway = BAND * self._gain * self._loud * known.noise / self._sizes / self._length
        levels = np.minimum(self._levels + leeway[self._near], 0.0)
        self._multipliers[:] = self._project(step, rate, levels)[1]

        merits = costs + times(table[:, 1:] - g, self._multipliers) + kernels.dot(g, old)
        if self._noisy:  # point 0 estimates the answer's own cost, with the noise of a Lagrangian
            merits[0] = table[0, 0] + kernels.dot(known.change, old)
            if rule.terrain.shares_noise:  # and then the mean is compared with it
                merits[1:] -= kernels.dot(known.last - known.change, old)
        elif rule.looks_ahead:
            merits[1] = costs[1] + kernels.dot(table[1, 1:], old)
        results = Results(
            np.fmin(merits, math.inf),
            self._move,
            mean_cost=float(table[0, 0] + kernels.dot(g, self._multipliers)),
            is_held=bool(self._multipliers.any()),
            is_returning=bool(own.far),
            is_excused=bool(own.far) and rule.age < self._patience,
            steps_back=steps_back,
            overrun=overrun,
        )
        need = rule.tell(results)
        return Need.WIDER if self.is_stuck and not self._noisy and need != Need.SMOOTH else need

    def _review_step(self) -> float:
        """Compare the constraints with what the slopes had promised. Return the overrun."""
        own, reach, overrun = self.own, self._sizes * self.own.stepped, 0.0
        if self._has_mean and own.stepped:
            over = np.where(reach > 0, (self._g - np.maximum(self._expected, 0.0)) / reach, 0.0)
            overrun = norm(np.maximum(over, 0.0)) / own.promised
            error = np.where(reach > 0, (self._g - self._expected) / reach, 0.0)
            error = np.clip(error, -LARGEST_ERROR, LARGEST_ERROR)
            self._error += ERROR_RATE * (np.abs(error - self._bias) - self._error) * ~self._loud
            self._bias += ERROR_RATE * (error - self._bias) * ~self._loud
        own.stepped = 0.0
        return overrun

    def _linearize(self, rate: float) -> None:
        """Set the normals and levels of the constraints that are near, with their margins.

        Where they crowd the directions, a projection would leave no step. They are then soft, and
        the multipliers remember what they have let pass, as in an augmented Lagrangian.
        """
        reach, draws, noise = self._sizes * self._length, len(self._d), self._known.noise
        active = np.count_nonzero(self._multipliers * rate * self._sizes > ACTIVE * self._length)
        self._soft = 0.0 if draws > self._rule.n + 1 else max(0.0, int(active) / draws - CROWDED)
        g = self._g + MARGIN * self._known.doubt
        levels = g / reach + self._bias + 2 * self._error + INSIDE
        if self._loud.any():  # noisy slopes promise too much, so a shift makes up for what is left
            shift = self._bias * bool(self._rule.age)
            shift += self._gain * SHIFT_RATE * np.clip(g, -BAND * noise, BAND * noise)
            self._bias[self._loud] = np.clip(shift, -noise, BAND * noise)[self._loud]
            levels = np.where(self._loud, self._gain * (g + self._bias) / reach, levels)
        self._near = near = (reach > 0) & ((levels > -NEAR) | (self._settled > 0))
        self._settled[~near] = 0
        self._normals = self._D[near] / self._sizes[near, None]
        self._levels = levels[near] + math.sqrt(self._soft / draws)

    def _plan_way_back(self) -> None:
        """Lower the levels to what one step can mend, and note how far the constraints are."""
        own, levels, violation = self.own, self._levels, self._known.own.violation
        step, pushes, damping = restore(self._normals, levels, self._soft, PLANNED * BACK)
        share = BACK / max(BACK, norm(step))
        gains = -share * times(self._normals, step)
        self._levels = np.minimum(levels, gains + share * self._soft * pushes)
        own.far, own.promised, own.stuck = 0.0, 1.0, own.stuck + 1
        if share < 1 or damping > DAMPED:
            own.far = (1 + damping) / max(share, TINY)
            own.promised = clip(norm(np.maximum(gains, 0.0) * (levels > 0)), LEAST_PROMISE, 1.0)
        is_out = own.far or (levels - self._levels > 1).any()  # or the constraints conflict
        if not is_out or violation < PROGRESS * own.stuck_at:
            own.stuck, own.stuck_at = 0, violation if is_out else math.inf

    def _project(self, step: Floats, rate: float, levels: Floats) -> tuple[Floats, Floats]:
        """Project a step down the Lagrangian of the settled multipliers, and give the new ones."""
        unit = self._sizes[self._near] * (rate / self._length)
        held, multipliers = self._settled[self._near] * unit, np.zeros(len(self._sizes))
        new, pushes = project(step, self._normals, levels, self._soft + HARD, held)
        multipliers[self._near] = np.nan_to_num((held + pushes) / unit, posinf=0.0)
        return new, multipliers

    def _move(self, weights: Floats, length: float, trust: float) -> Step:
        """`Sampler.move`, by a corrected step.

        On an exact objective the rule's weights change with it: cumulation then sees a way back as
        long, and a blocked step as short.
        """
        sampler = self._rule.sampler
        if not length:
            return sampler.move(weights, length, trust)
        given = sampler.size_of(weights)
        unit, weights = (given or 1.0) / length, weights.copy() if self._noisy else weights
        step, kept = self._correct(weights / unit * bool(given))
        weights[:] = unit * step
        size = sampler.move(weights, sampler.size_of(weights) / unit, trust).size
        return Step(size and (given if self._noisy else max(size, SHORTEST_SEEN * given)), kept)

    def _correct(self, step: Floats) -> tuple[Floats, float]:
        """The step to take in place of the rule's, and its share of that one's length."""
        own, length = self.own, norm(step) or self._length
        slope = norm(self._d + times(self._D.T, self._multipliers))
        rate = length / (max(slope, FLATTEST * norm(self._d)) or 1.0)
        free = (step + rate * times(self._D.T, self._multipliers - self._settled)) / self._length
        if own.far:  # the way back comes first, unless the constraints are so flat that both fit
            errors = (self._error + np.abs(self._bias)) * (self._known.noise == 0)
            free /= 1 + norm(errors[self._near]) / CURVED
        new, pushed = self._project(free, rate, self._levels)
        new *= self._length
        if not norm(new) < WILD * max(length, self._length):
            self._multipliers[:] = 0
            self._forget()
            return step, 1.0
        wanted = pushed if self._soft and not own.far else self._multipliers
        self._settled += (wanted - self._settled) * min(self._gain, 1 / (1 + SLOWER * self._soft))
        self._expected[:] = self._g + times(self._D, new)
        own.rate, own.stride = rate, max(length / self._rule.at.sigma, SHORTEST_STRIDE)
        own.stepped = max(norm(new), length) * self._has_mean
        return new, norm(new) / length


def _without_cliffs(table: Floats) -> Floats:
    """The table, with the rows of penalized points as failures: they have no slope."""
    costs = np.sort(table[:, 0])
    best, quartile = costs[0], costs[len(costs) // 4]
    penalized = (table[:, 0] > quartile + CLIFF * (quartile - best)) & (quartile > best)
    return np.where(penalized[:, None], math.nan, table)
