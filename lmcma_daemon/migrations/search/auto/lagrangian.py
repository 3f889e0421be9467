"""How the sampling rules obey constraints, with no weight to tune.

The probes that give the cost's slope along each direction give each constraint's slope too. A small
QP on those gives the multipliers, and the rule ranks its probes by the Lagrangian, which has no
stiff direction as a penalty would. Its step is then projected onto the linearized constraints. As
in Byrd and Omojokun's method, these ask no more than a step of limited length can give.

A constraint's level is counted in steps: its value over its slope and over the step's length.
"""

import math
from collections.abc import Callable

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.migrations.search.parameters import Parameters
from lmcma_daemon.migrations.search.state import State
from lmcma_daemon.migrations.search.walls import CLIFF
from lmcma_daemon.search.kernels import kernels

from .constraints import Constraints
from .projection import HARD, norm, norms, project, restore, times

BACK = 0.8  # the longest step back to the constraints, over the rule's own
NEAR = 4.0  # steps, within which a constraint counts
CROWDED = 0.5  # active constraints for each direction, from which they give way
MARGIN = 5.0  # standard errors by which the answer is to keep a noisy constraint
HALF_LIFE = 40  # generations in which a noisy constraint's gain halves at first
STRIDE = 0.2  # the shortest step back under noise, over σ
CURVED = 0.02  # the error of the slopes, in steps, that halves a step along distant constraints


