"""Algorithm version 3: `auto` as ask and tell. Its rules form the points, and learn from them."""

import math

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.migrations.search.endings import FLAT_GENERATIONS
from lmcma_daemon.migrations.search.feasibility import margins
from lmcma_daemon.migrations.search.parameters import Parameters
from lmcma_daemon.migrations.search.precision import copy_into
from lmcma_daemon.migrations.search.rows import Rows
from lmcma_daemon.migrations.search.search import Search
from lmcma_daemon.migrations.search.space import Space
from lmcma_daemon.migrations.search.state import State
from lmcma_daemon.migrations.search.walls import SMOOTHING, blocked_share

from .averaging import FEWEST
from .rule import clip, rms
from .sampler import Sampler
from .schedule import Schedule

SHORTEST, LONGEST = 1e-250, 1e30  # σ, over σ0


class AutoSearch(Search):
    """The search of `method = "auto"`. Its decisions rest on the State and the costs alone."""

    def __init__(self, parameters: Parameters, space: Space, rows: Rows, state: State) -> None:
        super().__init__(parameters, space, rows, state)
        self._sampler = Sampler(parameters, space, self.rows, self.state, self.directions)
        self.auto, self._schedule = self._sampler.auto, Schedule(self._sampler)

    # Ask

    def form_mean(self, out: Floats) -> Floats:
        """The answer, and the first point of the generation."""
        s = self.state
        if self._at_x0:
            self.space.clip(self.space.start_low, out)
        else:
            copy_into(out, s.anchor if self.auto.noisy else s.mean)
            self._sampler.box.fold(out)
        return out

    @property
    def _at_x0(self) -> bool:
        """Whether the mean is the given point, whose last bit a fold into the bounds could move."""
        first_opening = self.auto.phase == "opening" and self.auto.turn == self.state.generation
        return first_opening and not self.space.start_high.size

    @property
    def _repeats_best(self) -> bool:
        """Whether point 1 is the best point again. Only cumulation can spare it."""
        a = self.auto
        return (
            a.best_is_in_doubt
            and a.phase == "cumulation"
            and not a.checking
            and self.state.best_cost < math.inf
        )

    def _form(self, first: int, out: Floats) -> Floats:
        self._sampler.threads, rule, box = self.threads, self._schedule.rule, self._sampler.box
        row = 0
        while row < len(out):
            index = first + row
            count = 2 if rule.mirrored and index > 0 and index % 2 == 0 else 1
            points = out[row : row + count]
            if index > 1 or not self._form_known(index, points[0]):
                rule.form(index, points if count == 2 else points[0])
                for x in points if box.bounded else ():
                    box.fold(x)
            row += count
        return out

    def _form_known(self, index: int, out: Floats) -> bool:
        """Write point 0 or 1, if it is the answer or the best point. Else it is the rule's."""
        if index == 0 or self._at_x0:
            self.form_mean(out)
        elif self._repeats_best:
            np.copyto(out, self.state.best_x)
        else:
            return False
        return True

    # Tell

    @np.errstate(all="ignore")  # costs may be infinite
    def tell(self) -> None:
        s, a, costs = self.state, self.auto, self._now
        self._sampler.threads = self.threads
        if a.phase != "quasi_newton":
            self._sampler.draw()  # now, as for the points: a replay has formed none
        gap = self._compare_repeat(costs) if self._repeats_best else 0.0
        rule, lagrangian = self._schedule.rule, self._sampler.lagrangian
        if lagrangian:
            lagrangian.constraints.observe(costs, rule.repeats_answer)
        self._observe(costs)
        if lagrangian:
            costs = np.fmin(rule.merits(lagrangian, costs), math.inf)
        done = rule.tell(costs)
        self._sampler.next_generation()
        self._count_generation()
        if s.flat_for >= FLAT_GENERATIONS and s.best_cost == math.inf:
            s.ended = "infeasible"
        elif not s.sigma <= LONGEST * self.space.sigma0 or s.step > 1e60:
            s.ended = "sigma_diverged"
        s.sigma = clip(s.sigma, max(SHORTEST * self.space.sigma0, 1e-300), 1e300)
        if gap:
            self._schedule.take_for_noisy(gap)
        elif not s.ended:
            self._schedule.advance(done)
        if not a.noisy and a.repeats:
            # A few repeats may understate the noise, and the recent costs include the progress.
            last = s.recent[-FEWEST:]
            scatter = rms(np.diff(last)) if np.isfinite(last).all() else math.inf
            a.mean_error = min(100 * a.noise, scatter)

    def _compare_repeat(self, costs: Floats) -> float:
        """How far the best point's new cost is from its first, if that is beyond rounding."""
        first, again = self.state.best_cost, float(costs[1])
        # A middle cost takes its place, so that the rule learns nothing from it.
        # Under constraints it would not go with the point's, so the point counts as failed.
        middle = np.sort(costs[2:])[len(costs) // 2 - 1]
        costs[1] = math.inf if self.parameters.constraints else middle
        if again == math.inf:
            return 0.0
        self.auto.confirmed += 1
        gap = min(abs(again - first), 1e300)
        return gap if gap > 1e-6 * abs(first) else 0.0

    def _observe(self, costs: Floats) -> None:
        """Note what a generation shows of the run, whichever rule formed it."""
        s, a, size = self.state, self.auto, self.population
        self._before[:] = np.sort(costs, kind="stable")
        best, s.median_cost, worst = self._before[[0, size // 2, -1]].tolist()
        differ = self.parameters.constraints and (s.constraints != s.constraints[0]).any()
        s.flat_for = s.flat_for + 1 if best == worst and not (differ and best < math.inf) else 0
        if not a.checking and a.phase not in ("opening", "quasi_newton"):
            is_high = worst - best > a.first_signal  # near an optimum, rounding makes cliffs too
            faded = (1 - SMOOTHING) * s.blocked
            s.blocked = blocked_share(s.blocked, self._sorted) if is_high else faded
        if not a.varied:
            a.varied = len({s.best_cost, *costs.tolist()} - {math.inf}) > 1
        if self.parameters.constraints:
            a.varied = a.varied or bool(differ and worst < math.inf)
            self._keep_best()
        elif best < s.best_cost:
            self.fill(int(costs.argmin()), s.best_x)
            s.best_cost, a.confirmed = best, 0
        tied = a.phase != "quasi_newton" and costs[0] < math.inf and costs[0] in costs[2:]
        a.ties = 10 if tied else max(a.ties - 1, 0)
        if not a.noisy and costs[0] < math.inf:
            a.mean_cost = float(costs[0])
            a.lowest = min(a.lowest, a.mean_cost)
            s.recent[:-1], s.recent[-1] = s.recent[1:], a.mean_cost
        if not a.first_step and a.start_cost == math.inf:
            a.start_cost = float(costs[0] if costs[0] < math.inf else costs[1])

    def _keep_best(self) -> None:
        """Take the generation's best point, if it is better. It must be clear of any noise."""
        s = self.state
        index, cost, violation = self._best_with(margins(s))
        if index is not None:
            self.fill(index, s.best_x)
            s.best_cost, s.best_violation, self.auto.confirmed = cost, violation, 0
