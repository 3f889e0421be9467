"""Algorithm version 3: gives each generation to one rule, and decides when another takes over."""

import math

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.core.auto_state import PHASES
from lmcma_daemon.core.endings import FLAT_GENERATIONS, SIGMA_RANGE
from lmcma_daemon.core.parameters import Parameters
from lmcma_daemon.core.rows import Rows
from lmcma_daemon.core.search import Search
from lmcma_daemon.core.space import Space
from lmcma_daemon.core.state import FAILED, State
from lmcma_daemon.core.walls import blocked_share

from .averaging import Averaging
from .cumulation import Cumulation
from .one_sided import OneSided
from .quasi_newton import QuasiNewton
from .rule import clip
from .sampler import Sampler
from .survey import ROUGH, SMOOTH, Survey

EARLY = 3  # evaluations for each variable before quasi-Newton steps; it doubles when they stall
CHECK_EVERY = 40  # generations, or a tenth of the phase so far
RADII = (1.0, 4.0, 0.25)  # of the wider searches in turn, over σ0 or the first step
WIDER = 2.0  # the probes of cumulation, over the step that the opening found
MOST_RESTARTS = 10_000
WALL = 0.15  # the share of blocked candidates that marks a wall
SHORTEST, LONGEST = 1e-250, 1e30  # σ, over σ0


