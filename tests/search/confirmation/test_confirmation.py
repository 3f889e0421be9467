"""What the probes say of a given point, and that they resume like any other generation."""

import math
import tracemalloc

import numpy as np
import pytest

from lmcma_daemon.search.kernels import reference
from tests.search.driving import bits, new_search, record, restored, step, using


def sphere(x):
    return math.fsum(np.square(x, dtype=float))


def bowl(x):
    return 1 + sphere(x - 1)


def valley(x):
    """Each variable alone is at its minimum, as far as doubles tell, wherever they are equal."""
    return bowl(x) + 1e12 * sphere(np.diff(x))


def ball(x):
    return math.fsum(x), [sphere(x) - 3]


def plane(x):
    return sphere(x), [math.fsum(x) - 3]


def trough(x):
    return valley(x[:2]) + x[2], [-x[2]]


def corner(pull):
    """At 0 it has no slope, and it falls out of the box if it does not fall into it."""
    return lambda x: 1 + sphere(x) - pull * x[0] * x[1] + 3 * math.fsum(x[2:]) * (x[0] + x[1])


def probing(f, point, space=None, **chosen):
    """A search that has come down by 10 to this point, and is about to confirm it."""
    search = new_search(len(point), 1, np.array(point, float), 1.0, space, method="auto", **chosen)
    s, result = search.state, f(search.point(0))
    cost = result[0] if search.parameters.constraints else result
    s.best_x[:], s.slack[:] = point, 1e-9
    s.answer = s.answer._replace(best_cost=cost, best_feasible=True, start_cost=cost + 10)
    search.confirm(probes=True)
    return search


ONE, EQUALITY = {"constraints": 1}, {"constraints": 1, "equalities": 1}
BOX = {"space": {"lower": 0.0, "upper": 1.0}}
CASES = {  # the objective, the point, the settings, and what stands against a minimum
    "minimum": (bowl, [1, 1, 1], {}, ""),
    "slope": (bowl, [1, 1.001, 1], {}, "slope"),
    "huge unit": (lambda x: bowl(x / [1, 1e9, 1]), [1, 1, 1], {}, "slope"),
    "tiny unit": (lambda x: bowl(x * [1, 1e9, 1]), [1, 1e-9, 1], {}, ""),
    "saddle": (lambda x: 1 + sphere(x) + 3 * x[0] * x[1], [0, 0, 0], {}, "slope"),
    "saddle at 0": (lambda x: sphere(x) + 3 * x[0] * x[1], [0, 0, 0], {}, "slope"),
    "saddle in a corner": (corner(2.1), [0] * 5, BOX, "slope"),
    "minimum in a corner": (corner(-9), [0] * 5, BOX, ""),
    "valley in a corner": (corner(1.99), [0] * 5, BOX, ""),
    "saddle of three in a corner": (
        lambda x: 1 + 1.6 * sphere(x) - 0.6 * math.fsum(x) ** 2,
        [0, 0, 0],
        BOX,
        "slope",
    ),
    "saddle on a face": (
        lambda x: 1 + x[0] ** 2 + (x[1] - 0.5) ** 2 + 2.1 * (x[1] - 0.5) * x[0],
        [0, 0.5],
        BOX,
        "slope",
    ),
    "all fixed": (bowl, [2, 2], {"space": {"lower": 2.0, "upper": 2.0}}, ""),
    "maximum": (lambda x: 1 - sphere(x) + sphere(x * x), [0, 0, 0], {}, "slope"),
    "end of a valley": (valley, [1, 1, 1], {}, ""),
    "in a valley": (valley, [2, 2, 2], {}, "slope"),
    "in a valley of many": (
        lambda x: bowl(x) + 1e12 * math.fsum(x - 1) ** 2,
        [0, 2] * 21,
        {},
        "slope",
    ),
    "many, rounded": (lambda x: float(np.float32(bowl(x))), [1] * 41, {}, ""),
    "many, rounded, that interact": (
        lambda x: float(np.float32(bowl(x) + math.fsum(x - 1) ** 2 * 3)),
        [1] * 41,
        {},
        "coupled",
    ),
    "kink": (lambda x: bowl(x) + abs(x[2] - 1), [1, 1, 1], {}, "kink"),
    "wall": (lambda x: bowl(x) if x[0] >= 2 else math.inf, [2, 1, 1], {}, "wall"),
    "steps": (lambda x: bowl(np.round(x)), [3, 1, 1], {}, "plateau"),
    "constant": (lambda x: 1.0, [1, 1, 1], {}, "plateau"),
    "held by bounds": (bowl, [2, 2, 1], {"space": {"lower": np.array([2.0, 2, 0])}}, ""),
    "pulled off a bound": (bowl, [0, 1, 1], {"space": {"lower": 0.0}}, "slope"),
    "kink in a corner": (
        lambda x: 9 - math.fsum(x) / 4 + math.fsum(np.abs(np.diff(x))),
        [0, 0, 0],
        BOX,
        "kink",
    ),
    "held by a constraint": (ball, [-1, -1, -1], ONE, ""),
    "sliding along it": (ball, [-1, -1, 1], ONE, "slope"),
    "pulled off it": (plane, [1, 1, 1], ONE, "slope"),
    "held by an equality": (plane, [1, 1, 1], EQUALITY, ""),
    "sliding along that": (plane, [0, 1, 2], EQUALITY, "slope"),
    "in a valley along it": (trough, [2, 2, 0], ONE, "slope"),
    "at the end of that": (trough, [1, 1, 0], ONE, ""),
    "single precision": (bowl, [1, 1, 1], {"precision": "single"}, ""),
}


