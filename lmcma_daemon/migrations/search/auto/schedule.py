"""Which rule of `auto` has the next generation.

An opening sends a noisy objective to averaging, a rough one to cumulation, and a smooth one to
one-sided sampling and then quasi-Newton steps. A rule that has done what it can hands back to an
opening, and so does a check that finds another kind. A local end starts a wider search.
"""

import math

from lmcma_daemon.migrations.search.auto_state import PHASES, ROUGH, SMOOTH
from lmcma_daemon.migrations.search.endings import SIGMA_RANGE
from lmcma_daemon.migrations.search.feasibility import standing
from lmcma_daemon.migrations.search.precision import Floor, copy_into

from .averaging import Averaging
from .cumulation import Cumulation
from .one_sided import OneSided
from .quasi_newton import QuasiNewton
from .sampler import Sampler
from .sequential import Sequential
from .survey import Survey

EARLY = 5  # evaluations for each variable before quasi-Newton steps; it doubles when they stall
CHECK_EVERY = 40  # generations, or a tenth of the phase so far
RADII = (1.0, 4.0, 0.25)  # of the wider searches in turn, over σ0 or the first step
WIDER = 2.0  # the probes of cumulation, over the step that the opening found
SETTLE = 10  # generations that first bring the mean to the constraints; they double likewise
MOST_RESTARTS = 10_000
PRECISION = 1e-8  # of a cost that margins at the constraints hold up


