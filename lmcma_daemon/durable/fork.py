"""A new run from the state of another, with other settings."""

import contextlib
import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.config import Inputs, Problem, Uniform, fixed_changes, resolve, with_sets
from lmcma_daemon.config.changes import changes_between
from lmcma_daemon.config.combinations import check_named
from lmcma_daemon.config.inputs import LengthError
from lmcma_daemon.diagnosis import is_stuck
from lmcma_daemon.diagnosis.descent import COLLAPSE
from lmcma_daemon.errors import InputError, ResourceError
from lmcma_daemon.memory import plan_run
from lmcma_daemon.objective.sources import source_digest
from lmcma_daemon.run.ledger import OBJECTIVE, VALIDATION, Ledger
from lmcma_daemon.run.totals import keys_of, numbers_in
from lmcma_daemon.search import Search, Space
from lmcma_daemon.search.adapt import Changes, adapt, most_useful
from lmcma_daemon.storage.directory import RunDirectory
from lmcma_daemon.storage.lock import Lock
from lmcma_daemon.tensors import TensorLayout

from . import derived_files
from .contents import Contents, stored_rows
from .creation import copy_of, create
from .metadata import LIBRARY_ARGS, RunInfo
from .reader import SavedRun, Source
from .recovery import recover
from .startup import space_of
from .writer import DurableRun

log = logging.getLogger("lmcma_daemon")
_STEP_RULE = {f"search.{key}" for key in ("method", "noisy", "c_sigma", "d_sigma", "z_star")}
_TAKE_MEMORY = {"search.method", "search.population", "search.precision"}
_WHERE = ("python", "command", "folder")
_MEANING_OF_VALUES = {
    *("problem.maximize", "problem.constraints", "problem.constraint_tolerance"),
    "search.precision",  # an objective may compute in the type of its point
}


def fork(source: Source, directory: RunDirectory, sets: Sequence[str]) -> DurableRun:
    """Create the new run, and return it closed."""
    if directory.holds_run():
        raise InputError(f"{directory.path} already holds a run. Fork into a new directory.")
    with Lock(directory) as lock:
        digest = source.read_with_retry(
            lambda commit: _create(SavedRun(source, commit), lock, sets)
        )
        run = recover(lock)
        try:
            run.status.source_digest = digest
            derived_files.write_config(directory, run.config)
            run.automatic_snapshot()
        finally:
            run.close(keep_state=True)
        return run


def _create(saved: SavedRun, lock: Lock, sets: Sequence[str]) -> str | None:
    """Write the new run. Return its `source_digest`: which code gave its values."""
    parent, before, status = saved.info, saved.config, saved.status
    n, keys = parent.parameters.dimension, {text.partition("=")[0].strip() for text in sets}
    config = with_sets(before, sets)
    for section in ("objective", "validation"):
        if config.objective.is_named and LIBRARY_ARGS in getattr(config, section).args:
            config = with_sets(config, [f"{section}.args.{LIBRARY_ARGS}=none"])
    if "resources.memory" in keys and "search.m" not in keys:
        config = replace(config, search=replace(config.search, m=None))
    if config.problem.dimension not in (n, None):
        raise InputError(f"A fork keeps problem.dimension, {n}. Start a new run instead.")
    run = saved.load()
    if not run.search.private():
        run.cut_short()
    old, fingerprints = run.search, parent.fingerprints
    space, layout = old.space, parent.layout
    given = {key.removeprefix("problem.") for key in keys if key.startswith("problem.")}
    if "tensors" in given:  # they are chosen from the file, whose names then count alone
        layout = None
    if given & {"x0", "tensors"}:
        given |= {"x0", "tensors"}
    if given:
        problem = _with_stored_vectors(config.problem, given, parent, space)
        # A restart clips the old x0.
        inputs = _resolve(problem, "x0" in given, layout, config.resources.memory)
        space, layout = space_of(inputs), inputs.layout
        fingerprints = fingerprints | {k: v for k, v in inputs.fingerprints().items() if k in given}
    check_named(config, layout)
    changed = {key for key, _, _ in fixed_changes(before, config)}
    changed |= {f"problem.{k}" for k, v in parent.fingerprints.items() if v != fingerprints[k]}
    if other_variables := "problem.tensors" in changed:  # of which the search has learned nothing
        changed.add("problem.x0")
    changed |= keys & {"problem.sigma0", "problem.x0"}  # given again, they start afresh
    if keys & {f"objective.{key}" for key in _WHERE}:
        same_name = (
            Path(before.objective.python or "").name == Path(config.objective.python or "").name
        )
        # Naming it again as it was says that it has changed, in a way that no digest need show.
        again = all(getattr(config.objective, k) == getattr(before.objective, k) for k in _WHERE)
        if again or source_digest(config.objective) != status.source_digest:
            changed.add("objective.python")
        elif same_name and status.source_digest:  # it has only moved
            changed.discard("objective.python")
    checks = run.ledger.vitals.checks
    if checks.differs == OBJECTIVE:
        changed.add("objective.python")

    new_objective = any(key.startswith("objective.") for key in changed)
    new_values = new_objective or other_variables or bool(changed & _MEANING_OF_VALUES)
    # The validation steers nothing. Its function may be given again because it was edited.
    new_scores = {key for key in changed if key.startswith("validation.")}
    changed -= new_scores
    new_scores |= keys & {"validation.python", "validation.command"} | changed & {"search.seed"}
    new_scores |= {"validation.python"} if checks.differs == VALIDATION else set()
    plan_for = partial(
        plan_run,
        dimension=n,
        space=space,
        directory=lock.directory.path,
        measured_share=status.worker_share,
        layout=layout,
    )
    try:
        plan = plan_for(config)
    except ResourceError:
        if "search.m" in keys or not changed & _TAKE_MEMORY:
            raise
        # The parent's m may fill the limit, and leave no room for more vectors, or wider ones.
        plan = plan_for(replace(config, search=replace(config.search, m=None)))
    if not changed and plan.parameters.m == old.parameters.m:
        plan = replace(plan, parameters=old.parameters)
        plan.check()
    if new_objective:
        plan = replace(plan, measured_share=None)  # the next start measures it
    unchanged = plan.parameters == old.parameters and not changed and not old.answer.ended
    ages = list(range(old.state.directions))
    if not unchanged:
        ages = [] if other_variables else most_useful(old, plan.parameters)
    rows = _rows(old, ages) if len(old.rows.P) else stored_rows(saved.commit, ages, old.parameters)
    sigma, stuck = old.state.sigma, "search.method" in changed and is_stuck(run)
    if unchanged:
        state, private = old.state, old.private()
    else:
        changes = Changes(
            start="problem.x0" in changed,
            sigma0="problem.sigma0" in changed or stuck,
            scales=bool(changed & {"problem.scales", "problem.lower", "problem.upper"}),
            values=new_values,
            problem=any(key.startswith("problem.") for key in changed),
        )
        state, private = adapt(old, plan.parameters, space, ages, changes)
    if changed & _STEP_RULE and "problem.sigma0" not in changed:
        _say_what_became_of(sigma, state.sigma, space.sigma0)
    if new_scores:  # so that the diagnosis does not compare them with the earlier ones
        state.changed_at = state.generation
    others = {key for key, _, _ in changes_between(before, config, live=True)}
    evaluation = state.evaluations + int(np.count_nonzero(state.marks))
    origin = parent.origin_of_fork(
        str(saved.source.path), evaluation, sorted(changed | new_scores | others)
    )
    info = RunInfo.new(plan, fingerprints, origin)
    history, ledger = info.new_history(), info.new_ledger()
    history.inherit(run.history)
    if not new_values:
        ledger.vitals.checks.best_origin = checks.best_origin
    if not (new_objective or "problem.x0" in changed):
        _keep_totals(run.ledger, ledger, unchanged)
    if not (new_values or new_scores):
        _keep_validations(run.ledger, ledger, space, unchanged)
    populate = copy_of(
        info, space, Contents(state, private, history, ledger, run.seconds), rows, anew=True
    )
    del run, old  # so that the parent's rows are freed once they are copied
    lock.directory.keep_as_private_as(saved.source.file, status.source)
    create(lock, plan, info, space, populate)
    return source_digest(config.objective) if new_objective else status.source_digest


