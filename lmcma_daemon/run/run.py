"""A run in memory. writer.py adds the files."""

import contextlib
import copy
import math
import threading
import time
from collections.abc import Iterator
from typing import Self

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.backends.evaluator import Evaluator
from lmcma_daemon.backends.policy import RAISE_THE_LIMIT, remedies
from lmcma_daemon.config import Config, Objective, SearchSettings, Stop
from lmcma_daemon.errors import InputError, LmcmaError, ObjectiveError
from lmcma_daemon.memory import Plan
from lmcma_daemon.objective.outcomes import Failure
from lmcma_daemon.objective.results import MOST_METRIC_NUMBERS, Measured, Metrics, Result
from lmcma_daemon.search import Search, Space, new_search
from lmcma_daemon.search.endings import FLAT_GENERATIONS
from lmcma_daemon.search.state import FAILED

from . import history
from .census import Census
from .evidence import Evidence, Vectors
from .ledger import Ledger, Origin
from .stop_rules import stop_reason
from .totals import Totals
from .validation import PointAsWork, Score, Validation


def all_failed_error(last_failure: str | None, hopeless: bool = False) -> ObjectiveError:
    advice = remedies(None if hopeless else RAISE_THE_LIMIT)
    return ObjectiveError(
        f"Every evaluation of a generation failed. {advice}\n{last_failure or ''}".strip()
    )


def allows_failures(count: int, max_consecutive_failures: int | None) -> bool:
    """Whether the setting lets a run go on after whole generations with this many failures."""
    return count < (max_consecutive_failures or 0)