class Lagrangian:
    """`merits` comes before a rule's tell, and `correct` within it. All that lasts is in State."""

    miss = 0.0  # by how much the last step overran the constraints, over what it should have gained
    was_far = 0.0  # `far`, as of that step
    kept = 1.0  # the share of the rule's step that `correct` has left

    def __init__(self, p: Parameters, state: State) -> None:
        assert state.auto
        self.constraints = Constraints(p, state)
        self._n, self._state, self._auto = p.dimension, state, state.auto
        self._multipliers = state.multipliers
        self.patience = 40 + p.dimension // p.population  # generations, with a way back that stalls
        # The multipliers' average; the values that the last step should have given; and the mean
        # and the scatter of its error, in steps. For a noisy constraint the mean is a shift.
        self.settled, self._expected, self._bias, self._error = state.constraint_steps

    def forget(self) -> None:
        """Start afresh, from the present multipliers."""
        a, self.settled[:] = self._auto, self._multipliers
        self._bias[:] = self._error[:] = a.rate = a.stepped = a.far = a.stuck = 0
        a.stuck_at = math.inf

    def merits(self, costs: Floats, slopes: Callable[[Floats], Floats]) -> Floats:
        """The generation's Lagrangians. The mean's has the last step's multipliers."""
        a, table = self._auto, self.constraints.table
        at_mean = table[int(a.noisy), 1:]
        self._known = not math.isnan(at_mean[0])
        self._g = g = at_mean if self._known else self._expected.copy()
        rows = np.ascontiguousarray(np.nan_to_num(slopes(_without_cliffs(table))).T)
        self._d, self._D, self._sizes = rows[0], rows[1:], norms(rows[1:])
        self._length = max(a.stride, STRIDE * a.noisy) * self._state.sigma
        self._gain = HALF_LIFE / (HALF_LIFE + a.turn) if a.noisy else 1.0
        self._loud = (self.constraints.noise > 0) & a.noisy
        self._review_step()

        steepest = self._length / (norm(self._d) or 1.0)
        rate = min(a.rate or steepest, 1e6 * steepest)
        self._linearize(rate)
        self._plan_way_back()
        old = (self.settled if a.noisy else self._multipliers).copy()
        step = -rate / self._length * (self._d + times(self._D.T, self.settled))
        # Noise in a level must not switch its multiplier off.
        leeway = 3 * self._gain * self._loud * self.constraints.noise / self._sizes / self._length
        levels = np.minimum(self._levels + leeway[self._near], 0.0)
        self._multipliers[:] = self._project(step, rate, levels)[1]

        merits = costs + times(table[:, 1:] - g, self._multipliers) + kernels.dot(g, old)
        if a.noisy:  # point 0 estimates the answer's own cost, with the noise of a Lagrangian
            merits[0] = table[0, 0] + kernels.dot(self.constraints.change, old)
            if a.shares_noise:  # and then the mean is compared with it
                merits[1:] -= kernels.dot(self.constraints.last - self.constraints.change, old)
        elif a.phase == "one_sided":
            merits[1] = costs[1] + kernels.dot(table[1, 1:], old)
        return merits

    @property
    def at_mean(self) -> float:
        """The mean's Lagrangian, with the multipliers of the step that leaves it."""
        return float(self.constraints.table[0, 0] + kernels.dot(self._g, self._multipliers))

    def _review_step(self) -> None:
        """Compare the constraints with what the slopes had promised."""
        a, reach = self._auto, self._sizes * self._auto.stepped
        self.miss, self.was_far, self.kept = 0.0, a.far, 1.0
        if self._known and a.stepped:
            over = np.where(reach > 0, (self._g - np.maximum(self._expected, 0.0)) / reach, 0.0)
            self.miss = norm(np.maximum(over, 0.0)) / a.promised
            error = np.clip(np.where(reach > 0, (self._g - self._expected) / reach, 0.0), -0.2, 0.2)
            self._error += 0.3 * (np.abs(error - self._bias) - self._error) * ~self._loud
            self._bias += 0.3 * (error - self._bias) * ~self._loud
        a.stepped = 0.0

    def _linearize(self, rate: float) -> None:
        """Set the normals and levels of the constraints that are near, with their margins.

        Where they crowd the directions, a projection would leave no step. They are then soft, and
        the multipliers remember what they have let pass, as in an augmented Lagrangian.
        """
        reach, draws, noise = self._sizes * self._length, len(self._d), self.constraints.noise
        active = np.count_nonzero(self._multipliers * rate * self._sizes > 0.01 * self._length)
        self._soft = 0.0 if draws > self._n + 1 else max(0.0, int(active) / draws - CROWDED)
        g = self._g + MARGIN * self.constraints.doubt
        levels = g / reach + self._bias + 2 * self._error + 1e-6
        if self._loud.any():  # noisy slopes promise too much, so a shift makes up for what is left
            shift = self._bias * bool(self._auto.turn)
            shift += self._gain / 4 * np.clip(g, -3 * noise, 3 * noise)
            self._bias[self._loud] = np.clip(shift, -noise, 3 * noise)[self._loud]
            levels = np.where(self._loud, self._gain * (g + self._bias) / reach, levels)
        self._near = near = (reach > 0) & ((levels > -NEAR) | (self.settled > 0))
        self.settled[~near] = 0
        self._normals = self._D[near] / self._sizes[near, None]
        self._levels = levels[near] + math.sqrt(self._soft / draws)

    def _plan_way_back(self) -> None:
        """Lower the levels to what one step can mend, and note how far the constraints are."""
        a, levels = self._auto, self._levels
        step, pushes, damping = restore(self._normals, levels, self._soft, 3 * BACK)
        share = BACK / max(BACK, norm(step))
        gains = -share * times(self._normals, step)
        self._levels = np.minimum(levels, gains + share * self._soft * pushes)
        a.far, a.promised, a.stuck = 0.0, 1.0, a.stuck + 1
        if share < 1 or damping > 1e-3:
            a.far = (1 + damping) / max(share, 1e-300)
            a.promised = max(1e-9, min(1.0, norm(np.maximum(gains, 0.0) * (levels > 0))))
            # Costs may rise on the way back, which is no sign that a rule has stalled.
            a.before = math.inf if a.noisy else a.before
            if a.turn < self.patience:
                self._state.lowest_median = math.inf
        is_out = a.far or (levels - self._levels > 1).any()  # or the constraints conflict
        if not is_out or a.mean_violation < 0.99 * a.stuck_at:
            a.stuck, a.stuck_at = 0, a.mean_violation if is_out else math.inf

    def _project(self, step: Floats, rate: float, levels: Floats) -> tuple[Floats, Floats]:
        """Project a step down the Lagrangian of the settled multipliers, and give the new ones."""
        unit = self._sizes[self._near] * (rate / self._length)
        held, multipliers = self.settled[self._near] * unit, np.zeros(len(self._sizes))
        new, pushes = project(step, self._normals, levels, self._soft + HARD, held)
        multipliers[self._near] = np.nan_to_num((held + pushes) / unit, posinf=0.0)
        return new, multipliers

    def correct(self, step: Floats) -> Floats:
        """The step to take in place of the rule's. Both are weights of the directions."""
        a, length = self._auto, norm(step) or self._length
        slope = norm(self._d + times(self._D.T, self._multipliers))
        rate = length / (max(slope, 1e-6 * norm(self._d)) or 1.0)
        free = (step + rate * times(self._D.T, self._multipliers - self.settled)) / self._length
        if a.far:  # the way back comes first, unless the constraints are so flat that both fit
            errors = (self._error + np.abs(self._bias)) * (self.constraints.noise == 0)
            free /= 1 + norm(errors[self._near]) / CURVED
        new, pushed = self._project(free, rate, self._levels)
        new *= self._length
        if not norm(new) < 1e3 * max(length, self._length):
            self._multipliers[:] = 0
            self.forget()
            return step
        wanted = pushed if self._soft and not a.far else self._multipliers
        self.settled += (wanted - self.settled) * min(self._gain, 1 / (1 + 4 * self._soft))
        self._expected[:] = self._g + times(self._D, new)
        a.rate, a.stride = rate, max(length / self._state.sigma, 0.01)
        a.stepped = max(norm(new), length) * self._known
        self.kept = norm(new) / length
        return new


def _without_cliffs(table: Floats) -> Floats:
    """The table, with the rows of penalized points as failures: they have no slope."""
    costs = np.sort(table[:, 0])
    best, quartile = costs[0], costs[len(costs) // 4]
    penalized = (table[:, 0] > quartile + CLIFF * (quartile - best)) & (quartile > best)
    return np.where(penalized[:, None], math.nan, table)
