"""Algorithm version 2: `noisy` converges at any population, and sound runs keep their points."""

import math
from statistics import median

import numpy as np
import pytest
from lmcma_daemon.search.versions import version_for

from lmcma_daemon.search import Parameters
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


def after(generations, f, n, seed=1, noise=0.0, **chosen):
    search = new_search(n, seed, (-2.0, 3.0), 1.0, noisy=True, **chosen)
    normal = np.random.default_rng(seed).normal
    while search.state.generation < generations and not search.state.ended:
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
def test_version_2_converges_where_version_1_does_not(f, n, population, generations, most, more):
    def at_the_mean(seed, version=None):
        search = after(generations, f, n, seed, population=population, version=version, **more)
        return f(search.mean[None])[0]

    assert median(map(at_the_mean, (1, 2, 3))) < most < at_the_mean(1, version=1)


@pytest.mark.parametrize(
    ("f", "n", "population", "noise"),
    [(sphere, 20, 40, 0), (sphere, 10, 30, 1), (tilted, 10, 20, 0), (rosenbrock, 20, 50, 0)],
)
def test_a_search_that_is_sound_under_version_1_keeps_its_points(f, n, population, noise):
    old, new = (after(300, f, n, noise=noise, population=population, version=v) for v in (1, 2))
    assert new.state.overshoot < math.inf
    new.state.overshoot = 0.0
    assert bits(old) == bits(new)


def test_only_a_run_that_can_diverge_gets_version_2():
    def version(n, **chosen):
        return version_for(Parameters.of(n, 1, **chosen))

    assert {version(n, noisy=True) for n in (*range(1, 300), 10**6)} == {1}
    assert version(5, population=1000) == version(10**6, noisy=True, population=200) == 1
    assert version(5, noisy=True, population=20) == version(5, noisy=True, max_restarts=2) == 2
