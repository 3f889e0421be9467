"""The daemon's main thread: start, go from generation to generation, pause, and end."""

import ctypes
import logging
import secrets
import threading
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import replace

from lmcma_daemon.aliases import Json
from lmcma_daemon.config import Config, Inputs, Objective, format_size
from lmcma_daemon.core import Search
from lmcma_daemon.core.kernels import KERNELS
from lmcma_daemon.durable.heartbeat import Heartbeat
from lmcma_daemon.durable.identity import space_of
from lmcma_daemon.durable.opening import recover
from lmcma_daemon.durable.pace import Pace
from lmcma_daemon.durable.run import Run
from lmcma_daemon.durable.starting import checked, create_new
from lmcma_daemon.errors import LmcmaError
from lmcma_daemon.host import resident
from lmcma_daemon.memory import Plan, needs_measuring, plan_run, share_for
from lmcma_daemon.objectives import Evaluator, source_digest
from lmcma_daemon.storage.lock import Lock

from .generation import Probe, advance, all_failed
from .launch import Launch, warn_of_edit
from .logs import ProgressLines
from .wishes import Wishes

log = logging.getLogger("lmcma_daemon")


class Daemon:
    def __init__(self, launch: Launch, lock: Lock, plan: Plan, wishes: Wishes) -> None:
        self.launch, self.lock, self.plan, self.wishes = launch, lock, plan, wishes
        self.token = secrets.token_hex(8)
        self.state = "starting"
        self.error: str | None = None
        self.run: Run | None = None
        self.on_change: Callable[[], None] = lambda: None
        self.heartbeat = Heartbeat(launch.directory, self._status)
        self.closing = threading.Lock()
        self._pace, self._lines = Pace(), ProgressLines()
        self._settings: Objective = plan.config.objective
        self._evaluator = self._new_evaluator()
        self._loaded_bytes = 0  # that loading the objective took, in this process
        self._earlier_seconds = 0.0  # in the objective, under evaluators since replaced

    def _new_evaluator(self) -> Evaluator:
        config, n = self.plan.config, self.plan.parameters.dimension
        self._settings = config.objective
        return Evaluator(
            config.objective, n, maximize=config.problem.maximize, interrupt=self.wishes.interrupt
        )

    def _status(self, facts: Json) -> Json:
        pausing = self.wishes.pause and self.state in ("starting", "running")
        waited = self._earlier_seconds + self._evaluator.objective_seconds
        status = self._pace.figures(facts, waited, self._evaluator.memory_now()) | {
            "state": "pausing" if pausing else self.state,
            "daemon": self.token,
            "kernels": KERNELS,
            "error": self.error,
        }
        self._lines.offer(facts | status)
        return status

    def _enter(self, state: str) -> None:
        self.state = state
        self.heartbeat.beat()
        self.on_change()

    def start(self, inputs: list[Inputs]) -> None:
        """`inputs` holds those of a new run. It is emptied, so that their memory is freed."""
        before = resident()
        self._evaluator.start()
        self._loaded_bytes = resident() - before
        results: dict[int, float | None] | None = {}
        if inputs and needs_measuring(self.plan.config):
            results = self._measure_first(inputs[0])
        if results is None:
            return
        with nullcontext() if results else self.wishes.abortable():  # a value must be journalled
            if inputs:
                create_new(self.lock, self.plan, inputs.pop())
            run = recover(self.lock)
        self._begin(run, results)

    def _measure_first(self, inputs: Inputs) -> dict[int, float | None] | None:
        """Size m by a real evaluation. The first generation's points are the same at any m."""
        config, p, space = self.plan.config, self.plan.parameters, space_of(inputs)
        probe = Probe(Search(replace(p, m=2), space))
        share = self._measure(probe, resident() - self._loaded_bytes)
        if share is None:
            return None
        config = replace(config, search=replace(config.search, seed=p.seed))
        self.plan = plan_run(config, p.dimension, space, self.launch.directory.path, share)
        return probe.results

    def _begin(self, run: Run, results: dict[int, float | None]) -> None:
        notes, launch = run.notes, self.launch
        notes.note_code(source_digest(self._settings))
        notes.sets = launch.sets
        notes.source = str(launch.source) if launch.source else None
        run.begin(self.plan, results)
        self.run = self.heartbeat.run = run
        facts = run.facts()
        log.info(
            "%s in %s: n = %s, m = %d, population %d, seed %d, planned memory %s.",
            f"Going on from evaluation {facts['evaluations']:,}"
            if notes.starts > 1
            else "Starting",
            *(launch.directory.path, f"{facts['dimension']:,}", facts["m"], facts["population"]),
            *(facts["seed"], format_size(self.plan.memory_bytes)),
        )
        if KERNELS != "c":
            log.warning(
                "This is the slow path: the C kernels are not in use, so NumPy computes the same "
                "results several times more slowly. Install a C compiler, then reinstall."
            )
        self._enter("running")

    def _measure(self, probe: Probe, own_bytes: int) -> int | None:
        """A worker's share of the memory. None if the daemon was told to end meanwhile."""
        log.info("Measuring the objective's memory on one evaluation; worker_memory skips this.")
        while probe.pending:
            if self.wishes.interrupt.level and not self._attend():
                return None
            self._evaluator.evaluate(probe)
        if not probe.succeeded:
            raise all_failed(self._evaluator.last_failure)
        return self._share_seen(own_bytes)

    def _share_seen(self, own_bytes: int) -> int:
        if self._settings.local_workers:
            return share_for(self._evaluator.worker_peak())
        return share_for(max(self._loaded_bytes, resident("VmHWM") - own_bytes))

    def work(self) -> None:
        """Until a stop rule is met or the daemon is told to end."""
        run, interrupt = self.run, self.wishes.interrupt
        if not run:
            return
        self._measure_late(run)
        while not run.stop_reason:
            if interrupt.level and not self._attend():
                return
            advance(run, self._evaluator)

    def _measure_late(self, run: Run) -> None:
        """After a fork to another objective, or when a limit is set for the first time."""
        plan = self.plan
        if needs_measuring(plan.config) and not plan.measured_share and run.pending:
            probe = Probe(run.search)
            share = self._measure(probe, plan.memory_bytes - plan.parts["workers"])
            for index, value in probe.results.items() if share else ():
                run.record(index, value)
            run.notes.worker_share = share  # for a fork to size m by, if this plan fails
            self.adopt(checked(replace(self.plan, measured_share=share)))
        self._share_out()

    def _share_out(self) -> None:
        config = self.plan.config
        if config.resources.memory or config.objective.worker_memory:
            self._evaluator.worker_share = self.plan.worker_share

    def plan_with(self, config: Config) -> Plan:
        """For live settings. A limit that is new takes the objective as it has been so far."""
        plan = replace(self.plan, config=config)
        if needs_measuring(config) and not plan.measured_share:
            own = plan.memory_bytes - plan.parts["workers"]
            plan = replace(plan, measured_share=self._share_seen(own))
        return checked(plan)

    def adopt(self, plan: Plan) -> None:
        """New live settings, from any thread."""
        assert self.run
        self.run.adopt(plan)
        self.plan = plan
        self._share_out()
        if plan.config.objective != self._settings or self.run.stop_reason:
            self.wishes.interrupt_loop()

    def _attend(self) -> bool:
        """Do what the interrupt was raised for. False if that is to end."""
        wishes = self.wishes
        wishes.interrupt.clear()
        if wishes.pause and wishes.exit_status is None:
            self._pause()
        if self.plan.config.objective != self._settings:
            self._evaluator.close()
            self._earlier_seconds += self._evaluator.objective_seconds
            self._evaluator = self._new_evaluator()
            self._share_out()
        if self.run and wishes.exit_status is None:  # fresh workers read the file afresh
            digest = source_digest(self._settings)
            if self.run.notes.note_code(digest):
                warn_of_edit(self._settings)
        return wishes.exit_status is None and not (self.run and self.run.stop_reason)

    def _pause(self) -> None:
        wishes, run, state = self.wishes, self.run, self.state
        self._evaluator.close()
        if run:
            with run.mutex:
                run.course.run_clock(False)
                run.commit()
        self.give_back()
        log.info("Paused.")
        self._enter("paused")
        while wishes.pause and wishes.exit_status is None:
            wishes.interrupt.wait(1.0)
            wishes.interrupt.clear()
        if run:
            run.course.run_clock(True)
        if wishes.exit_status is None:
            log.info("Resumed.")
            self._enter(state)

    def give_back(self) -> None:
        if self.run:
            self.run.release()
        with suppress(AttributeError):  # glibc alone has it
            ctypes.CDLL(None).malloc_trim(0)

    def close(self, error: BaseException | None = None, stuck: bool = False) -> None:
        """Commit and say so. `stuck`: the main thread will not come back from the objective."""
        run = self.run
        self.state = "failed" if error else "finished" if run and run.stop_reason else "stopped"
        try:
            if run:
                run.close(self.state)
        except LmcmaError as failure:
            self.state = "failed"
            if not error:
                error = failure
                raise
        finally:
            if not stuck:
                self._evaluator.close()
            self.error = str(error) if error else None
            self.heartbeat.stop()
            self.heartbeat.beat()