class AutoSearch(Search):
    """The search of `method = "auto"`. Its decisions rest on the State and the costs alone."""

    def __init__(
        self,
        parameters: Parameters,
        space: Space,
        rows: Rows | None = None,
        state: State | None = None,
    ) -> None:
        super().__init__(parameters, space, rows, state)
        self._sampler = sampler = Sampler(parameters, space, self.rows, self.state, self.directions)
        self.auto = sampler.auto
        self._survey, self._newton = Survey(sampler), QuasiNewton(sampler)
        self._averaging = Averaging(sampler)
        rules = self._survey, OneSided(sampler), self._newton, Cumulation(sampler), self._averaging
        self._rules = dict(zip(PHASES, rules, strict=True))
        self._select()

    def _select(self) -> None:
        name = "opening" if self.auto.checking else self.auto.phase
        self._rule = self._rules[name]
        self._sampler.use(list(PHASES).index(name), self._rule.draws, self._rule.depth)

    # Ask

    @property
    def mean(self) -> Floats:
        """The answer, and the first point of the generation."""
        x = np.empty(self.parameters.dimension)
        self._form_answer(x)
        return x

    def _form_answer(self, x: Floats) -> None:
        s, space = self.state, self.space
        if self._at_x0:
            np.clip(space.start_low, space.lower, space.upper, out=x)
        else:
            x[:] = s.anchor if self.auto.noisy else s.mean
            self._sampler.box.fold(x)

    @property
    def _at_x0(self) -> bool:
        """Whether the mean is the given point, whose last bit a fold into the bounds could move."""
        first_opening = self.auto.phase == "opening" and self.auto.turn == self.state.generation
        return first_opening and not self.space.start_high.size

    def _form(self, first: int, out: Floats) -> Floats:
        self._sampler.threads, rule, box = self.threads, self._rule, self._sampler.box
        row = 0
        while row < len(out):
            index = first + row
            count = 2 if rule.mirrored and index > 0 and index % 2 == 0 else 1
            points = out[row : row + count]
            if index == 0 or (index == 1 and self._at_x0):
                self._form_answer(points[0])
            else:
                rule.form(index, points if count == 2 else points[0])
                for x in points if box.bounded else ():
                    box.fold(x)
            row += count
        return out

    # Tell

    @np.errstate(all="ignore")  # costs may be infinite
    def tell(self) -> None:
        s, a, size, costs = self.state, self.auto, self.population, self._now
        self._sampler.threads = self.threads
        if self._rule is not self._newton:
            self._sampler.draw()  # now, as for the points: a replay has formed none
        self._before[:] = np.sort(costs, kind="stable")
        best, s.median_cost, worst = self._before[[0, size // 2, -1]].tolist()
        s.flat_for = s.flat_for + 1 if best == worst else 0
        if self._rule not in (self._survey, self._newton):
            s.blocked = blocked_share(s.blocked, self._sorted)
        if best < s.best_cost:
            s.best_cost = best
            self.fill(int(costs.argmin()), s.best_x)
        if not a.noisy and costs[0] < math.inf:
            a.mean_cost = float(costs[0])
            a.lowest = min(a.lowest, a.mean_cost)
        if not a.first_step and a.start_cost == math.inf:
            a.start_cost = float(costs[0] if costs[0] < math.inf else costs[1])
        if best < math.inf:
            a.lost += 0.03 * (bool(costs[0] == math.inf) - a.lost)

        done = self._rule.tell(costs)
        self._sampler.next_generation()
        s.generation += 1
        s.evaluations += size
        s.failures += self.marks.count(FAILED)
        self._marks[:size] = self._all_pending
        if s.flat_for >= FLAT_GENERATIONS and s.best_cost == math.inf:
            s.ended = "infeasible"
        elif not s.sigma <= LONGEST * self.space.sigma0 or s.step > 1e60:
            s.ended = "sigma_diverged"
        s.sigma = clip(s.sigma, max(SHORTEST * self.space.sigma0, 1e-300), 1e300)
        if not s.ended:
            self._schedule(done)
        if not a.noisy:
            a.mean_error = 2 * a.noise  # a few repeats say little

    def _schedule(self, done: bool) -> None:
        """Decide which rule has the next generation."""
        a = self.auto
        if a.checking:
            if done:
                self._after_check()
            return
        a.turn += 1
        if a.noisy:
            a.settled = "stalled" if self._averaging.has_stalled else ""
            a.walled = self._is_walled
        if self._has_collapsed and a.phase in ("one_sided", "cumulation"):
            self._widen()
        elif not done and not (self._has_collapsed and a.phase == "quasi_newton"):
            due = a.turn >= a.check_at or self._newton_is_due
            if due and a.phase in ("one_sided", "cumulation"):
                a.checking = True
                self._survey.begin()
                self._select()
        elif a.phase == "opening":
            self._after_opening()
        elif a.phase == "quasi_newton":
            self._after_newton()
        elif a.phase == "cumulation":
            self._widen()
        else:
            self._begin("opening")

    @property
    def _has_collapsed(self) -> bool:
        """A cost that goes to 0 never stops falling, so the step is what ends its descent."""
        return self.state.sigma * SIGMA_RANGE < min(self.space.sigma0, self.auto.first_step)

    @property
    def _is_walled(self) -> bool:
        """Whether more candidates are blocked than fail by chance, as the answer does."""
        return self.state.blocked > WALL + 2 * self.auto.lost

    @property
    def _newton_is_due(self) -> bool:
        a, p = self.auto, self.parameters
        due = EARLY * p.dimension * (1 << min(a.newton_turns, 30))
        return a.phase == "one_sided" and a.turn * p.population >= due

    def _after_opening(self) -> None:
        a, s = self.auto, self.state
        if not a.first_step:
            a.first_step, a.first_signal = s.sigma, a.signal if a.signal < math.inf else 0.0
        self._sampler.fit_margins()
        if self._survey.finds_noise:
            self._begin("averaging")
        elif a.signal <= 1e-13 * abs(a.base) < math.inf:
            self._widen()
        elif a.roughness > ROUGH:
            s.sigma *= WIDER
            self._begin("cumulation")
        else:
            self._begin("one_sided")

    def _after_check(self) -> None:
        a = self.auto
        a.checking, a.check_at = False, a.turn + max(CHECK_EVERY, a.turn // 10)
        self._sampler.fit_margins()
        self._select()
        if self._survey.finds_noise:
            self._begin("opening")
        elif a.phase == "cumulation":
            if a.roughness < SMOOTH:
                self.state.sigma /= 4
                self._begin("one_sided")
        elif a.roughness > 2 * ROUGH and a.signal < math.inf:
            self._begin("opening")
        elif self._newton_is_due:
            self._begin("quasi_newton")

    def _after_newton(self) -> None:
        a = self.auto
        a.newton_turns += 1
        self._newton.end()
        gained = a.turn_cost - a.mean_cost > 1e-12 * abs(a.mean_cost)
        if (gained or a.noise) and not self._has_collapsed:
            self._begin("opening")
        else:
            self._widen()

    def _begin(self, phase: str) -> None:
        a, s = self.auto, self.state
        if a.noisy:  # the best single value was luck
            s.mean[:], s.best_cost, a.settled = s.anchor, math.inf, ""
        if a.phase == "one_sided" and phase == "opening":  # roughness or noise has shrunk σ
            s.sigma = max(s.sigma, a.turn_sigma)
        a.turn_sigma = s.sigma
        a.phase, a.noisy = phase, phase == "averaging"
        a.turn, a.turn_cost, a.check_at = 0, a.mean_cost, CHECK_EVERY
        self._rules[phase].begin()
        self._select()

    def _widen(self) -> None:
        """Note a local end, and search again from a random point about the best one."""
        a, s, space = self.auto, self.state, self.space
        if not a.lowest >= a.lowest_end - max(1e-9 * abs(a.lowest), 1e-18 * a.first_signal):
            a.settled, a.walled = "", self._is_walled
        else:
            a.settled = "converged" if s.flat_for < s.generation else "flat"
        a.lowest_end, a.lowest, a.newton_turns = min(a.lowest_end, a.lowest), math.inf, 0
        if s.restarts >= MOST_RESTARTS:
            s.ended = a.settled or "converged"
            return
        s.sigma = max(space.sigma0, a.first_step) * RADII[s.restarts % len(RADII)]
        s.restarts, s.restarted_at, s.blocked = s.restarts + 1, s.generation, 0.0
        self._sampler.forget()
        s.scales[:], s.mean[:] = space.scales, s.best_x
        self._sampler.box.unfold(s.mean)
        self._begin("cumulation")
        self._sampler.form(0, s.sigma, s.sigma_path)
        s.mean[:], s.sigma_path[:] = s.sigma_path, 0.0
        self._select()
