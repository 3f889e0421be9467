"""Tensors that share their numbers, and tensors in nested dicts and lists."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from safetensors.numpy import load_file, save_file

from lmcma_daemon import LMCMA, InputError, StateError, minimize, open_state
from lmcma_daemon.config import from_keywords, resolve
from lmcma_daemon.inspection.export import export
from lmcma_daemon.variables.model_files import selection
from lmcma_daemon.variables.model_files.in_memory import top_level_of

VIEWS = {  # of a matrix of 4 x 3, with the number of variables
    "same": (lambda m: (m, m.view()), 12),
    "transposed": (lambda m: (m.T, m), 12),
    "reversed and flat": (lambda m: (m[::-1], m.ravel()), 12),
    "a part first": (lambda m: (m[1:3, 1], m), 12),
    "one number": (lambda m: (m, m[1, 1, ...]), 12),
    "rows overlap": (lambda m: (m[:3], m[2:]), 12),
    "with gaps": (lambda m: (m[:3, :2], m[1:, 1:2]), 7),
    "columns apart": (lambda m: (m[:, 0], m[:, 1]), 8),
}


def read(x0, **keywords):
    return resolve(from_keywords(x0=x0, **keywords).problem)


@pytest.mark.parametrize("kind", VIEWS)
def test_shared_numbers_are_one_variable_under_every_name(tmp_path, kind):
    def loss(x):
        for name in x:
            model[name][...] = x[name]
        assert all(np.array_equal(model[name], x[name]) for name in model)
        return np.sum(np.sin(matrix))

    views, n = VIEWS[kind]
    model = dict(zip("ab", views(matrix := np.arange(12.0).reshape(4, 3)), strict=True))
    given = read(model)
    assert all(np.array_equal(t, model[k]) for k, t in given.layout.split(given.x0).items())
    assert read(model, tensors="b").dimension == (4 if kind == "columns apart" else n)
    result = minimize(loss, model, named=True, seed=1, max_generations=2, directory=tmp_path / "r")
    assert len(result.x) == n and loss(result.tensors) == result.fun
    export(tmp_path / "r", "best", tmp_path / "o.npz")
    export(tmp_path / "r", "best", tmp_path / "o.safetensors")
    assert loss(np.load(tmp_path / "o.npz")) == result.fun
    assert loss(load_file(tmp_path / "o.safetensors")) == result.fun
    batch = result.layout.split(np.stack([given.x0, result.x]))
    assert loss({name: rows[1] for name, rows in batch.items()}) == result.fun


def test_scales_and_bounds_go_by_either_name_and_the_tighter_counts():
    w = np.zeros((1, 2))
    for other in (w, w.T):
        upper = {"a": np.array([[1, 5]]), "b": np.array(3)}
        given = read({"a": w, "b": other}, lower={"b": np.array(-1)}, upper=upper)
        assert given.lower.tolist() == [-1, -1] and given.upper.tolist() == [1, 3]
    v = np.array([0, 0, np.nan])
    with pytest.raises(InputError, match=r"b\[1\]: nan"):
        read({"a": v[:2], "b": v[1:]})
    with pytest.raises(InputError, match="lacks b"):
        read({"a": v[:2], "b": v[1:]}, lower={"a": np.array(0)})
    with pytest.raises(InputError, match="one type"):
        read({"a": w, "b": w.view(np.float32)})
    assert read(dict.fromkeys("ab", np.broadcast_to(1.0, 3))).dimension == 6


def test_a_file_ties_names_in_its_metadata(tmp_path):
    w, file, ties = np.ones(2), tmp_path / "m.safetensors", {"head": "wte"}
    for stored in ({"wte": w}, {"wte": w, "head": w}):
        save_file(stored | {"other": w}, file, ties)
        given = read(file, tensors="head", upper={"head": np.array(2)})
        assert set(given.layout.split(given.x0)) == {"head", "wte"} and given.dimension == 2
    save_file({"wte": w, "head": w + 1}, file, ties)
    with pytest.raises(InputError, match="numbers differ"):
        read(file)


def test_a_note_in_the_metadata_is_no_tie(tmp_path, caplog):
    save_file({"emb": np.ones(2)}, file := tmp_path / "m", {"trained": "emb", "out.weight": "emb"})
    assert read(file).layout.aliases == {"out.weight": "emb"}
    assert "emb and out.weight" in caplog.text


WTE, HEAD = "transformer.wte.weight", "lm_head.weight"


@pytest.mark.parametrize(
    ("config", "offset", "is_tied"),
    [
        ("{}", 0, True),
        ("{}", 1, False),
        ("", 0, False),
        ('{"tie_word_embeddings": false}', 0, False),
    ],
)
def test_a_head_that_is_a_copy_of_the_embedding_is_tied(tmp_path, config, offset, is_tied):
    (base := tmp_path / "base").mkdir()
    (base / "config.json").write_text(config)
    save_file({WTE: (w := np.eye(2)), HEAD: w + offset}, base / "model.safetensors")
    assert read(base).dimension == (4 if is_tied else 8)
    for k, x0 in enumerate((base, {WTE: w})):
        run, out = tmp_path / f"run{k}", tmp_path / f"out{k}"
        for generations in (1, 2):
            best = minimize(np.sum, x0, tensors=WTE, max_generations=generations, directory=run).x
        export(run, "best", out, base)
        merged = load_file(out / "model.safetensors")
        assert np.array_equal(merged[HEAD].ravel(), best if is_tied else (w + offset).ravel())


@pytest.mark.parametrize(("tensors", "n"), [("*", 8), (WTE, 4), (HEAD, 4)])
def test_a_run_that_began_with_an_untied_head_goes_on(tmp_path, monkeypatch, tensors, n):
    (tmp_path / "config.json").write_text("{}")
    save_file({WTE: np.eye(2), HEAD: np.eye(2)}, file := tmp_path / "m.safetensors")
    settings = {"tensors": tensors, "directory": tmp_path / "run"}
    with monkeypatch.context() as patch:
        patch.setattr(selection, "tied_heads", lambda model: {})
        first = minimize(np.sum, file, max_generations=1, **settings)
    result = minimize(np.sum, file, max_generations=2, **settings)
    assert result.layout == first.layout and len(result.x) == n


def test_nested_layers_come_back_in_their_nesting(tmp_path):
    def layer():
        return {"kernel": np.ones((2, 2)), "bias": np.ones(2), "steps": np.array(3)}

    def loss(x):
        assert x["stack"][1] == () and x["stack"][2][1] is None and set(x["dense"]) == {7}
        return x["stack"][0]["kernel"].sum() + x["stack"][2][0][0] + x["dense"][7]["bias"][1]

    x0 = {"stack": [layer(), (), (np.ones(1), "relu")], "dense": {7: layer()}, "std": np.ones(1)}
    settings = {"named": True, "seed": 1, "max_generations": 2, "directory": tmp_path / "run"}
    result = minimize(loss, x0, **settings)
    assert len(result.x) == 14 and loss(result.tensors) == result.fun
    with open_state(tmp_path / "run") as state:
        assert loss(state.layout.split(state.best_x)) == result.fun
    export(tmp_path / "run", "best", tmp_path / "o.npz")
    assert np.load(tmp_path / "o.npz")["dense.7.bias"][1] == result.tensors["dense"][7]["bias"][1]
    with pytest.raises(StateError):
        minimize(loss, x0 | {"more": layer()}, **settings)
    search = pickle.loads(pickle.dumps(LMCMA(x0, 1, named=True)))
    search.tell(points := list(search.ask()), map(loss, points))
    assert read(x0, tensors="stack.0.*").dimension == 6


def test_a_list_of_layers_keeps_its_order_and_no_layer_is_dropped():
    assert read([np.full((1 + k % 2, 1), k * 1.0) for k in range(12)]).x0.tolist() == sorted(
        [*range(12), *range(1, 12, 2)]
    )
    for x0, message in [
        ({"a.b": np.ones(1), "a": {"b": np.ones(1)}}, "named a.b"),
        ({"a": np.ones(1), "b": object()}, "b is of the class object"),
    ]:
        with pytest.raises(InputError, match=message):
            read(x0)


def test_a_run_that_began_without_ties_and_nesting_goes_on(tmp_path, monkeypatch, caplog):
    w, settings = np.ones(2), {"seed": 1, "directory": tmp_path}
    x0, select = {"a": w, "b": w, "dense": {"w": np.ones(3)}}, selection._select
    with monkeypatch.context() as patch:
        patch.setattr(selection, "_select", lambda m, names: select(top_level_of(m), names))
        first = minimize(np.sum, x0, max_generations=1, **settings)
    assert first.layout == replace(first.layout, format="dict", aliases={}, nesting=None)
    result = minimize(np.sum, x0, max_generations=3, **settings)
    assert np.array_equal(result.x, minimize(np.sum, np.ones(4), seed=1, max_generations=3).x)
    assert "Use a new directory" in caplog.text


@pytest.mark.parametrize("x0", [3, 3.1, np.float32(3), np.array(3.1)])
def test_a_lone_number_is_one_variable(x0):
    assert LMCMA(x0, 1).mean.tolist() == [float(x0)]
    assert minimize(np.sum, x0, bounds=[(2, 4)], max_generations=1).x.shape == (1,)


def test_pytorch_tensors_of_any_kind_are_taken():
    torch = pytest.importorskip("torch")
    w = torch.arange(6, dtype=torch.bfloat16).reshape(2, 3).requires_grad_()
    given = read({"a": w, "b": w.detach(), "c": w.T[1:], "count": torch.tensor(1)})
    assert given.x0.tolist() == [*range(6)]
    assert given.layout.split(given.x0)["c"].tolist() == w.T[1:].tolist()
    assert read(w[0]).x0.tolist() == [0, 1, 2]
    with pytest.raises(InputError, match="Load the weights"):
        read({"w": torch.empty(2, device="meta")})
