"""What the evaluations say of the constraints: their noise, and whether the answer keeps them."""

import math

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.migrations.search.parameters import Parameters
from lmcma_daemon.migrations.search.state import State

from .projection import norm, norms, times

HUGE = 1e150  # a result past this counts as a failure, since its square would overflow
SURE = 3  # standard errors by which an estimate must be on one side
FEWEST = 16  # generations that give such an estimate
MEMORY = 10  # it averages the last tenth of them, as the answer does


class Constraints:
    """The constraints less their tolerance. `observe` takes in each generation."""

    table: Floats  # the generation's costs and then its constraints; a failure's row is NaN
    change: Floats  # of the answer's constraints, if it was evaluated before; else 0
    doubt: Floats  # the standard error of the answer's

    def __init__(self, p: Parameters, state: State) -> None:
        assert state.auto
        self._tolerance, self._state, self._auto = p.constraint_tolerance, state, state.auto
        self.noise = state.constraint_noise
        # At the answer: the last values, and under noise their average and mean distance from it.
        self.last, self._level, self._spread = state.constraint_levels

    def observe(self, costs: Floats, repeated: bool) -> None:
        """`repeated`: point 0 is that of the last generation again."""
        a, given = self._auto, self._state.constraints - self._tolerance
        self.table = table = np.column_stack([costs, np.maximum(given, -HUGE)])
        table[~(table < HUGE).all(axis=1)] = math.nan
        g, self.change, self.doubt = table[0, 1:], np.zeros(len(self.last)), self.noise
        had_last, a.has_last = a.has_last, not math.isnan(g[0])
        if not a.has_last:
            return
        if repeated and had_last:
            self.change = g - self.last
            self._note_noise(self.change)
        elif a.phase == "opening" and np.nan_to_num(table[1, 1:] - g).any():  # the answer again
            self._note_noise(table[1, 1:] - g)
        self.last[:] = g
        a.mean_feasible = None
        estimate = self._estimate(g) if a.noisy else g
        a.mean_violation = max(0.0, float(estimate.max()) + self._tolerance)

    def _note_noise(self, change: Floats) -> None:
        a = self._auto
        a.compared = min(a.compared + 1, 16)
        self.noise += (np.abs(change) - self.noise) / a.compared
        a.constraints_vary = bool(self.noise.any())

    def _estimate(self, g: Floats) -> Floats:
        """The constraints at an answer that is an average of means, and whether it keeps them."""
        a, t = self._auto, self._auto.turn + 1
        rate = max(1 / t, min(0.1, MEMORY / t))
        self._spread += max(rate, 0.05) * (np.abs(g - self._level) - self._spread)
        self._level += rate * (g - self._level)
        exact = self.noise == 0  # then only the answer's next move is in doubt
        errors = 1.25 * self._spread * math.sqrt(rate / 2)
        estimate, error = np.where(exact, [g, 2 * rate * self._spread], [self._level, errors])
        if t > FEWEST and (estimate + SURE * error <= 0).all():
            a.mean_feasible = True
        elif t > FEWEST and (estimate - SURE * error > 0).any():
            a.mean_feasible = False
        # A drift of the level must not widen the margin that it is drifting to.
        self.doubt = np.where(exact, error, np.minimum(error, 1.5 * self.noise * math.sqrt(rate)))
        return np.asarray(estimate)

    def _rises(self) -> Floats:
        """Each point's constraints over the answer's earlier ones, or else its present ones."""
        return np.asarray(self.table[:, 1:] - (self.last - self.change))

    def blend(self, costs: Floats) -> Floats:
        """Costs for a survey, in which the noise or roughness of each near constraint shows.

        Their weights differ, or the two halves of an equality would cancel.
        """
        rises = self._rises()
        merits = costs + times(rises, self._state.multipliers)
        size, sizes = norm(np.nan_to_num(merits - merits[0])), norms(np.nan_to_num(rises.T))
        near = np.where(sizes > 0, sizes / (sizes + np.maximum(-self.last, 0.0)), 0.0)
        shares = near * (0.5 + np.arange(len(near)) * 0.618 % 1) / max(1.0, norm(near))
        size = size or float(self.last.max() > 0)  # a level cost must show, unless they come first
        return merits + times(rises, np.where(sizes > 0, size / 2 * shares / sizes, 0.0))

    def limit(self, factor: float, up: slice, down: slice) -> float:
        """The factor for the radius of these mirrored points, given the one that the cost needs.

        It does not grow, since the cost's own step may lead far beyond the constraints. It shrinks
        where they bend too much, and for the cost's sake only once they are within reach.
        """
        ups, downs = (np.nan_to_num(self._rises()[side].T) for side in (up, down))
        slopes, bends = (norms(x) / math.sqrt(ups.shape[1]) for x in (ups - downs, ups + downs))
        allowed = slopes + 2 * np.abs(self.last) + 6 * self.noise
        flat = math.sqrt(np.min(allowed / bends, where=bends > 0, initial=1.0))
        return flat if ((self.last > slopes) & (slopes > 0)).any() else min(factor, flat)
