"""Values of few levels repeat by chance, which must not pass for a target that is met."""

import numpy as np
import pytest

from lmcma_daemon import LMCMA, minimize

X0 = np.full(6, 3.0)
METHODS = pytest.mark.parametrize("method", ["auto", "lmcma"])


def told(values, **settings):
    """The search after each generation has had one of these values at all its points."""
    search = LMCMA(X0, 1.0, seed=1, target=0.01, **settings)
    for value in values:
        if not search.stop_reason:
            search.tell(points := search.ask(), [value] * len(points))
    return search


@METHODS
@pytest.mark.parametrize("trials", [1, 2])
def test_an_error_rate_of_three_tenths_never_meets_a_target_of_one(method, trials):
    def f(x, seed):
        return np.random.default_rng(seed).binomial(trials, 0.3) / trials

    settings = {"method": method, "provide": ["seed"], "target": 0.1, "max_evaluations": 100}
    assert not any(minimize(f, X0, 1.0, seed=seed, **settings).success for seed in range(40))


@METHODS
def test_the_medians_that_repeats_carry_on_are_no_evidence(method):
    assert not told([0.0, 0.0, 1.0, *[0.0] * 14], method=method).stop_reason


def test_equal_repeats_are_not_exact_once_others_have_differed():
    search = told([0.0, *[1.0, 0.0] * 8, *[0.0] * 129])
    assert not search.stop_reason and search.phase != "confirming"
    assert told([0.0] * 33).stop_reason == "target"


@METHODS
def test_exact_steps_meet_their_target_with_32_repeats(method):
    values = []

    def f(x):
        values.append(float(np.floor(x @ x)))
        return values[-1]

    result = minimize(f, X0, 1.0, method=method, seed=1, target=0, max_evaluations=5000)
    assert result.success and result.nfev - values.index(0) < 32 + 20