def _say_what_became_of(before: float, sigma: float, sigma0: float) -> None:
    """For a fork with another step rule, which may need long to undo a collapse of σ."""
    if sigma != before:
        log.info("σ was %.3g, and starts again from %.3g.", before, sigma)
    elif sigma * COLLAPSE < sigma0:
        log.warning(
            "The fork keeps σ = %.3g, which has fallen from %.3g. Unless the search is near the "
            "optimum, fork again with a fresh one: add --set problem.sigma0=%r.",
            *(sigma, sigma0, sigma0),
        )


def _keep_totals(old: Ledger, new: Ledger, with_generation: bool) -> None:
    totals, room = old.totals, new.totals.most_numbers
    if 0 < room < (numbers := numbers_in(keys_of(totals.sums))):
        raise InputError(
            f"The run's totals have {numbers:,} numbers, and the fork's population leaves room for "
            f"{room:,}. Lower search.population or max_restarts, or give problem.x0 to start anew."
        )
    if not with_generation:
        totals.forget_generation()
    new.totals, totals.most_numbers = totals, room


def _keep_validations(old: Ledger, new: Ledger, space: Space, same_mean: bool) -> None:
    if not (old.validation and new.validation):
        return
    best = old.validation.best_x
    if best is None or space.holds(best):
        new.validation = replace(old.validation, settings=new.validation.settings)
        if not same_mean:
            new.validation.scores.generation = 0  # so that the new one may be scored


def _resolve(
    problem: Problem, check_start: bool, layout: TensorLayout | None, limit: int | None
) -> Inputs:
    try:
        return resolve(problem, check_start, layout, limit)
    except LengthError as error:
        raise InputError(
            f"{error} A fork keeps the number of variables: for another, start a new run."
        ) from None


def _with_stored_vectors(problem: Problem, given: set[str], info: RunInfo, space: Space) -> Problem:
    """The problem with the run's own copy of each vector not `given`, as its file may change."""
    vectors: dict[str, Any] = {"x0": space.start_low, "lower": space.lower, "upper": space.upper}
    # Narrow bounds have capped the stored scales, and those of fixed variables are 0.
    vectors["scales"] = np.where(space.scales > 0, space.scales, 1.0)
    vectors = {key: v if len(v) > 1 else float(v[0]) for key, v in vectors.items()}
    with contextlib.suppress(ValueError):
        vectors["scales"] = float(info.fingerprints["scales"])
    if space.start_high.size:
        vectors["x0"] = Uniform(vectors["x0"], float(space.start_high[0]))
    stored = {key: vector for key, vector in vectors.items() if key not in given}
    return replace(problem, dimension=info.parameters.dimension, **stored)


def _rows(search: Search, ages: list[int]) -> Iterator[Floats]:
    P, slots = search.rows.P, search.state.slots[ages]
    return (P[slot].copy() for slot in slots)
