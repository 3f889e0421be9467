"""Metrics, context and validation, through `minimize` and through ask and tell."""

import copy
import pickle

import numpy as np
import pytest

from lmcma_daemon import LMCMA, InputError, StateError, minimize, open_state

X0 = np.array([1.0, 2.0, 3.0])


def f(x):
    return float(x @ x)


def measured(x, seed=0, totals=None, shift=0.0):
    return {"value": f(x) + shift, "count": 1, "x": x, "seed": seed}


def score(x, seed, totals, shift=0.0):
    """Best when 31 evaluations have been made."""
    return abs(totals.get("count", 0) - 31) + shift


def drive(search, generations):
    for _ in range(generations):
        points = search.ask()
        search.tell(points, [measured(x, search.generation_seed) for x in points])
    return search.result


def plain(result):
    items = dict(result) | {"history": result.history | {"seconds": None}}
    return repr({key: np.asarray(item).tolist() for key, item in items.items()})


SETTINGS = {
    **{"method": "lmcma", "sigma0": 1, "seed": 1, "population": 10, "max_generations": 5},
    "provide": ["seed", "totals"],
    "validation": {"python": score, "every": 1, "args": {"shift": 0.5}},
}


def test_minimize_ask_and_tell_and_the_saved_state_agree(tmp_path):
    result = minimize(measured, X0, directory=tmp_path, **SETTINGS)
    assert result.totals["count"] == 51 and result.validated_totals["count"] == 31
    assert (result.validation_value, result.best_validation_value) == (20.5, 0.5)
    assert result.feasible is result.violation is result.maxcv is None
    search = LMCMA(X0, **SETTINGS)
    assert np.array_equal(drive(search, 3).mean, result.validated)
    assert plain(drive(search, 2)) == plain(result)
    state = open_state(tmp_path)
    for key in ("totals", "validated", "validated_totals", "validation_value", "feasible"):
        assert repr(getattr(state, key)) == repr(result[key])
    assert repr(state.history) == repr(result.history) and state.distance == result.distance
    assert (state.best_validation_value, state.best_validation_generation) == (0.5, 3)


@pytest.mark.parametrize("clone", [copy.copy, lambda search: pickle.loads(pickle.dumps(search))])
def test_a_copy_made_within_a_generation_keeps_everything_and_shares_nothing(clone):
    search = LMCMA(X0, **SETTINGS)
    drive(search, 3)
    search.ask()
    search.tell_one(4, (1.0, {"count": 100}))
    twin = clone(search)
    search.totals["x"][:] = search.result.validated[:] = search.result.totals["x"][:] = 0
    first = drive(search, 2)
    assert plain(drive(twin, 2)) == plain(first) and first.totals["count"] == 150


def test_a_validation_that_was_cut_off_is_made_on_opening(tmp_path):
    def interrupted(x, seed, totals, shift):
        if totals:
            raise KeyboardInterrupt
        return score(x, seed, totals, shift)

    broken = SETTINGS | {"validation": SETTINGS["validation"] | {"python": interrupted}}
    with pytest.raises(KeyboardInterrupt), LMCMA(X0, directory=tmp_path, **broken) as search:
        drive(search, 1)
    with LMCMA(X0, directory=tmp_path, **SETTINGS) as search:
        assert search.result.validation_value == 20.5


@pytest.mark.parametrize(
    ("validation", "shift"),
    [(True, 1), ({"args": {"shift": 7}}, 7), (f, 0), ({"python": "tests.api.test_results:f"}, 0)],
)
def test_each_form_of_validation_scores_the_last_mean(validation, shift):
    result = minimize(measured, X0, args={"shift": 1}, validation=validation, max_generations=2)
    assert result.validation_value == f(result.mean) + shift


def test_a_directory_refuses_another_validation_and_takes_another_interval(tmp_path):
    minimize(measured, X0, validation=f, max_generations=1, directory=tmp_path)
    for other in (None, True, {"python": measured, "args": {"shift": 1}}):
        with pytest.raises(StateError, match="validation"):
            minimize(measured, X0, validation=other, directory=tmp_path)
    minimize(measured, X0, validation={"python": f, "every": 1}, maxiter=2, directory=tmp_path)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: minimize(lambda x, a: 0, X0, args=(1,), provide="seed"), "seed=..."),
        (lambda: minimize(measured, X0, args={"seed": 1}, provide="seed"), "twice"),
        (lambda: minimize(measured, X0, provide="seed", validation=f), "validation cannot be"),
        (lambda: minimize(f, X0, validation={"python": f, "args": (1,)}), "Give keywords"),
        (lambda: minimize(f, X0, persistent=True), "no effect"),
        (lambda: LMCMA(X0, 1.0, validation=True), "no objective"),
        (lambda: LMCMA(X0, 1.0, provide="seed"), "no effect"),
        (lambda: LMCMA(X0, method="auto", constraints=[{"type": "eq"}]), "the number of"),
    ],
)
def test_what_cannot_work_is_refused_at_once(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_a_wrong_shape_is_refused_and_a_nan_is_a_failure():
    search = LMCMA(X0, method="auto", constraints=2, population=6)
    points = search.ask()
    ones = np.ones((6, 2))
    columns = {"value": list(map(f, points)), "constraints": ones, "peaks": ones}
    with pytest.raises(InputError, match=r"each of 6 points.*'peaks' has shape"):
        search.tell(points, columns | {"peaks": np.ones(5)})
    search.tell(points, columns)
    search.ask()
    good = {"value": 99, "constraints": [-1, 0]}
    for bad in (1.0, {"loss": 1}, good | {"constraints": [1]}, good | {"peaks": 1}, (1, {"a": ""})):
        with pytest.raises(InputError, match="Bad value"):
            search.tell_one(0, bad)
    failed = {"value": None}, good | {"value": np.nan}, (1, {"constraints": [np.nan, 0]})
    for index, result in enumerate((*failed, np.inf, good)):
        search.tell_one(index, result)
    assert (search.feasible, search.violation, search.best_value) == (True, 0, 99)
    search.tell_one(5, good)
    assert search.result.failures == 3 and search.totals["peaks"].tolist() == [6, 6]


@pytest.mark.parametrize("more", [{"args": (2,)}, {"constraints": {"type": "ineq", "fun": sum}}])
def test_arguments_that_the_objective_cannot_take_in_a_validation_are_refused_at_once(more):
    with pytest.raises(InputError, match=r"validation\.args"):
        minimize(
            lambda x, k=1: x @ x, [1.0], validation={"args": {"z": 3}}, max_generations=1, **more
        )
