"""Under noise the mean is compared with x0 on the same seeds, and x0 answers until it is beaten."""

import math

import numpy as np
import pytest

from lmcma_daemon.search import Space
from lmcma_daemon.search.auto.comparison import SPARSE
from lmcma_daemon.search.auto.gain_tests import GainTest, LongRun
from lmcma_daemon.search.thinning import stride
from lmcma_daemon.search.x0 import distance_from_x0, form_x0
from tests.search.driving import bits, new_search, record, restored, step

N = 6
RAMP = np.arange(1, 49) / 48


def share_shown(series):
    shown = 0
    for differences in series:
        test = GainTest()
        for difference in differences.tolist():
            test.take(difference)
        shown += test.is_shown
    return shown / len(series)


@pytest.mark.parametrize(
    ("draw", "least", "most"),
    [
        (lambda rng: rng.normal(size=(400, 48)), 0, 0.04),
        (lambda rng: rng.standard_cauchy((400, 48)), 0, 0.04),
        (lambda rng: rng.normal(size=(400, 48)) + RAMP, 0.9, 1),
        (lambda rng: rng.normal(size=(20, 1000)) + 0.2, 1, 1),
        (lambda rng: rng.normal(size=(20, 48)) + 3 - 1e9 * (RAMP == 1), 1, 1),
        (lambda rng: np.full((1, 48), 1.7e308), 1, 1),
        (lambda rng: np.zeros((1, 48)), 0, 0),
    ],
    ids=["none", "cauchy", "growing", "a fifth", "an outlier", "a penalty", "ties"],
)
def test_a_gain_is_shown_and_chance_is_not(draw, least, most):
    assert least <= share_shown(draw(np.random.default_rng(1))) <= most


def averaging(f, x0=1.0, **chosen):
    search = new_search(N, 1, x0, 0.5, method="auto", **chosen)
    while not search.state.x0_index:
        step(search, f)
    return search


def noisy(f, size=1.0):
    rng = np.random.default_rng(2)
    return lambda x: f(x) + size * rng.normal()


def sphere(x):
    return float(x @ x)


@pytest.mark.parametrize("population", [6, 7, 8, 9, 16])
def test_x0_never_makes_a_generation_larger_and_is_rare_once_it_is_plainly_beaten(population):
    search = averaging(f := noisy(sphere, 3.0), x0=3.0, population=population)
    counts = []
    for _ in range(40 * SPARSE):
        index, points = search.state.x0_index, step(search, f)
        assert population - 1 <= len(points) <= population
        assert not index or (points[index] == 3).all()
        counts.append(bool(index))
    assert sum(counts[:8]) == (4 if population == 6 else 8) and sum(counts[-10 * SPARSE :]) == 10
    answer = search.answer
    assert not answer.is_x0 and sphere(search.answer_x) < 2
    assert abs(answer.start_cost - 54) < 3 * answer.start_error < 3


@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize("x0", [0.1, (-1.0, 1.0)], ids=["given", "drawn"])
def test_x0_is_the_answer_while_nothing_is_better(x0, precision):
    space = {"lower": -0.5, "upper": 2.0}
    start = new_search(N, 1, x0, 0.5, space, method="auto", precision=precision).best_x
    f = noisy(lambda x: sphere(x - start))
    search = averaging(f, x0, space=space, precision=precision)
    for _ in range(60):
        search.recipe(index := search.state.x0_index).form(formed := np.empty_like(start))
        assert np.array_equal(step(search, f)[index], start) and np.array_equal(formed, start)
    answer = search.answer
    assert answer.is_x0 and answer.cost == answer.start_cost and not search.can_be_probed
    assert np.array_equal(search.answer_x, start)
    assert answer.distance == pytest.approx(math.sqrt(sphere(search.mean - start) / N), rel=1e-4)
    twin = restored(search)
    assert np.array_equal(step(twin, sphere), step(search, sphere)) and bits(twin) == bits(search)


def test_a_value_of_x0_is_never_the_best_point_and_moves_no_other():
    searches = [averaging(noisy(sphere)) for _ in range(2)]
    for search, of_x0 in zip(searches, (-1e9, 1e9), strict=True):
        for index, x in enumerate(search.stream(search.pending)):
            record(search, index, of_x0 if index == search.state.x0_index else sphere(x))
        assert search.answer.best_cost > -100
        search.tell()
    one, other = searches
    assert one.answer.best_cost > -100 and one.state.median_cost == other.state.median_cost
    assert np.array_equal(step(one, sphere), step(other, sphere))


