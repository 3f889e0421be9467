"""The rule for noise that a generation shares, and the opening that leads to it."""

import math

import numpy as np
import pytest

from lmcma_daemon import LMCMA, minimize, open_state

X0 = np.linspace(-2, 2, 20)
_rng = np.random.default_rng(0)
INPUTS, HEAD = _rng.normal(size=(200, 16)) + 1, _rng.normal(size=16) / 4
WEIGHTS = 0.04 * _rng.normal(size=16 * 16)


def lopsided(x):
    """Its least value is 0, and far probes would find that elsewhere."""
    return float(np.sum(np.exp(x) - x - 1))


def sphere(x):
    return float(np.sum((x - 1) ** 2))


def margins(w, seed=None):
    """Of a layer before a normalisation, which the size of the weights does not change."""
    rows = INPUTS if seed is None else INPUTS[np.random.default_rng(seed).integers(200, size=16)]
    z = rows @ w.reshape(16, 16)
    return np.sign(rows[:, 0] - 1) * (z @ HEAD) / z.std(axis=1)


def loss(w, seed=None):
    return float(np.logaddexp(0, -margins(w, seed)).mean())


def errors(w, seed=None):
    return float(np.mean(margins(w, seed) < 0))


def tune(f, x0, budget, **more):
    return minimize(f, x0, **{"provide": ["seed"], "seed": 1, "max_evaluations": budget} | more)


def with_noise(f, size=1.0, own=0.0):
    rng = np.random.default_rng(1)
    return lambda x, seed: f(x) + size * np.random.default_rng(seed).normal() + own * rng.normal()


@pytest.mark.parametrize("noise", [1, 1000])
def test_shared_noise_does_not_drive_the_probes_out(noise):
    result = tune(with_noise(lopsided, noise), X0, 3000, sigma0=1.0)
    assert result.phase == "shared_noise" and lopsided(result.x) < 1e-4


def test_noise_of_each_point_s_own_still_gets_far_probes():
    result = tune(with_noise(lopsided, own=1.0), X0, 3000, sigma0=1.0)
    assert result.phase == "averaging" and result.sigma > 0.3


def test_a_jitter_beside_the_shared_noise_is_let_off():
    assert tune(with_noise(lopsided, own=0.005), X0, 300).phase == "shared_noise"


def test_own_noise_with_few_values_is_not_taken_for_shared():
    rng = np.random.default_rng(1)
    ends = [tune(lambda x, seed: rng.integers(2), X0, 200, seed=seed) for seed in range(30)]
    assert {result.phase for result in ends} <= {"averaging", "opening"}


@pytest.mark.parametrize("noise, phase", [(0, "cumulation"), (0.01, "shared_noise")])
def test_a_rough_objective_is_not_taken_for_exact_while_its_noise_is_faint(noise, phase):
    f = with_noise(lambda x: float(x @ x + 10 * np.sin(1e4 * x).sum()), noise)
    assert tune(f, X0, 700, sigma0=1.0).phase == phase


def test_exact_rules_take_over_once_the_noise_has_gone():
    calls = []

    def f(x, seed):
        calls.append(seed)
        return with_noise(sphere, len(calls) < 200)(x, seed)

    result = tune(f, X0, 3000)
    assert result.fun < 1e-15 and not result.mean_error and result.history["phase"].max() > 0


@pytest.mark.parametrize("f", [loss, errors])
def test_the_opening_is_short_and_no_probe_is_far(f):
    distances = []

    def watched(w, seed):
        distances.append(np.std(w - WEIGHTS) / WEIGHTS.std())
        return f(w, seed)

    assert tune(watched, WEIGHTS, 150).phase == "shared_noise" and max(distances) < 1


@pytest.mark.parametrize("f", [loss, errors])
def test_weights_before_a_normalisation_gain_and_do_not_run_away(f):
    result = tune(f, WEIGHTS, 4000)
    assert f(result.x) < f(WEIGHTS) / 2
    assert result.x.std() < 3 * WEIGHTS.std() and result.sigma < 2 * WEIGHTS.std()


@pytest.mark.parametrize("f", [loss, errors])
def test_nor_do_they_if_the_minibatches_ignore_the_seed(f):
    rng = np.random.default_rng(1)
    result = tune(lambda w, seed: f(w, rng.integers(2**31)), WEIGHTS, 6000)
    assert result.phase == "averaging" and result.mean.std() < 2.5 * WEIGHTS.std()


def test_a_loose_box_is_no_scale_for_weights():
    result = tune(loss, WEIGHTS, 2000, bounds=[(-1000, 1000)] * len(WEIGHTS))
    assert loss(result.x) < 0.7 * loss(WEIGHTS) and result.x.std() < 2.5 * WEIGHTS.std()


