"""`noisy` converges at any population, and sound runs keep their points."""

import math
from statistics import median
from unittest import mock

import numpy as np
import pytest

from lmcma_daemon.search import Parameters, method_of
from lmcma_daemon.search.paper.large_population import LargePopulationSearch
from lmcma_daemon.search.paper.search import PaperSearch
from tests.search.driving import bits, new_search

BOX = {"lower": -2.0, "upper": 3.0}


def sphere(x):
    return np.sum(x * x, axis=1)


def ellipsoid(x):
    return x * x @ np.geomspace(1, 1e3, x.shape[1])


def tilted(x):
    return sphere(np.cumsum(x, axis=1))


def rosenbrock(x):
    return np.sum(100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (1 - x[:, :-1]) ** 2, axis=1)


def after(generations, f, n, seed=1, noise=0.0, plain=False, **chosen):
    with mock.patch("lmcma_daemon.search.methods.can_diverge", lambda *_: not plain):
        search = new_search(n, seed, (-2.0, 3.0), 1.0, noisy=True, **chosen)
    normal = np.random.default_rng(seed).normal
    while search.state.generation < generations and not search.state.answer.ended:
        values = f(np.array(list(search.stream(search.pending))))
        for index, value in enumerate((values + normal(0, noise, len(values))).tolist()):
            search.record(index, value)
        search.tell()
    return search


@pytest.mark.parametrize(
    ("f", "n", "population", "generations", "most", "more"),
    [
        (sphere, 1, 6, 400, 1e-6, {}),
        (sphere, 20, 200, 80, 1e-6, {}),
        (sphere, 10, 1000, 40, 1e-2, {}),
        (sphere, 5, 64, 100, 0.05, {"noise": 1.0}),
        (sphere, 20, 70, 150, 1e-4, {"space": BOX}),
        (sphere, 2, 300, 40, 1e-3, {"space": BOX}),
        (ellipsoid, 10, 30, 400, 1e-3, {}),
        (ellipsoid, 5, 50, 150, 1e-6, {"learn_scales": True}),
        (rosenbrock, 5, 100, 260, 1e-6, {}),
        (lambda x: sphere(x[:, :2]), 20, 40, 300, 1e-4, {}),
    ],
)
def test_it_converges_where_plain_cumulation_does_not(f, n, population, generations, most, more):
    def at_the_mean(seed, plain=False):
        search = after(generations, f, n, seed, population=population, plain=plain, **more)
        return f(search.mean[None])[0]

    assert median(map(at_the_mean, (1, 2, 3))) < most < at_the_mean(1, plain=True)


@pytest.mark.parametrize(
    ("f", "n", "population", "noise"),
    [(sphere, 20, 40, 0), (sphere, 10, 30, 1), (tilted, 10, 20, 0), (rosenbrock, 20, 50, 0)],
)
def test_a_search_that_is_sound_with_plain_cumulation_keeps_its_points(f, n, population, noise):
    old, new = (
        after(300, f, n, noise=noise, population=population, plain=v) for v in (True, False)
    )
    assert new.own.overshoot < math.inf
    new.own.overshoot = 0.0
    assert bits(old) == bits(new)


def test_only_a_run_that_can_diverge_is_watched():
    def kind(n, **chosen):
        return method_of(Parameters.of(n, 1, **chosen))

    assert {kind(n, noisy=True) for n in (*range(1, 300), 10**6)} == {PaperSearch}
    assert kind(5, population=1000) == kind(10**6, noisy=True, population=200) is PaperSearch
    assert (
        kind(5, noisy=True, population=20)
        == kind(5, noisy=True, max_restarts=2)
        is LargePopulationSearch
    )