@pytest.mark.parametrize("name", CASES)
def test_the_verdict_is_true_and_a_copy_from_any_generation_has_the_same_bits(name):
    f, point, settings, obstacle = CASES[name]
    search = probing(f, point, **settings)
    first, space, probed = search.answer.best_cost, search.space, None
    while search.answer.confirming and not search.answer.is_probed:  # or it probes a better point
        copy, probed = restored(search), search._confirmation._probing
        for index, x in enumerate(step(search, f)):
            assert space.holds(x)
            copy.recipe(index).form(formed := np.empty_like(x))
            assert formed.tobytes() == x.tobytes()
            record(copy, index, f(x))
        with using(reference):
            copy.tell()
        assert bits(copy) == bits(search)
    assert probed.own.obstacle == search.answer.obstacle == obstacle
    result = f(search.best_x)
    cost = result[0] if search.parameters.constraints else result
    assert first >= search.answer.best_cost == pytest.approx(cost, rel=1e-12)
    assert obstacle or search.best_x.tolist() == point


@pytest.mark.parametrize("steepness", [1e10, 3e11, 1e13, 3e14])
def test_a_steep_rise_is_not_taken_for_the_rounding(steepness):
    def f(x):
        return float(np.float32(1 + steepness * sphere(x - 1)))

    search = probing(f, [1, 1])
    while not (probed := search._confirmation._probing) or probed.own.stage == "grain":
        step(search, f)
    assert probed.own.error <= 2 * np.spacing(np.float32(1))


@pytest.mark.parametrize("method", ["lmcma", "auto"])
def test_a_method_goes_on_with_the_points_that_it_would_have_had(method):
    plain, interrupted = (new_search(5, x0=3.0, method=method, m=3) for _ in range(2))
    for _ in range(12):
        assert np.array_equal(step(plain, valley), step(interrupted, valley))
        interrupted.confirm(probes=False)
        while interrupted.answer.confirming:
            step(interrupted, valley)
    assert interrupted.answer.is_repeated and interrupted.state.confirmations >= 12


def test_many_variables_take_a_few_evaluations_each_and_no_vector_of_memory():
    search = probing(lambda x: 1 + float(x @ x), np.zeros(300), max_batch=21)
    while search.answer.confirming:
        step(search, lambda x: 1 + float(x @ x))
    assert search.answer.is_probed and not search.answer.obstacle
    assert search.state.evaluations < 6 * 300

    n = 10**6
    search, x = probing(lambda x: 1.0, np.zeros(n), m=2, max_batch=21), np.empty(n)
    tracemalloc.start()
    while (state := search._confirmation._probing) is None or state.own.stage == "grain":
        for index in search.pending:
            search.fill(index, x)
            search.record(index, 1 + abs(x[0]) * 1e9)
        search.tell()
    search.fill(1, x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < x.nbytes / 4 and search.arrays["confirmation"].nbytes < 10_000
