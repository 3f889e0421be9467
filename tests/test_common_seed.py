"""`auto` with one seed for each generation, as in the examples: values compare only within one."""

import numpy as np
import pytest

from lmcma_daemon import LMCMA

X0 = np.linspace(-2, 2, 20)


def lopsided(x):
    """Its least value is 0, and far probes would find that elsewhere."""
    return float(np.sum(np.exp(x) - x - 1))


def run(f, noise, generations, own_noise=0.0):
    rng = np.random.default_rng(1)
    with LMCMA(X0, 1.0, method="auto", seed=1) as search:
        for _ in range(generations):
            points, shared = search.ask(), noise * rng.normal()
            search.tell(points, [f(x) + shared + own_noise * rng.normal() for x in points])
        return search.mean, search.sigma, search.phase


@pytest.mark.parametrize("noise", [1, 1000])
def test_noise_that_a_generation_shares_does_not_drive_the_probes_out(noise):
    mean, _, phase = run(lopsided, noise, 250)
    assert phase == "averaging" and lopsided(mean) < 1e-4


def test_noise_of_each_point_s_own_still_gets_far_probes():
    _, sigma, _ = run(lopsided, 1, 250, own_noise=1)
    assert sigma > 0.3


@pytest.mark.parametrize("noise, phase", [(0, "cumulation"), (0.01, "averaging")])
def test_a_rough_objective_is_not_taken_for_exact_while_its_noise_is_faint(noise, phase):
    assert run(lambda x: float(x @ x + 10 * np.sin(1e4 * x).sum()), noise, 60)[2] == phase


def test_the_probes_begin_nearer_if_far_ones_all_look_alike():
    def first_radius(reach):
        def f(x):
            return float(np.sin(1e4 * np.exp(x)).sum() * min(np.abs(x - X0).max(), reach))

        return next(r[1] for g in range(1, 40) if (r := run(f, 1, g))[2] == "averaging")

    assert first_radius(1e-3) < 0.04 < first_radius(1e3)
