"""Carries a search over to other parameters or another space, as a fork does."""

import math
from dataclasses import dataclass

import numpy as np

from .directions import least_useful
from .parameters import Parameters
from .precision import converted, copy_into
from .search import Search
from .space import Space
from .state import State


@dataclass(frozen=True)
class Changes:
    """What a fork changes in the problem, apart from the parameters."""

    start: bool  # the mean moves to the space's start
    sigma0: bool  # σ starts again
    scales: bool  # or bounds: the learned scales start again
    values: bool  # another objective, sign or precision: no earlier value counts
    problem: bool  # anything about the space: the last generation cannot be compared with
    diverged: bool  # the search starts again from its best point, and has no direction left


def most_useful(state: State, p: Parameters) -> list[int]:
    """The ages of the directions that UpdateSet would keep with this m, the newest included."""
    kept: list[int] = []
    if state.auto or p.method == "auto":  # its rows may be pairs, and it opens without any
        return kept
    for age in range(state.directions):
        if len(kept) == p.m:
            del kept[least_useful(state.born[kept].tolist(), p.n_steps)]
        kept.append(age)
    return kept


def adapt(old: Search, p: Parameters, space: Space, ages: list[int], changes: Changes) -> State:
    """The old search's state for `p` and `space`, with the directions of these ages.

    It takes over the old arrays. The generation in progress starts again, as its points may differ.
    """
    was, count = old.state, len(ages)
    scalars = {name: value for name, value in was.scalars().items() if name != "auto"}
    s = State.blank(p, **scalars, **was.observations())
    s.best_x, s.best_cost = old.best_x, old.leader()[1]
    s.best_violation = old.best_violation
    s.mean, s.path = was.mean, converted(was.path, s.path.dtype.str)
    if was.auto or s.auto:
        _reopen(old, s, changes)
    if p.noisy != old.parameters.noisy:
        s.success = 0.0
    elif p.noisy:
        s.sigma_path = was.sigma_path
    if p.learn_scales and old.parameters.learn_scales and not (changes.scales or changes.diverged):
        s.scales, s.scale_path, s.swing = was.scales, was.scale_path, was.swing
    elif p.learn_scales:
        s.scales[:] = space.scales
    s.directions, s.born[:count] = count, was.born[ages]
    s.gram[:count, :count] = was.gram[np.ix_(ages, ages)]
    s.flat_for, s.ended, s.lowest_median, s.changed_at = 0, "", math.inf, s.generation

    if changes.start:
        space.start(p.seed, s.restarts, s.mean)
    elif changes.diverged or space is not old.space:
        old.space.fold(s.mean)
        if changes.diverged:
            s.mean[:] = s.best_x
        np.clip(s.mean, space.lower, space.upper, out=s.mean)
        space.unfold(s.mean)
    if changes.sigma0 or was.ended or changes.diverged:
        s.sigma, s.success = space.sigma0, 0.0
        s.overshoot = math.inf if s.overshoot == math.inf else 0.0
    if changes.diverged:
        s.path[:] = s.sigma_path[:] = 0
        s.overshoot = math.inf
    if changes.start or changes.values or changes.diverged:
        s.valid_from = s.generation

    s.best_x = converted(s.best_x, p.dtype)
    if changes.values or not space.holds(s.best_x):
        s.best_cost, s.median_cost, s.best_violation = math.inf, math.inf, 0.0
        space.fold(copy_into(s.best_x, s.mean))
    size = p.population_after(s.restarts)
    if changes.values or size != old.population or changes.problem:
        s.has_previous = False
    else:
        s.previous_costs[:size] = was.previous_costs[:size]
    return s


def _reopen(old: Search, s: State, changes: Changes) -> None:
    """Prepare a fork from or to `auto`, which goes on from the answer with no paths."""
    was = old.state
    s.path[:] = was.sigma_path[:] = was.scale_path[:] = was.swing[:] = 0
    s.success = s.overshoot = 0.0
    s.restarts, s.restarted_at = 0, s.generation
    if was.auto and s.auto and not changes.values:
        s.auto.varied = was.auto.varied
        if not (changes.start or changes.scales):  # other bounds may shut x0 out
            s.auto.start_cost = was.auto.start_cost
    noisy = was.auto.best_is_luck if was.auto else old.parameters.noisy
    s.mean[:] = old.mean if noisy or s.best_cost == math.inf else s.best_x
    old.space.unfold(s.mean)
    if noisy:
        s.best_cost = math.inf  # it was luck, and the fork would take it to be exact
