"""A new run from the state of another, with other settings."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.config import Problem, Uniform, fixed_changes, from_table, resolve, to_table
from lmcma_daemon.core import Parameters, Search, Space, State
from lmcma_daemon.core.directions import least_useful
from lmcma_daemon.errors import InputError
from lmcma_daemon.memory import Plan, plan_run
from lmcma_daemon.objectives import source_digest
from lmcma_daemon.storage.commit import Commit
from lmcma_daemon.storage.directory import RunDirectory
from lmcma_daemon.storage.lock import Lock

from . import copies
from .identity import LIBRARY_ARGS, Identity, space_of
from .opening import create, recover, transplant
from .reading import Reading, Source, stored_rows
from .run import Run


def fork(source: Source, directory: RunDirectory, sets: Sequence[str]) -> Run:
    """Returns the new run, closed."""
    if directory.holds_run():
        raise InputError(f"{directory.path} already holds a run. Fork into a new directory.")
    with Lock(directory) as lock:
        code = source.steadily(lambda commit: _create(Reading(source, commit), commit, lock, sets))
        run = recover(lock)
        try:
            run.notes.source_digest, run.notes.edited = code
            copies.write_config(directory, run.config)
            run.automatic_snapshot()
        finally:
            run.close("stopped")
        return run


def _create(
    reading: Reading, commit: Commit, lock: Lock, sets: Sequence[str]
) -> tuple[str | None, bool]:
    """Returns the notes on the code that gave the new run's values."""
    parent, before, notes = reading.identity, reading.config, reading.notes
    n, keys = parent.parameters.dimension, {text.partition("=")[0].strip() for text in sets}
    config = from_table(to_table(before), sets)
    if config.objective.is_named and LIBRARY_ARGS in config.objective.args:
        config = from_table(to_table(config), [f"objective.args.{LIBRARY_ARGS}=none"])
    if "resources.memory" in keys and "search.m" not in keys:
        config = replace(config, search=replace(config.search, m=None))
    if config.problem.dimension not in (n, None):
        raise InputError(f"A fork keeps problem.dimension, {n}. Start a new run instead.")
    course = reading.load()
    old, fingerprints = course.search, parent.fingerprints
    space = old.space
    given = {key.removeprefix("problem.") for key in keys if key.startswith("problem.")}
    if given:
        problem = _with_stored_vectors(config.problem, given, parent, space)
        inputs = resolve(problem, check_start="x0" in given)  # a restart clips the old one
        space = space_of(inputs)
        fingerprints = fingerprints | {k: v for k, v in inputs.fingerprints().items() if k in given}
    changed = {key for key, _, _ in fixed_changes(before, config)}
    changed |= {f"problem.{k}" for k, v in fingerprints.items() if v != parent.fingerprints[k]}
    changed |= keys & {"problem.sigma0", "problem.x0"}  # given again, they start afresh
    if keys & {"objective.python", "objective.command", "objective.folder"}:
        same_name = (
            Path(before.objective.python or "").name == Path(config.objective.python or "").name
        )
        if notes.edited or source_digest(config.objective) != notes.source_digest:
            changed.add("objective.python")
        elif same_name and notes.source_digest:  # it has only moved
            changed.discard("objective.python")

    new_objective = any(key.startswith("objective.") for key in changed)
    plan: Plan = plan_run(config, n, space, lock.directory.path, notes.worker_share)
    if not changed and plan.parameters.m == old.parameters.m:
        plan = replace(plan, parameters=old.parameters)
        plan.check()
    if new_objective:
        plan = replace(plan, measured_share=None)  # the next start measures it
    ages = _most_useful(old.state, plan.parameters)
    rows = _rows(old, ages) if len(old.rows.P) else stored_rows(commit, ages, n)
    if plan.parameters == old.parameters and not (changed or old.state.ended):
        state = old.state
    else:
        state = _adapt(old, plan.parameters, space, ages, changed, new_objective)
    identity = Identity.new(config, plan.parameters, fingerprints, forked_from=parent.run_id)
    populate = transplant(identity, space, state, course.table, course.seconds, rows)
    del course, old  # so that the parent's rows are freed once they are copied
    create(lock, plan, identity, space, populate)
    if new_objective:
        return source_digest(config.objective), False
    return notes.source_digest, notes.edited


def _with_stored_vectors(problem: Problem, given: set[str], run: Identity, space: Space) -> Problem:
    """Only the vectors that were given are read. The files of the others may have changed."""
    vectors: dict[str, Any] = {"x0": space.start_low, "lower": space.lower, "upper": space.upper}
    # Narrow bounds have capped the stored scales, and those of fixed variables are 0.
    vectors["scales"] = np.where(space.scales > 0, space.scales, 1.0)
    vectors = {key: v if len(v) > 1 else float(v[0]) for key, v in vectors.items()}
    with contextlib.suppress(ValueError):
        vectors["scales"] = float(run.fingerprints["scales"])
    if space.start_high.size:
        vectors["x0"] = Uniform(vectors["x0"], float(space.start_high[0]))
    stored = {key: vector for key, vector in vectors.items() if key not in given}
    return replace(problem, dimension=run.parameters.dimension, **stored)


def _rows(search: Search, ages: list[int]) -> Iterator[Floats]:
    P, slots = search.rows.P, search.state.slots[ages]
    return (P[slot].copy() for slot in slots)


def _most_useful(state: State, p: Parameters) -> list[int]:
    """The directions that UpdateSet would have kept with this m. The newest is among them."""
    kept: list[int] = []
    for age in range(state.directions):
        if len(kept) == p.m:
            del kept[least_useful(state.born[kept].tolist(), p.n_steps)]
        kept.append(age)
    return kept


def _adapt(
    old: Search,
    p: Parameters,
    space: Space,
    ages: list[int],
    changed: set[str],
    new_objective: bool,
) -> State:
    """The generation in progress starts again, since its points may differ now."""
    was, count = old.state, len(ages)
    s = State.blank(p, **was.scalars())
    s.best_x, s.best_cost = old.best_x, old.leader()[1]
    s.mean, s.path = was.mean, was.path
    if p.noisy != old.parameters.noisy:
        s.success = 0.0
    elif p.noisy:
        s.sigma_path = was.sigma_path
    rescaled = changed & {"problem.scales", "problem.lower", "problem.upper"}
    if p.learn_scales and old.parameters.learn_scales and not rescaled:
        s.scales, s.scale_path, s.swing = was.scales, was.scale_path, was.swing
    elif p.learn_scales:
        s.scales[:] = space.scales
    s.directions, s.born[:count] = count, was.born[ages]
    s.gram[:count, :count] = was.gram[np.ix_(ages, ages)]
    s.flat_for, s.ended, s.lowest_median = 0, "", math.inf

    if "problem.x0" in changed:
        space.start(p.seed, s.restarts, s.mean)
    elif space is not old.space:
        old.space.fold(s.mean)
        np.clip(s.mean, space.lower, space.upper, out=s.mean)
        space.unfold(s.mean)
    if "problem.sigma0" in changed or was.ended:
        s.sigma, s.success = space.sigma0, 0.0

    new_values = new_objective or "problem.maximize" in changed
    if new_values or (s.best_x < space.lower).any() or (s.best_x > space.upper).any():
        s.best_cost = s.median_cost = math.inf
        s.best_x[:] = s.mean
        space.fold(s.best_x)
    size = p.population_after(s.restarts)
    if new_values or size != old.population or any(key.startswith("problem.") for key in changed):
        s.has_previous = False
    else:
        s.previous_costs[:size] = was.previous_costs[:size]
    return s
