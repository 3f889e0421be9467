"""Algorithm version 3: gives each generation to one rule, and decides when another takes over."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.core.auto_state import PHASES
from lmcma_daemon.core.endings import FLAT_GENERATIONS
from lmcma_daemon.core.kernels.reference import blocks, part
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
from .rule import K, Rule, Sampler
from .survey import Survey

RULES = dict(zip(PHASES, (Survey, OneSided, QuasiNewton, Cumulation, Averaging), strict=True))
CHECK_EVERY = int(K("check", 40))
MOST_RESTARTS = 10_000


class AutoSearch(Search):
    def __init__(
        self,
        parameters: Parameters,
        space: Space,
        rows: Rows | None = None,
        state: State | None = None,
    ) -> None:
        super().__init__(parameters, space, rows, state)
        assert self.state.auto
        self.auto = self.state.auto
        self._scales = None
        self._sampler = Sampler(parameters, space, self.rows, self.state, self.directions)
        self._rules: dict[str, Rule] = {name: rule(self._sampler) for name, rule in RULES.items()}
        self._select()

    def _select(self) -> None:
        name = "opening" if self.auto.checking else self.auto.phase
        self._rule = self._rules[name]
        self._sampler.use(list(PHASES).index(name), self._rule.draws)

    @property
    def _answer(self) -> Floats:
        return self.state.anchor if self.state.auto and self.state.auto.noisy else self.state.mean

    @property
    def mean(self) -> Floats:
        x = self._answer.copy()
        self.space.fold(x)
        return x

    def _form(self, first: int, out: Floats) -> Floats:
        self._sampler.threads = self.threads
        for index, x in enumerate(out, first):
            if index:
                self._rule.form(index, x)
            else:
                x[:] = self._answer
            self.space.fold(x)
        return out

    @np.errstate(all="ignore")
    def tell(self) -> None:
        s, a, size, costs = self.state, self.auto, self.population, self._now
        self._sampler.threads = self.threads
        self._before[:] = np.sort(costs)
        best, s.median_cost, worst = self._before[[0, size // 2, -1]].tolist()
        s.blocked = blocked_share(s.blocked, self._sorted)
        s.flat_for = s.flat_for + 1 if best == worst else 0
        if best < s.best_cost:
            s.best_cost = best
            self.fill(int(costs.argmin()), s.best_x)
        if not a.noisy and costs[0] < math.inf:
            a.mean_cost, a.mean_error = float(costs[0]), 0.0
            a.lowest = min(a.lowest, a.mean_cost)
        if not s.generation:
            a.start_cost = float(costs[0])
        if a.checking and a.noisy:
            costs[0] = math.inf
        self._schedule(self._rule.tell(costs))
        self._sampler.next_generation()
        s.generation += 1
        s.evaluations += size
        s.failures += self.marks.count(FAILED)
        self._marks[:size] = self._all_pending
        if s.flat_for >= FLAT_GENERATIONS and s.best_cost == math.inf:
            s.ended = "infeasible"
        elif s.sigma > 1e30 * self.space.sigma0 or s.step > 1e60:
            s.ended = "sigma_diverged"

    def _schedule(self, done: bool) -> None:
        a, s, p = self.auto, self.state, self.parameters
        if a.checking:
            if done:
                a.checking, a.check_at = False, a.turn + max(CHECK_EVERY, a.turn // 10)
                self._after_check()
                self._select()
            return
        a.turn += 1
        if a.phase == "opening":
            if done:
                self._after_opening()
        elif a.phase == "quasi_newton":
            if done:
                a.turns += 1
                if a.scaled:
                    self._adopt_widths()
                self._sampler.forget()
                if self._gained():
                    self._begin("opening")
                else:
                    self._widen()
        elif done and a.phase == "cumulation":
            self._widen()
        elif done:
            a.settled = "stalled"
        elif not a.noisy and (a.turn >= a.check_at or self._newton_is_due) and a.phase:
            a.checking = True
            self._rules["opening"].begin()
            self._select()

    @property
    def _newton_is_due(self) -> bool:
        a, p = self.auto, self.parameters
        due = K("early", 3) * p.dimension * (1 << min(a.turns, 20))
        return a.phase == "one_sided" and a.turn * p.population >= due

    def _gained(self) -> bool:
        a = self.auto
        return a.turn_cost - a.mean_cost > 1e-12 * abs(a.mean_cost) and abs(
            a.mean_cost
        ) > 1e-40 * abs(a.start_cost)

    def _adopt_widths(self) -> None:
        s = self.state
        middle = float(np.median(s.swing[:: 1 + len(s.swing) // 4096]))
        if middle > 0:
            for c in blocks(len(s.swing)):
                s.scales[c] = part(self.space.scales, c) * np.clip(s.swing[c] / middle, 1e-8, 1e8)

    def _after_opening(self) -> None:
        a, s = self.auto, self.state
        if a.noise > K("noisy", 0.05) * a.signal:
            self._begin("averaging")
        elif a.signal < 1e-13 * abs(a.mean_cost) or not a.signal:
            self._widen()
        elif a.roughness > K("rough", 0.3):
            s.sigma *= K("wide", 2)
            self._begin("cumulation")
        else:
            self._begin("one_sided")

    def _after_check(self) -> None:
        a, s = self.auto, self.state
        if a.noise > K("noisy", 0.05) * a.signal:
            self._begin("averaging")
        elif a.phase == "cumulation":
            if a.roughness < K("smooth", 0.05):
                s.sigma /= 2
                self._begin("one_sided")
        elif a.roughness > K("rough2", 0.4):
            s.sigma *= 2
            self._begin("cumulation")
        elif self._newton_is_due:
            self._begin("quasi_newton")

    def _begin(self, phase: str) -> None:
        a = self.auto
        a.phase, a.noisy, a.turn, a.check_at = phase, phase == "averaging", 0, CHECK_EVERY
        a.turn_cost = a.mean_cost
        if a.noisy:
            a.mean_error = math.inf
        self._rules[phase].begin()
        self._select()

    def _widen(self) -> None:
        a, s, space = self.auto, self.state, self.space
        if a.lowest < a.ended_cost - max(1e-9 * abs(a.lowest), 1e-30 * abs(a.start_cost)):
            a.fruitless, a.settled, a.walled = 0, "", s.blocked > 0.03
        else:
            a.fruitless += 1
            a.settled = "converged" if s.best_cost < a.start_cost else "flat"
        a.ended_cost, a.lowest, a.turns = min(a.ended_cost, a.lowest), math.inf, 0
        if s.restarts >= MOST_RESTARTS:
            s.ended = "converged"
            return
        s.restarts, s.restarted_at = s.restarts + 1, s.generation + 1
        self._sampler.forget()
        s.scales[:] = space.scales
        s.mean[:] = s.best_x
        space.unfold(s.mean)
        s.sigma = space.sigma0 * (1, 4, 0.25)[a.fruitless % 3]
        self._begin("opening")
        self._rule.form(2, s.anchor)
        s.mean[:] = s.anchor
        self._select()
