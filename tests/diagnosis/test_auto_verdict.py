"""When `auto` stops, what it answers, and whether that is a success."""

import math
import pickle
import re

import numpy as np
import pytest
import scipy.optimize

from lmcma_daemon import LMCMA, minimize
from lmcma_daemon.config.settings import SETTINGS
from tests import phases, shapes

REFUSED = [key for key, setting in SETTINGS["search"].items() if setting.only_for]
ADVICE_FOR_THE_PAPER = re.compile(rf"sigma0|\b({'|'.join(REFUSED)})\b".replace("noisy", "noisy ="))
NOISY = {"noisy": True, "is_mean": True, "mean_cost": 5.0, "mean_error": 1.0}
MINIMUM = {"settled": "converged", "probed_cost": 1.0}


def auto(f, x0=3.0, **settings):
    return minimize(f, np.full(4, x0), method="auto", seed=1, **settings)


def with_state(settings, best_cost=1.0, **scalars):
    """A search after one generation, which has measured these."""
    search = LMCMA([1, 2], method="auto", seed=1, **settings)
    search.tell(points := search.ask(), [best_cost] * len(points))
    state = search._search.state
    state.answer = state.answer._replace(start_cost=9.0, confirming=False, **scalars)
    return search


@pytest.mark.parametrize(
    ("settings", "scalars", "reason", "success", "words"),
    [
        ({}, MINIMUM, "converged", True, "set max_evaluations"),
        ({}, {"settled": "converged"}, "converged", False, "not been probed"),
        ({}, MINIMUM | {"probed_cost": 2.0}, "converged", False, "not been probed"),
        ({}, MINIMUM | NOISY | {"settled": "stalled"}, "stalled", True, "x is the mean"),
        ({}, MINIMUM | {"obstacle": "wall"}, "converged", False, "wall"),
        ({}, {"settled": "converged", "best_cost": math.inf}, "converged", False, "No value"),
        ({}, MINIMUM | {"obstacle": "kink"}, "converged", False, "kink"),
        ({}, MINIMUM | {"obstacle": "floor"}, "converged", False, "single"),
        ({}, MINIMUM | {"settled": "flat", "obstacle": "plateau"}, "flat", False, "plateau"),
        ({"target": 0}, MINIMUM, "converged", False, "target was not reached"),
        ({"max_time": "1h"}, MINIMUM, None, False, "not ended"),
        ({"max_generations": 1}, MINIMUM, "max_generations", True, "converged"),
        ({"max_generations": 1}, {}, "max_generations", False, "raise it"),
        ({"target": 1}, {"repeated_cost": 1.0}, "target", True, "reached"),
        ({"target": 1}, {"repeated_cost": 2.0}, None, False, "not ended"),
        ({"target": 8}, NOISY, "target", True, "reached"),
        ({"target": 7.9}, NOISY, None, False, "not ended"),
        ({"target": 8}, NOISY | {"mean_error": math.inf}, None, False, "not ended"),
        ({"target": 7, "max_generations": 1}, NOISY, "max_generations", False, "luck"),
    ],
)
def test_each_end_is_judged_truly(settings, scalars, reason, success, words):
    result = with_state(settings, **scalars).result
    assert (result.stop_reason, result.success) == (reason, success) and words in result.message
    assert not ADVICE_FOR_THE_PAPER.search(result.message)


def test_no_advice_names_what_auto_decides_itself():
    for f in (lambda x: 1.0, lambda x: math.inf, lambda x: x[0]):
        result = auto(f, max_generations=200)
        assert not result.success and not ADVICE_FOR_THE_PAPER.search(result.message)


def test_a_budget_goes_to_wider_searches_and_steers_no_point():
    alone, longer = [], []
    first = auto(lambda x: alone.append(x) or shapes.smooth(x))
    assert first.success and first.stop_reason == "converged" and first.fun < 1e-10
    assert (first.start_value, first.mean_error) == (shapes.smooth(np.full(4, 3.0)), 0)
    second = auto(lambda x: longer.append(x) or shapes.smooth(x), max_evaluations=first.nfev + 100)
    assert second.stop_reason == "max_evaluations" and np.array_equal(alone, longer[: first.nfev])


@pytest.mark.parametrize("sign", [1, -1])
def test_under_noise_the_answer_is_the_mean_with_its_error(sign):
    rng, seen, offered = np.random.default_rng(0), [], []

    def f(x):
        seen.append(x @ x + rng.normal())
        return sign * seen[-1]

    result = auto(f, maximize=sign < 0, max_generations=150, callback=offered.append)
    assert result.phase == "averaging" and result.fun == result.mean_value
    assert np.array_equal(result.x, result.mean) and np.array_equal(offered[-1], result.x)
    assert abs(sign * result.fun - result.x @ result.x) < 5 * result.mean_error < 3
    assert min(seen) < sign * result.fun - 1 and sign * result.start_value > 30


def test_luck_meets_no_target_even_in_the_opening():
    rng = np.random.default_rng(0)
    result = auto(lambda x: x @ x + rng.normal(), x0=0.01, target=-0.9, max_generations=100)
    assert result.stop_reason == "max_generations" and "luck" in result.message


def test_ask_and_tell_shows_the_figures_and_can_be_pickled():
    search = LMCMA(**phases.AUTO)
    assert (search.phase, search.start_value, search.mean_value) == ("opening", None, None)
    for _ in range(40):
        phases.step(search, shapes.noisy)
    twin = pickle.loads(pickle.dumps(search))
    assert np.array_equal(twin.ask(), search.ask()) and twin.mean_error == search.mean_error > 0
    assert search.best_value == search.mean_value and np.array_equal(search.best_x, search.mean)


def test_the_papers_method_that_ends_in_noise_gives_no_lucky_value_and_names_auto():
    rng = np.random.default_rng(0)
    result = minimize(lambda x: x @ x + rng.normal(), np.ones(4), method="lmcma", seed=1)
    assert abs(result.fun - result.x @ result.x) < 4 * result.mean_error < 2
    assert not result.success and 'method = "auto"' in result.message


def test_the_result_has_the_phase_also_as_scipys_class():
    result = scipy.optimize.minimize(
        lambda x: x @ x, np.ones(3), method=minimize, options={"method": "auto", "maxiter": 1}
    )
    assert (result.phase, result.start_value) == ("opening", 3)


@pytest.mark.parametrize("sigma0", [None, 1e-3])
def test_a_plane_in_a_box_is_followed_to_its_corner(sigma0):
    box = {"lower": -1, "upper": 1, "max_evaluations": 2000}
    result = minimize(math.fsum, np.zeros(10), sigma0, method="auto", seed=1, **box)
    assert result.fun == pytest.approx(-10, abs=1e-6)
