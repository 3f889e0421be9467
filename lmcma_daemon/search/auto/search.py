"""`auto` as ask and tell. Its rules form the points and learn, and this keeps the answer."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from lmcma_daemon.aliases import Floats, Json, Shapes
from lmcma_daemon.search.answer import SURE, Answer
from lmcma_daemon.search.parameters import Parameters
from lmcma_daemon.search.precision import copy_into
from lmcma_daemon.search.recipes import AnyTarget, Recipe, fold, write
from lmcma_daemon.search.rows import Rows
from lmcma_daemon.search.search import FLAT_GENERATIONS, LONGEST_STEP, SIGMA_RANGE, Search
from lmcma_daemon.search.space import Space
from lmcma_daemon.search.state import Private, State
from lmcma_daemon.search.walls import WALL_OF_AUTO, WALL_UNDER_NOISE

from . import schedule
from .constraints import Constraints
from .lagrangian import Lagrangian
from .numbers import HUGE, TINY, clip, push, rms
from .repeats import Repeats
from .restarts import MOST_RESTARTS, Restarts, widen
from .rule import Handover, Need, Results, Rule, SamplingRule, Shared
from .rules import RULES
from .sampler import Sampler
from .terrain import Terrain

VERSION = 1  # of all that the rules share; each has its own too
SHORTEST, LONGEST = 1e-250, 1e30  # σ over σ0: past the second the objective seems unbounded
SAME = 1e-6  # a repeat that differs by under this share may differ by rounding alone
# Faint noise is at most this many times what a few repeats have shown, and at most the scatter of
# this many of the mean's last costs, which includes its progress.
UNDERSTATED, LAST_COSTS = 100, 16
RECENCY = 6  # a share that fades at this rate has 90% of its weight in the last third of the run


@dataclass(slots=True)
class Observed:
    """What the generations have shown of the run, whichever rule formed them."""

    mean_cost: float = math.inf  # a generation old
    mean_error: float = 0.0
    start_cost: float = math.inf
    varied: bool = False  # two finite results have differed
    blocked: float = 0.0


def _clip(out: Floats, space: Space, x: Floats) -> None:
    space.clip(x, out)


class AutoSearch(Search):
    """The search of `method = "auto"`. Its decisions rest on its state and the results alone."""

    @staticmethod
    def tag() -> str:
        return " ".join([f"auto {VERSION}", *(f"{rule.__name__} {rule.version}" for rule in RULES)])

    @staticmethod
    def shapes(p: Parameters) -> Shapes:
        return schedule.shapes(p) | Constraints.shapes(p) | Lagrangian.shapes(p)

    @staticmethod
    def shadows(bounded: bool) -> tuple[str, ...]:
        return "mean", "best_x"

    @staticmethod
    def phases() -> list[str]:
        return list(schedule.phases())

    def __init__(
        self, p: Parameters, space: Space, rows: Rows | None, state: State, private: Private | None
    ) -> None:
        super().__init__(p, space, rows, state, private)
        was, arrays = state.answer, self.arrays
        stored: Json = private.scalars if private else {"seen": {"start_cost": was.start_cost}}
        self._seen, self._repeats = Observed(**stored["seen"]), Repeats(**stored.get("repeats", {}))
        self._restarts = Restarts(**stored.get("restarts", {}))
        pool, step = arrays["pool"], stored.get("margin_step", space.sigma0)
        self._sampler = Sampler(p, space, self.rows, state, self.directions, pool, step)
        self._constraints = self._lagrangian = None
        if p.constraints:
            self._constraints = known = Constraints(p, arrays, stored.get("constraints", {}))
            self._lagrangian = Lagrangian(known, arrays, stored.get("lagrangian", {}))
        shared = Shared(state, self._sampler, self._repeats, self._constraints)
        self._schedule = schedule.Schedule(shared, arrays)
        if private:
            self._schedule.restore(stored["schedule"])
            return
        if was.is_mean:
            self._forget_luck(state.mean)
        space.unfold(state.mean)
        self._schedule.begin(self._handover(), None)
        rule = self._schedule.rule
        state.size, state.restarted_at = rule.size, state.generation
        state.answer = state.answer._replace(phase=rule.phase, phase_text=rule.text)

    def scalars(self) -> Json:
        parts = {"seen": self._seen, "repeats": self._repeats, "restarts": self._restarts}
        if self._constraints and self._lagrangian:
            parts |= {"constraints": self._constraints.own, "lagrangian": self._lagrangian.own}
        scalars = {name: asdict(part) for name, part in parts.items()}  # type: ignore[call-overload]
        return scalars | {"schedule": self._schedule.scalars(), "margin_step": self._box.sigma0}

    def margins(self) -> Floats:
        return self._constraints.margins() if self._constraints else super().margins()

    @property
    def _box(self) -> Space:
        return self._sampler.box

    # Ask

    def form_mean(self, out: AnyTarget) -> AnyTarget:
        """The mean or a rule's estimate of the optimum, and the first point of the generation."""
        if self._at_x0:
            write(out, _clip, self.space.without_start, self.space.start_low)
        else:
            estimate = self._schedule.rule.estimate
            write(out, copy_into, estimate.point if estimate else self.state.mean)
            fold(out, self._box)
        return out

    @property
    def _at_x0(self) -> bool:
        """Whether the mean is the given point, whose last bit a fold into the bounds could move."""
        rule = self._schedule.rule
        is_first = rule.start.need == Need.OPENING and rule.turn == self.state.generation
        return is_first and not self.space.start_high.size

    @property
    def _repeats_best(self) -> bool:
        """Whether point 1 is the best point again."""
        in_doubt = self._repeats.best_is_in_doubt and self.state.answer.best_cost < math.inf
        return in_doubt and self._schedule.active.spares_1

    def _form(self, first: int, out: Floats) -> Floats:
        self._sampler.threads, rule, box = self.threads, self._schedule.active, self._box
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

    def recipe(self, index: int) -> Recipe:
        self._sampler.threads, recipe = self.threads, Recipe()
        if index > 1 or not self._form_known(index, recipe):
            self._schedule.active.form(index, recipe)
            fold(recipe, self._box)
        return recipe

    def _form_known(self, index: int, out: AnyTarget) -> bool:
        """Write point 0 or 1, if it is the answer or the best point. Else it is the rule's."""
        if index == 0 or self._schedule.active.repeats_at_1:
            self.form_mean(out)
        elif self._repeats_best:
            write(out, np.copyto, self.state.best_x)
        else:
            return False
        return True

    # Tell

    @np.errstate(all="ignore")  # costs may be infinite
    def tell(self) -> None:
        s, rule, size = self.state, self._schedule.active, self.state.size
        self._sampler.threads, costs = self.threads, s.costs[:size].copy()
        if rule.samples:
            self._sampler.draw()  # now, as for the points: a replay has formed none
        gap = self._compare_repeat(costs) if self._repeats_best else 0.0
        self._observe(rule, costs)
        if self._lagrangian and isinstance(rule, SamplingRule):
            need = self._lagrangian.tell(rule, costs)
        else:
            need = rule.tell(Results(costs, self._sampler.move))
        self._sampler.redraw()
        self._count_generation()
        self._observe_after(rule)

        ended = self._ending()
        s.sigma = clip(s.sigma, max(SHORTEST * self.space.sigma0, TINY), HUGE)
        if rule.start.need != Need.OPENING and not (self._schedule.check or rule.estimate):
            # A cost that goes to 0 never stops falling, so the step is what ends its descent.
            first = min(self.space.sigma0, rule.terrain.first_step)
            need = Need.WIDER if s.sigma * SIGMA_RANGE < first else need
        if not ended and (
            start := self._schedule.advance(Need.NOISY if gap else need, size, self._handover())
        ):
            if gap:  # though the surveys saw no noise
                start = start._replace(terrain=start.terrain._replace(noise=gap))
            ended = self._hand_over(start)
        s.size, s.answer = self._schedule.active.size, self._answer(ended)

    def _compare_repeat(self, costs: Floats) -> float:
        """How far the best point's new cost is from its first, if that is beyond rounding."""
        first, again = self.state.answer.best_cost, costs.item(1)
        # A middle cost takes its place, so that the rule learns nothing from it.
        # Under constraints it would not go with the point's, so the point counts as failed.
        costs[1] = math.inf if self._constraints else np.sort(costs[2:])[len(costs) // 2 - 1]
        if again == math.inf:
            return 0.0
        self._repeats.confirmations += 1
        gap = min(abs(again - first), HUGE)
        return gap if gap > SAME * abs(first) else 0.0

    def _observe(self, rule: Rule[Any], costs: Floats) -> None:
        s, seen, here = self.state, self._seen, costs.item(0)
        self._sort_costs()
        best, worst = s.previous_costs.item(0), s.previous_costs.item(s.size - 1)
        given, differ = s.constraints[: s.size], False
        if self._constraints:
            turn = rule.turn if rule.estimate else None
            self._constraints.observe(costs, given, rule.repeats_answer, rule.repeats_at_1, turn)
            differ = bool((given != given[0]).any())
        s.flat_for = s.flat_for + 1 if best == worst and not (differ and best < math.inf) else 0
        if not seen.varied:
            values = {s.answer.best_cost, *costs.tolist()} - {math.inf}
            seen.varied = len(values) > 1 or (differ and worst < math.inf)
        if self._constraints or best < s.answer.best_cost:
            answer, index = self._with_best(self.margins())  # it must be clear of any noise
            if index is not None:
                self.fill(index, s.best_x)
                s.answer, self._repeats.confirmations = answer, 0
        self._repeats.note_tie(rule.samples and here < math.inf and here in costs[2:])
        if here < math.inf:
            push(s.recent, here)
            if not rule.estimate:
                seen.mean_cost, self._restarts.lowest = here, min(self._restarts.lowest, here)
        if not rule.terrain.first_step and seen.start_cost == math.inf:
            seen.start_cost = here if here < math.inf else costs.item(1)

    def _observe_after(self, rule: Rule[Any]) -> None:
        s, seen = self.state, self._seen
        seen.blocked = rule.blocked(seen.blocked, s.previous_costs[: s.size])
        share, rate = s.answer.gradient_share, min(1.0, RECENCY * s.size / s.evaluations)
        s.answer = s.answer._replace(gradient_share=share + rate * ((not rule.samples) - share))
        if estimate := rule.estimate:
            seen.mean_cost, seen.mean_error = estimate.cost, estimate.error
        elif noise := rule.terrain.noise:
            last = s.recent[-LAST_COSTS:]
            scatter = rms(np.diff(last)) if np.isfinite(last).all() else math.inf
            seen.mean_error = min(UNDERSTATED * noise, scatter)
        elif rule.terrain.compared:
            seen.mean_error = 0.0

    def _ending(self) -> str:
        s = self.state
        if s.flat_for >= FLAT_GENERATIONS and s.answer.best_cost == math.inf:
            return "infeasible"
        is_bounded = s.sigma <= LONGEST * self.space.sigma0
        return "" if is_bounded and self._sampler.last_step <= LONGEST_STEP else "sigma_diverged"

    # From one rule to the next

    def _handover(self) -> Handover:
        seen = self._seen
        return Handover(Need.OPENING, Terrain(), seen.mean_cost, math.inf, seen.blocked, {})

    def _hand_over(self, start: Handover) -> str:
        """End the rule's turn, and begin the next. Return an ending, if there is to be none."""
        s, old = self.state, self._schedule.rule
        old.end(start.need)
        if old.estimate:
            s.answer, self._restarts.settled = self._answer(""), ""
            self._box.fold(copy_into(s.best_x, s.mean))
            self._forget_luck(s.best_x)
        if start.need == Need.WIDER:
            self._judge_end(old, start.terrain)
            if s.restarts >= MOST_RESTARTS:
                return self._restarts.settled or "converged"
            widen(s, self._sampler, start.terrain)
            self._seen.blocked = 0.0
        self._schedule.begin(start, old)
        new = self._schedule.rule
        if new.estimate:
            s.recent[:], self._seen.mean_error = math.inf, math.inf
        if self._lagrangian:
            self._lagrangian.hand_over(old, new)
        return ""

    def _forget_luck(self, mean: Floats) -> None:
        """The best single cost was luck. The mean takes its place, at the most that it may cost."""
        s, was = self.state, self.state.answer
        copy_into(s.best_x, mean)
        is_in = not self._constraints or bool(was.mean_feasible)
        cost = was.mean_cost + SURE * was.mean_error if is_in else math.inf
        feasible = bool(was.mean_feasible)
        s.answer = was._replace(
            best_cost=cost, best_violation=was.mean_violation, best_feasible=feasible
        )

    def _judge_end(self, rule: Rule[Any], terrain: Terrain) -> None:
        restarts = self._restarts
        if not restarts.has_gained(self.state, self._sampler, terrain):
            restarts.settled = "converged" if self._seen.varied else "flat"
            return
        kinked = restarts.obstacle == "kink"
        if self._lagrangian and not restarts.end_violation:
            # Only a rule with gradients can show that the end is a true one.
            kinked = self._lagrangian.is_stuck or (kinked and rule.samples)
        signs = {"wall": self._is_walled, "kink": kinked, "floor": self.floor.reached_by}
        restarts.settled, restarts.obstacle = "", next(filter(signs.get, signs), "")

    # The answer

    @property
    def _wall_share(self) -> float:
        least = WALL_UNDER_NOISE if self._schedule.rule.estimate else WALL_OF_AUTO
        return least + 2 * self._repeats.lost

    @property
    def _is_walled(self) -> bool:
        return self._seen.blocked > self._wall_share

    def _answer(self, ended: str) -> Answer:
        rule, seen, repeats = self._schedule.rule, self._seen, self._repeats
        estimate, terrain = rule.estimate, rule.terrain
        noisy = bool(estimate) or (rule.start.need == Need.OPENING and terrain.is_noisy)
        settled, obstacle = self._restarts.settled, self._restarts.obstacle
        if estimate:
            settled, obstacle = "stalled" * estimate.has_stalled, "wall" * self._is_walled
        answer = Answer(
            *self.state.answer[:3],
            mean_cost=seen.mean_cost,
            mean_error=seen.mean_error,
            start_cost=seen.start_cost,
            is_mean=noisy,
            noisy=noisy,
            confirmed=repeats.agreed and not (repeats.best_is_in_doubt or noisy or seen.mean_error),
            ties=repeats.best_is_in_doubt,
            noise=terrain.noise,
            shares_noise=terrain.shares_noise,
            fails_by_chance=repeats.lost > 0,
            ended=ended,
            settled=settled,
            obstacle=obstacle,
            blocked=seen.blocked,
            wall_share=self._wall_share,
            phase=rule.phase,
            phase_text=rule.text,
            first_step=terrain.first_step,
            has_covariance=rule.samples,
            gradient_share=self.state.answer.gradient_share,
        )
        return self._constraints.judge(answer) if self._constraints else answer
