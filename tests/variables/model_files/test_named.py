"""The library with named tensors."""

import pickle

import numpy as np
import pytest

from lmcma_daemon import LMCMA, InputError, StateError, minimize, open_state

X0 = {"norm": np.ones((2, 3), np.float32), "bias": np.array(2.0)}
SHORT = {"sigma0": 0.5, "seed": 1, "max_generations": 4}


def loss(x, centre=0.0, seed=None):
    assert x["norm"].shape == (2, 3) and x["bias"].shape == () and list(x) == ["bias", "norm"]
    assert np.may_share_memory(x["norm"].base, x["bias"])
    return float(x["bias"] ** 2 + np.sum((x["norm"] - centre) ** 2))


def losses(x, centre):
    assert np.may_share_memory(x["norm"].base, x["bias"])
    return x["bias"] ** 2 + np.sum((x["norm"] - centre) ** 2, axis=(1, 2))


def flat_loss(x, centre=0.0):
    return float(x[0] ** 2 + np.sum((x[1:] - centre) ** 2))


@pytest.mark.processes
@pytest.mark.parametrize(
    ("f", "keywords"),
    [
        (loss, {"provide": ["seed"], "validation": True}),
        (loss, {"workers": 2, "validation": lambda x: loss(x, 3)}),
        (losses, {"batch": 4, "validation": True}),
        (losses, {"batch": 4, "workers": 1, "validation": lambda x: loss(x, 3)}),
    ],
)
def test_names_change_no_point(f, keywords):
    seen, flat = [], minimize(flat_loss, [2, *[1] * 6], args=(3,), **SHORT)
    result = minimize(f, X0, named=True, args=(3,), callback=seen.append, **SHORT, **keywords)
    assert np.array_equal(result.x, flat.x) and flat.tensors is None
    assert loss(result.tensors, 3) == loss(seen[-1], 3) == result.fun
    assert loss(result.layout.split(result.validated), 3) == result.best_validation_value


def test_ask_gives_dicts_and_a_copy_does_too():
    search = LMCMA(X0, named=True, validation=loss, **SHORT)
    while not search.stop_reason:
        search = pickle.loads(pickle.dumps(search))
        points = list(search.ask())
        assert loss(search.ask()[1]) == loss(search.ask()[1:2][0]) == loss(points[1])
        with pytest.raises(InputError, match="not the one"):
            search.tell(points[::-1], map(loss, points))
        search.tell(points, map(loss, points))
    assert np.array_equal(search.best_x, minimize(flat_loss, X0, **SHORT).x)
    assert loss(search.layout.split(search.mean)) == search.result.validation_value
    with pytest.raises(InputError, match="7 numbers"):
        search.layout.split(np.ones(8))


def test_a_directory_keeps_the_names_of_a_dict(tmp_path):
    first = minimize(loss, X0, named=True, directory=tmp_path, **SHORT)
    assert minimize(loss, dict(X0), named=True, directory=tmp_path, **SHORT).fun == first.fun
    with open_state(tmp_path) as state:
        assert loss(state.layout.split(state.best_x)) == first.fun
    turned = X0 | {"norm": X0["norm"].T}
    with pytest.raises(StateError, match=r"problem\.tensors is 2 names and shapes"):
        minimize(loss, turned, named=True, directory=tmp_path, **SHORT)


def test_named_is_refused_where_it_cannot_hold(tmp_path):
    for directory in (None, tmp_path):
        with pytest.raises(InputError, match="x0 has none"):
            minimize(loss, [1, 2], named=True, directory=directory)
    with pytest.raises(InputError, match="Return them from f"):
        minimize(loss, X0, named=True, constraints={"type": "ineq", "fun": np.sum})


def test_a_list_of_one_layer_is_named_like_a_longer_one():
    result = minimize(lambda x: x[0] @ x[0], [np.ones(3)], named=True, max_generations=1)
    assert [layer.shape for layer in result.tensors] == [(3,)]