def test_noise_that_rarely_shows_is_still_taken_for_shared():
    def f(x, seed):
        return round(sphere(x)) + (np.random.default_rng(seed).random() < 0.1)

    phases = [tune(f, X0, 600, seed=seed).phase for seed in range(1, 9)]
    assert phases.count("shared_noise") > phases.count("averaging")


def test_sigma_passes_its_cap_while_no_probe_differs():
    result = tune(with_noise(lambda x: sphere(np.round(x) - 3)), np.ones(10), 2500)
    assert sphere(np.round(result.x) - 3) < 10  # from 90, with steps four times the cap


@pytest.mark.parametrize("x0, most", [(np.ones(20), 50), (X0 + 0.1, 3)])
def test_nothing_runs_away_once_the_reward_is_full(x0, most):
    result = tune(with_noise(lambda x: max(-1.0, x0.mean() - x.mean())), x0, 5000)
    assert result.x.mean() > x0.mean() + 1 and np.abs(result.mean).mean() < most


def test_steps_that_gain_nothing_do_not_add_up():
    def chaos(x, seed):
        return math.sin(1e6 * math.fsum(x) + seed)

    with LMCMA(np.tile(WEIGHTS, 16), seed=1) as search:
        for generation in range(500):
            points = search.ask()
            size = points[1].std()  # of the mean
            search.tell(points, [chaos(x, generation) for x in points])
        assert 1.3 < size / WEIGHTS.std() < 2  # a free walk would pass 3
        assert search.sigma == pytest.approx(WEIGHTS.std() / 4, rel=0.05)  # it keeps moving


@pytest.mark.parametrize("unit", [2.0**-40, 2.0**40])
def test_the_unit_of_the_weights_changes_nothing(unit):
    plain, other = tune(loss, WEIGHTS, 600), tune(loss, unit * WEIGHTS, 600)
    assert other.mean / unit == pytest.approx(plain.mean, rel=1e-6)


def test_each_tensor_has_its_own_scale_also_after_a_resume(tmp_path):
    x0 = {"bias": np.zeros(8), "large": 1e4 * X0, "middle": X0, "small": 1e-4 * X0}
    sizes = {"bias": 1.0, "large": 1e4, "middle": 1.0, "small": 1e-4}

    def f(x):
        return sum(sphere(x[name] / size) for name, size in sizes.items())

    whole = tune(with_noise(f), x0, 2500, named=True)
    assert f(whole.tensors) < f(x0) / 1000
    for budget in (6, 2500):  # the noise has not shown by the first
        tune(with_noise(f), x0, budget, named=True, directory=tmp_path / "run", recheck=False)
    with open_state(tmp_path / "run") as state:
        assert np.array_equal(state.best_x, whole.x)


def test_a_given_sigma0_is_believed():
    assert tune(errors, WEIGHTS, 1000, sigma0=0.03).sigma == pytest.approx(0.03, rel=0.3)


@pytest.mark.parametrize("x0", [0.0, 1.0])
def test_a_smooth_objective_may_have_its_optimum_far_beyond_the_size_of_x0(x0):
    result = tune(with_noise(lambda x: sphere(x / 1000), 0.1), np.full(20, x0), 2000)
    assert sphere(result.x / 1000) < 1e-3


def test_it_leaves_a_corner_of_the_bounds():
    assert sphere(tune(with_noise(sphere), np.zeros(20), 1500, bounds=[(0, 10)] * 20).x) < 0.01


def test_a_fixed_variable_gives_x0_no_size():
    x0, bounds = np.r_[1.0, np.zeros(9)], [(1, 1)] + [(None, None)] * 9
    assert sphere(tune(with_noise(sphere), x0, 1500, bounds=bounds).x) < 0.01


def test_constraints_that_conflict_do_not_drive_it_away():
    def f(x, seed):
        return {"value": with_noise(sphere)(x, seed), "constraints": [x[0] + 1, 1 - x[0]]}

    result = tune(f, np.zeros(10), 6000, constraints=2)
    assert not result.feasible and np.abs(result.mean).max() < 10


def test_it_reaches_constraints_that_are_far_from_x0():
    def f(x, seed):
        return {"value": with_noise(lambda x: x @ x)(x, seed), "constraints": [50 - x.sum()]}

    result = tune(f, np.zeros(10), 3000, constraints=1)
    assert result.feasible and result.x == pytest.approx(5, abs=0.1)


@pytest.mark.parametrize("population, size", [(None, 18), (20, 20), (40, 40), (6, 6)])
def test_a_generation_is_small_unless_a_population_is_given(population, size):
    result = tune(loss, WEIGHTS, 600, population=population)
    assert np.diff(result.history["evaluations"])[-1] == size