def test_a_gain_that_is_lost_gives_the_answer_back_to_x0():
    search = averaging(f := noisy(sphere, 3.0), x0=3.0)
    for _ in range(200):
        step(search, f)
    assert not search.answer.is_x0
    for _ in range(40):
        step(search, lambda x: f(x) + 100 * (x != 3).any())
    assert search.answer.is_x0 and (search.answer_x == 3).all()


def test_a_large_gain_under_cauchy_noise_is_the_answer_nearly_always():
    lost = 0
    for seed in range(20):
        draw = np.random.default_rng(seed).standard_cauchy
        search = averaging(f := lambda x, draw=draw: sphere(x) + draw(), x0=3.0)
        for _ in range(80):
            step(search, f)
        lost += search.answer.is_x0 and sphere(search.mean) < 27
    assert lost <= 1


def test_an_early_penalty_passes_out_of_the_long_run():
    long_run, levels = LongRun(), []
    for difference in [-1.7e308] + [1.0] * 127:
        long_run.take(difference)
        levels.append(long_run.whole.level)
    assert levels[-2] < 0 and levels[-1] == 1


def test_few_values_of_x0_have_their_own_spread_though_the_mean_has_no_noise():
    search = averaging(noisy(sphere))
    compared = search._comparison
    compared.begin()
    for value in 0.0, 2.0, 0.0, 2.0, 1.0:
        compared.take_pair(value, 0.0, 5, noise=1e-6)
    assert (compared.own.cost, compared.own.error) == pytest.approx((1, math.sqrt(0.2)))


def test_x0_stays_the_best_point_when_the_noise_fades():
    def pit(x):
        return sphere(x) + 10 * (x != 1).any()

    search = averaging(noisy(pit))
    while search.answer.is_mean:
        step(search, pit)
    assert (search.answer_x == 1).all() and search.answer.cost < 7


def test_a_gain_of_the_exact_rules_is_not_forgotten_when_noise_begins_to_matter():
    search, f = new_search(N, 1, 3.0, 0.5, method="auto"), noisy(sphere, 1e-3)
    for _ in range(400):
        step(search, f)
        assert not search.answer.is_x0 or search.answer.mean_cost > 50
    assert search.answer.is_mean


def test_an_x0_without_a_value_is_beaten_by_any_and_is_seldom_tried_again():
    f = noisy(lambda x: math.inf if (x == 1).all() else sphere(x - 1))
    search, tries = averaging(f), 0
    for _ in range(100):
        tries += bool(search.state.x0_index)
        step(search, f)
    assert tries < 10 and not search.answer.is_x0 and search.answer.cost < 5


@pytest.mark.parametrize(("limit", "is_x0"), [(0.0, True), (2.0, False)])
def test_only_a_feasible_x0_can_be_the_answer(limit, is_x0):
    value = noisy(lambda x: sphere(x - 1))

    def f(x):
        return value(x), [limit - x[0]]

    search = averaging(f, constraints=1)
    for _ in range(200):
        step(search, f)
    assert search.answer.is_x0 is is_x0 and search.answer.feasible and search.answer_x[0] >= limit


@pytest.mark.parametrize(("method", "generations"), [("auto", 50), ("lmcma", 2100)])
def test_the_distance_is_the_answers_in_each_generation_that_the_history_keeps(method, generations):
    search = new_search(300, 1, 3.0, 1.0, method=method, population=6)
    weights = np.logspace(0, 6, 300)
    for generation in range(1, generations):
        step(search, lambda x: weights @ (x * x))
        if not generation % stride(generation):
            wanted = math.sqrt(sphere(search.answer_x - 3) / 300)
            assert search.answer.distance == pytest.approx(wanted, rel=1e-12)


@pytest.mark.parametrize("size", [1e-200, 1.0, 1e200])
def test_the_distance_from_a_long_drawn_start_holds_in_any_unit(size):
    space, x, start = Space.of((-size, size), size), np.empty(40_000), np.empty(40_000)
    form_x0(x, space, 5)
    space.start(5, 0, start)
    assert np.array_equal(x, start) and distance_from_x0(x, space, 5) == 0
    x[-100:] += size
    assert distance_from_x0(x, space, 5) / size == pytest.approx(0.05)
