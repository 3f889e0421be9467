"""Sampling without mirrors."""

import numpy as np
import pytest

from lmcma_daemon.search.auto.rules.one_sided import OneSided
from tests.search.auto.problems import auto, rule_of, sample_first, sphere
from tests.search.driving import step


@pytest.fixture(autouse=True)
def many_variables(monkeypatch):
    sample_first(monkeypatch)


def descending(f):
    search = auto()
    while search.answer.phase == "opening":
        step(search, f)
    assert type(rule_of(search)) is OneSided
    return search


def test_no_probe_mirrors_another():
    search = descending(sphere)
    mean = search.mean
    steps = step(search, sphere)[2:] - mean
    sums = np.linalg.norm(steps[:, None] + steps, axis=2)
    assert sums.min() > np.linalg.norm(steps, axis=1).min() / 2


def test_a_step_that_did_harm_is_taken_back_and_halved():
    search = descending(sphere)
    before = search.mean
    step(search, sphere)
    sigma, moved = search.state.sigma, search.mean
    assert sphere(moved) < sphere(before)
    step(search, lambda x: sphere(x) + 1e3 * np.array_equal(x, moved))
    assert np.array_equal(search.mean, before) and search.state.sigma == sigma / 2


def test_values_that_tie_end_its_turn_with_the_sigma_that_it_began_with():
    search = descending(sphere)
    sigma = search.state.sigma
    for _ in range(4):
        step(search, lambda x: 0.0)
    assert search.answer.phase == "opening" and search.state.sigma == sigma