class Run:
    """A search with its history, its ledger, its running time and its stop rules.

    It is the `objectives.Work` that an evaluator fills in. A thread other than the one that drives
    it holds `mutex` to read or change it.
    """

    def __init__(
        self,
        search: Search,
        history_table: Floats | None = None,
        seconds: float = 0.0,
        ledger: Ledger | None = None,
    ) -> None:
        self.search = search
        self.stream, self.fill = search.stream, search.fill
        self.recipe, self.rows_in_use = search.recipe, search.rows_in_use
        self.ledger = ledger or Ledger(Totals(MOST_METRIC_NUMBERS))
        self.validation: Validation | None = self.ledger.validation
        self.scores = self.ledger.scores
        self.history_columns = history.columns(search.parameters, bool(self.validation))
        if history_table is None:
            history_table = np.zeros((history.ROWS, len(self.history_columns)))
        self.history_table = history_table
        self.stop_rules, self.objective, self.search_settings = (
            Stop(),
            Objective(),
            SearchSettings(),
        )
        self.max_consecutive_failures: int | None = None
        self.mutex = threading.RLock()
        self.closed = False
        self._end_validated = False  # the last validation came after a stop rule was met
        self._broken = False  # a change was left half done
        self._broken_by: LmcmaError | None = None  # why, if that was one of our errors
        self._seconds = seconds  # while the clock stands
        self._origin: float | None = None  # while it runs: the time at which it read 0

    @classmethod
    def of(cls, plan: Plan, space: Space) -> Self:
        """A new run in memory, whose clock stands."""
        search = new_search(plan.algorithm_version, plan.parameters, space)
        run = cls(search, ledger=Ledger.new(plan.config, plan.most_metric_numbers))
        run.configure(plan.config)
        return run

    def configure(self, config: Config) -> None:
        """Take the live settings."""
        self.stop_rules, self.search.threads = config.stop, config.resources.threads
        self.objective, self.search_settings = config.objective, config.search
        self.max_consecutive_failures = config.objective.max_consecutive_failures
        if self.validation:
            self.validation.settings = config.validation

    # The generation in progress

    @property
    def generation(self) -> int:
        return self.search.state.generation

    @property
    def totals(self) -> Metrics:
        """The sum of each metric over the finished generations. It must not be changed."""
        return self.ledger.totals.sums

    @property
    def most_metric_numbers(self) -> int:
        return self.ledger.totals.most_numbers

    @property
    def pending(self) -> list[int]:
        return self.search.pending

    @property
    def generation_size(self) -> int:
        return self.search.generation_size

    @property
    def failure_limit(self) -> int:
        """One generation, or five once `auto` has a feasible point, to which it can go back."""
        auto = self.search.state.auto
        return self.generation_size * (5 if auto and auto.mean_cost < math.inf else 1)

    @property
    def first_number(self) -> int:
        return self.search.first_number

    @property
    def generation_seed(self) -> int:
        return self.search.generation_seed

    @property
    def failed_for_good(self) -> bool:
        """Whether every point has failed, and the run may not go on as it would with infinities.

        It may while `max_consecutive_failures` allows. But failures never finish a run, since a
        mended objective could not take it up again.
        """
        s, size = self.search.state, self.generation_size
        if self.search.marks.count(FAILED) < size:
            return False
        in_a_row = size * (1 + (s.flat_for if s.median_cost == math.inf else 0))
        limit = self.max_consecutive_failures or self.failure_limit
        return self._last_chance or not allows_failures(in_a_row, limit)

    @property
    def _last_chance(self) -> bool:
        """Whether the search would end for good on one more generation of equal values."""
        s, p = self.search.state, self.search.parameters
        return s.flat_for + 1 >= FLAT_GENERATIONS and s.restarts >= p.max_restarts

    def record(self, index: int, value: float | None) -> None:
        """Take the value of one pending point, or None for a failure."""
        self.search.record(index, value)

    def record_measured(self, index: int, measured: Measured) -> None:
        if measured.constraints:
            self.search.record_constraints(index, measured.constraints)
        self.ledger.totals.take(index, measured.metrics, self.generation_size)
        self.search.record(index, measured.value)

    def record_failure(self, index: int, failure: Failure) -> None:
        self.ledger.vitals.losses.add_failure(failure.kind)
        self.search.record(index, None)

    def keep_failure(self, index: int, failure: Failure) -> None:
        """Keep the input of a failure for the user, if the run has a directory."""

    def take(self, index: int, result: Result | Failure | None) -> None:
        """Record a result of any kind. None is a failure with no cause given."""
        if isinstance(result, Measured):
            self.record_measured(index, result)
        elif isinstance(result, Failure):
            self.record_failure(index, result)
        else:
            self.record(index, result)

    def retry_failures(self) -> None:
        """Make this generation's failed points pending again."""
        self.search.retry_failures()
        self.ledger.vitals.losses.untold = {}

    def tell(self) -> None:
        """Update the search with a complete generation, and add that to the history."""
        with self.mutex:  # `_changing`, spelled out for speed
            self.require_open()
            try:
                self._tell()
            except BaseException as error:
                self._break(error)
                raise

    def _tell(self) -> None:
        search, s, size = self.search, self.search.state, self.generation_size
        totals, vitals = self.ledger.totals, self.ledger.vitals
        costs, best, had_totals = s.costs[:size].tolist(), s.best_cost, bool(totals.sums)
        if totals.keys or totals.first_left_out:
            totals.add_generation(size)
        lost = costs.count(math.inf)
        vitals.losses.add_generation(size, lost, lost and search.marks.count(FAILED))
        search.tell()
        if best != s.best_cost < math.inf and s.best_cost in costs:
            number, told = s.evaluations - size + costs.index(s.best_cost), s.generation - 1
            worst = max(filter(math.isfinite, costs) if lost else costs)
            origin = s.best_cost, worst, number, search.seed_of(told), told, had_totals
            vitals.checks.best_origin = Origin(*origin)
        history.add_generation(self)

    def end_generation(self, last_failure: str | None = None) -> None:
        """Go on to the next generation, if no point of this one is pending.

        One that has `failed_for_good` is not told: it is pending again, and this raises.
        """
        if self.pending:
            return
        if self.failed_for_good:
            self.retry_failures()
            raise all_failed_error(last_failure, hopeless=self._last_chance)
        self.tell()

    def step(self, evaluator: Evaluator) -> None:
        """Evaluate the pending points and end the generation, unless an interrupt comes first.

        Then validate, if that is due. If it is due already, do only that.
        """
        self.ledger.vitals.usage = evaluator.usage
        if self.validation and self.validation_is_due:
            return self.validate_if_due(evaluator)
        try:
            evaluator.evaluate(self)
        except ObjectiveError:
            self.retry_failures()  # so that they are evaluated anew once the objective is mended
            raise
        self.end_generation(evaluator.last_failure)
        if self.validation:
            self.validate_if_due(evaluator)

    # Validation

    @property
    def validation_is_due(self) -> bool:
        """By its interval, or because the run is about to finish by a rule other than target."""
        if not self.validation or (rule := self.rule_met) == "target":
            return False
        finishing = bool(rule) and not self._end_validated  # a caller may go on past the rule
        return self.validation.is_due(self.generation, self.seconds, finishing)

    def validate_if_due(self, evaluator: Evaluator) -> None:
        """Score the mean. After an interrupt it stays due."""
        self._end_validated = self._end_validated and bool(self.rule_met)
        if self.validation_is_due:
            rule = self.rule_met
            result = evaluator.validate(PointAsWork(self, self.search.form_mean))
            if result is not None:
                self.record_validation(Score.of(result, self.search.state))
                self._end_validated = bool(rule)

    def record_validation(self, score: Score) -> None:
        validation = self.validation
        assert validation
        tolerance = self.search.parameters.constraint_tolerance
        with self._changing():
            now = self.generation, self.seconds
            if validation.scores.take(score, *now, validation.sign, tolerance):
                validation.best_x, validation.best_totals = self.search.mean_point, self.totals
            history.add_validation(self)

    # Running time and progress

    @property
    def seconds(self) -> float:
        """The running time, summed over all starts and without pauses."""
        origin = self._origin
        return self._seconds if origin is None else time.monotonic() - origin

    def start_clock(self) -> None:
        self._origin = time.monotonic() - self.seconds

    def stop_clock(self) -> None:
        self._seconds, self._origin = self.seconds, None

    def advance_clock(self, seconds: float) -> None:
        """Bring a clock that stands up to this running time, as a replay does."""
        self._seconds = max(self._seconds, seconds)

    @property
    def stop_reason(self) -> str | None:
        """The rule by which the run is finished. It is not while it owes a validation."""
        rule = self.rule_met
        return None if rule and self.validation_is_due else rule

    @property
    def rule_met(self) -> str | None:
        search, table = self.search, self.history_table
        p, s, sign = search.parameters, search.state, search.space.sign
        return stop_reason(self.stop_rules, s, p, sign, self.seconds, table, self.scores)

    @property
    def evidence(self) -> Evidence:
        search, s, space = self.search, self.search.state, self.search.space

        def vectors() -> Vectors:
            return Vectors(space, search.mean_view, s.scales)

        return Evidence(
            *(search.parameters, s, self.history_table, space.sign, space.sigma0, vectors),
            *(self.scores, self.ledger.vitals, self.objective, self.search_settings),
            *(self.stop_rules, self.seconds),
        )

    def take_census(self) -> None:
        """It takes a pass over the variables, so only a commit and a result do it."""
        sigmas = self.evidence.column("sigma", self.search.state.changed_at)
        self.ledger.vitals.census = Census.of(self.search, sigmas)

    def history(self) -> Floats:
        return history.rows(self)

    # Its end

    def close(self, error: BaseException | None = None) -> None:
        """Take no more values. The results stay readable."""
        self.stop_clock()
        self.closed = True

    def require_open(self) -> None:
        if self.closed:
            raise InputError("This search is closed. Make a new LMCMA to go on.")
        if self._broken_by:
            raise copy.copy(self._broken_by)
        if self._broken:
            raise InputError(
                "This search was interrupted in the middle of an update. Make a new LMCMA: with "
                "directory=, it goes on exactly."
            )

    @contextlib.contextmanager
    def _changing(self) -> Iterator[None]:
        """Hold the mutex for a change. If that fails halfway, refuse every later one.

        Memory is then unfit to commit, and the next start recovers from the disk.
        """
        with self.mutex:
            self.require_open()
            try:
                yield
            except BaseException as error:
                self._break(error)
                raise

    def _break(self, error: BaseException) -> None:
        self._broken = True
        if isinstance(error, LmcmaError):  # a copy, or its traceback would keep files and rows open
            self._broken_by = copy.copy(error)