class Schedule:
    """Holds the rules, and hands over between them. `rule` has the generation in progress."""

    def __init__(self, sampler: Sampler) -> None:
        self._sampler, self.state, self.auto = sampler, sampler.state, sampler.auto
        self._survey, self._lagrangian = Survey(sampler), sampler.lagrangian
        self._newton = (
            Sequential(sampler, sampler.lagrangian) if sampler.lagrangian else QuasiNewton(sampler)
        )
        self._averaging = Averaging(sampler)
        rules = self._survey, OneSided(sampler), self._newton, Cumulation(sampler), self._averaging
        self._rules = dict(zip(PHASES, rules, strict=True))
        self._select()

    def _select(self) -> None:
        name = "opening" if self.auto.checking else self.auto.phase
        self.rule = self._rules[name]
        self._sampler.use(list(PHASES).index(name), self.rule.draws, self.rule.depth)

    def advance(self, done: bool) -> None:
        """Choose the rule of the next generation. `done` is what the last one's tell returned."""
        a = self.auto
        if a.checking:
            if done:
                self._after_check()
            return
        a.turn += 1
        if a.noisy:
            a.settled = "stalled" if self._averaging.has_stalled else ""
            a.walled = self._is_walled
        if a.phase == "opening":
            if done:
                self._after_opening()
        elif done and a.phase == "cumulation" and self._is_short_of_constraints:
            a.newton_turns, self.state.sigma = 1, self.state.sigma / 4
            self._begin("one_sided")
        elif not a.noisy and (self._has_collapsed or (done and a.phase == "cumulation")):
            self._widen()
        elif a.phase == "quasi_newton":
            if done:
                self._after_newton()
        elif done:
            self._begin("opening")
        elif not a.noisy and (a.turn >= a.check_at or self._newton_is_due):
            a.checking = True
            self._survey.begin()
            self._select()

    def take_for_noisy(self, gap: float) -> None:
        """A repeat of the best point has differed by this much, though the surveys saw no noise."""
        self.auto.noise = gap
        self._begin("averaging")

    @property
    def _has_collapsed(self) -> bool:
        """A cost that goes to 0 never stops falling, so the step is what ends its descent."""
        first = min(self._sampler.space.sigma0, self.auto.first_step)
        return self._is_stuck or self.state.sigma * SIGMA_RANGE < first

    @property
    def _is_stuck(self) -> bool:
        """Whether the way back to the constraints has stalled."""
        return bool(self._lagrangian and self.auto.stuck > self._lagrangian.patience)

    @property
    def _is_short_of_constraints(self) -> bool:
        """Whether the mean is infeasible, and no descent since the restart has tried to mend it."""
        a = self.auto
        return a.mean_violation > self._sampler.p.constraint_tolerance and not a.newton_turns

    @property
    def _is_walled(self) -> bool:
        return self.state.blocked > self.auto.wall_share

    @property
    def _newton_is_due(self) -> bool:
        a, p = self.auto, self._sampler.p
        due = EARLY * p.dimension
        if p.constraints:  # a QP is blind to the bounds, so sampling must settle which ones hold
            due = max(due * (4 if self._sampler.space.bounded else 1), SETTLE * p.population)
        is_late = a.turn * p.population >= due << min(a.newton_turns, 30)
        return a.phase == "one_sided" and is_late and (p.keeps_jacobian or not p.constraints)

    def _after_opening(self) -> None:
        a, s = self.auto, self.state
        # Far probes keep the mean off curved constraints, so a descent has the first try at those.
        descends = self._lagrangian and not a.first_step and a.signal < math.inf
        if not a.first_step:
            a.first_step, a.first_signal = s.sigma, a.signal if a.signal < math.inf else 0.0
        self._sampler.fit_margins()
        if a.finds_noise:
            self._begin("averaging")
        elif a.signal <= 1e-13 * abs(a.base) < math.inf:
            self._widen()
        elif a.roughness > ROUGH and not descends:
            s.sigma *= WIDER
            self._begin("cumulation")
        else:
            self._begin("one_sided")

    def _after_check(self) -> None:
        a = self.auto
        a.checking, a.check_at = False, a.turn + max(CHECK_EVERY, a.turn // 10)
        self._sampler.fit_margins()
        self._select()
        if a.base == math.inf:  # the rule must first find its way back
            a.check_at = a.turn + 1
        elif a.finds_noise:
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
        if self._lagrangian:  # the cost may have had to rise
            gained = abs(a.turn_cost - a.mean_cost) > PRECISION * abs(a.mean_cost)
        if a.is_surprised:
            self._begin("one_sided")
        elif gained or a.noise:
            self._begin("opening")
        else:
            self._widen()

    def _begin(self, phase: str) -> None:
        a, s, was_noisy = self.auto, self.state, self.auto.noisy
        if was_noisy:  # the best single value was luck
            s.mean[:] = s.anchor
            self._sampler.box.fold(copy_into(s.best_x, s.anchor))
            s.best_cost, a.settled = a.mean_cost + 3 * a.mean_error, ""
            s.best_violation = a.mean_violation
            if self._lagrangian and not a.mean_feasible:
                s.best_cost = math.inf
        if a.phase == "one_sided" and phase == "opening":  # roughness or noise has shrunk σ
            s.sigma = max(s.sigma, a.turn_sigma)
        a.turn_sigma = s.sigma
        a.phase, a.noisy = phase, phase == "averaging"
        a.turn, a.check_at = 0, CHECK_EVERY
        if phase != "quasi_newton":  # a local end needs both it and the turn before it to fail
            a.turn_cost = a.mean_cost
        self._rules[phase].begin()
        if self._lagrangian and (a.noisy or was_noisy):
            self._lagrangian.forget()
        self._select()

    def _widen(self) -> None:
        """Note a local end, and search again from a random point about the best one."""
        a, s, space = self.auto, self.state, self._sampler.space
        if self._lagrangian:
            gained = self._best_has_gained()
            if gained and not a.end_violation:  # only SQP can show that the end is a true one
                a.kinked = self._is_stuck or (a.kinked and a.phase != "quasi_newton")
            s.multipliers[:] = 0
            self._lagrangian.forget()
        else:
            least = max(1e-9 * abs(a.lowest), 1e-18 * a.first_signal)
            gained = not a.lowest >= a.lowest_end - least
        if gained:
            a.settled, a.walled = "", self._is_walled
            single = self._sampler.p.precision == "single"
            a.floored = single and Floor.of(s.mean, s.scales, s.sigma).reached_by > 0
        else:
            a.settled = "converged" if a.varied else "flat"
        a.lowest_end, a.lowest, a.newton_turns = min(a.lowest_end, a.lowest), math.inf, 0
        if s.restarts >= MOST_RESTARTS:
            s.ended = a.settled or "converged"
            return
        s.sigma = max(space.sigma0, a.first_step) * RADII[s.restarts % len(RADII)]
        s.restarts, s.restarted_at, s.blocked = s.restarts + 1, s.generation, 0.0
        self._sampler.forget()
        s.scales[:], s.mean[:] = space.scales, s.best_x
        self._sampler.box.unfold(s.mean)
        self._begin("cumulation")  # which goes back to the best point if the new one is infeasible
        self._sampler.form(0, s.sigma, s.sigma_path)
        s.mean[:], s.sigma_path[:] = s.sigma_path, 0.0
        self._select()

    def _best_has_gained(self) -> bool:
        """Whether the best point is better than at the last local end. A mean may be infeasible."""
        a, s, p = self.auto, self.state, self._sampler.p
        before = a.end_violation
        a.end_violation, a.lowest = standing(s.best_cost, s.best_violation, p.constraint_tolerance)
        if a.end_violation:
            a.lowest = math.inf
            return a.end_violation < 0.99 * before
        return a.lowest < a.lowest_end - max(PRECISION * abs(a.lowest), 1e-12 * a.first_signal)
