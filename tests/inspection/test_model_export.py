"""Writing a point back as the tensors of x0."""

import numpy as np
import pytest
from ml_dtypes import bfloat16
from safetensors import safe_open
from safetensors.numpy import load_file, save_file

from lmcma_daemon import LMCMA, InputError, minimize
from lmcma_daemon.inspection.export import export
from lmcma_daemon.tensors import from_bfloat16, to_bfloat16
from tests.variables.model_files.test_files import WEIGHTS


def described(tensors):
    return {name: (t.shape, t.dtype, t.tobytes()) for name, t in tensors.items()}


def test_bfloat16_is_rounded_once_to_the_nearest_and_ties_to_even():
    bits = np.arange(0x7F80, dtype=np.uint16)  # every finite one from 0 up
    exact = from_bfloat16(bits).astype(float)
    assert np.array_equal(exact, bits.view(bfloat16).astype(float))
    ties = (exact[:-1] + exact[1:]) / 2
    for x, expected in [
        (exact, bits),
        (ties, bits[:-1] + bits[:-1] % 2),
        (np.nextafter(ties, 0), bits[:-1]),
        (np.nextafter(ties, np.inf), bits[1:]),
    ]:
        assert np.array_equal(to_bfloat16(x), expected)
        assert np.array_equal(to_bfloat16(-x), expected | 0x8000)


def test_the_start_comes_back_as_it_came(tmp_path):
    weights, metadata = WEIGHTS | {"a.10": np.array([3, 2**-133], bfloat16)}, {"format": "pt"}
    save_file(weights | {"count": np.array(1)}, tmp_path / "m.safetensors", metadata)
    np.savez(tmp_path / "m.npz", **weights)
    for ending in ("safetensors", "npz"):
        LMCMA(tmp_path / f"m.{ending}", 1, directory=tmp_path / ending).close()
        assert export(tmp_path / ending, "mean", tmp_path / f"out.{ending}") is None
    assert described(load_file(tmp_path / "out.safetensors")) == described(weights)
    with safe_open(tmp_path / "out.safetensors", "numpy") as file:
        assert file.metadata() == metadata
    with np.load(tmp_path / "out.npz") as out, np.load(tmp_path / "m.npz") as given:
        assert described(out) == described(given)

    assert "as float32" in export(tmp_path / "safetensors", "mean", tmp_path / "out.npz")
    with np.load(tmp_path / "out.npz") as out:
        assert described(out) == described(weights | {"a.10": weights["a.10"].astype("f4")})


def exported(tmp_path, f, x0, keep_types=False, **settings):
    """The result, the exported tensors and the note."""
    settings = {"method": "auto", "seed": 1, "max_evaluations": 600} | settings
    result = minimize(f, x0, named=True, directory=tmp_path / "run", **settings)
    note = export(tmp_path / "run", "best", out := tmp_path / "out.safetensors", None, keep_types)
    return result, load_file(out), note


@pytest.mark.parametrize(
    ("dtype", "move", "saved"),
    [
        (np.float32, 0.1, np.float32),
        (np.float32, 2e-8, np.float64),
        (np.float16, 3e-4, np.float32),
        (bfloat16, 0.1, np.float32),
        (bfloat16, 2e-8, np.float64),
    ],
)
def test_a_type_that_would_lose_the_gain_of_one_variable_is_widened(tmp_path, dtype, move, saved):
    def f(x):
        w = x["w"].astype(float)
        return ((w[0] - 1 - move) / move) ** 2 + (w[1] - 3) ** 2

    x0 = {"w": np.ones(2, dtype)}
    result, out, note = exported(tmp_path, f, x0, scales=[move, 1], method="lmcma", target=1e-4)
    assert out["w"].dtype == saved and ("--keep-types" in (note or "")) == (saved != dtype)
    assert result.fun < 1e-3 and f(out) == pytest.approx(result.fun, abs=1e-3)


@pytest.mark.parametrize(
    ("least", "settings"), [(1, {}), (0, {"target": 1e-9}), (1, {"method": "lmcma"})]
)
def test_a_search_that_was_finer_than_float32_is_not_rounded(tmp_path, least, settings):
    def f(x):
        return least + np.sum((1e4 * (x["w"].astype(float) - 100.123456789)) ** 2)

    x0, settings = {"w": np.zeros(2, np.float32)}, settings | {"max_evaluations": 1500}
    result, out, _ = exported(tmp_path, f, x0, **settings)
    assert f(out) == result.fun < least + 1e-6


def test_kept_types_say_what_they_risk(tmp_path):
    x0 = {"w": np.ones(2, bfloat16)}
    _, out, note = exported(tmp_path, lambda x: np.sum((x["w"] - 1.001) ** 2), x0, keep_types=True)
    assert described(out) == described(x0) and "may lose the search's gain" in note


@pytest.mark.parametrize("dtype", [np.float16, bfloat16, np.float32])
@pytest.mark.parametrize("keep_types", [False, True])
def test_no_number_is_rounded_across_a_bound(tmp_path, dtype, keep_types):
    ends, signs = np.array([0.3, 0.7, 0.3, 0.7, 1e-50]), np.array([1, 1, -1, -1, -1])
    lower, upper = np.r_[-ends[:4], ends[4]], np.r_[ends[:4], 1]
    x0 = {"w": np.array([0, 0, 0, 0, 0.5], dtype)}
    _, out, _ = exported(
        tmp_path, lambda x: -x["w"] @ signs, x0, keep_types, lower=lower, upper=upper
    )
    w = out["w"].astype(float)
    assert np.all((lower <= w) & (w <= upper)) and np.allclose(w, signs * ends, atol=0.005)


def test_a_constrained_point_is_not_rounded(tmp_path):
    def f(x):
        return {"value": -x["w"].sum(), "constraints": [x["w"] @ x["w"] - 0.3]}

    result, out, _ = exported(tmp_path, f, {"w": np.zeros(2, np.float32)}, constraints=1)
    assert result.feasible and np.array_equal(out["w"], result.x)


def test_a_run_in_single_precision_exports_the_very_point_that_it_evaluated(tmp_path):
    def loss(x):
        seen[value := float(x["w"].sum() - x["b"][0])] = described(x)
        return value

    x0, seen = {"w": np.full((2, 3), 0.1, np.float32), "b": np.ones(1, np.float32)}, {}
    settings = {"named": True, "precision": "single", "seed": 1, "max_generations": 3}
    result = minimize(loss, x0, 0.1, directory=tmp_path / "run", **settings)
    assert export(tmp_path / "run", "best", out := tmp_path / "out.safetensors") is None
    assert described(load_file(out)) == described(result.tensors) == seen[result.fun]


def test_what_cannot_be_written_is_refused(tmp_path):
    out = tmp_path / "out.npz"
    x0 = {"w": np.full((1, 1), 65000, np.float16)}
    minimize(np.sum, x0, 1e4, maximize=True, max_generations=2, directory=tmp_path / "large")
    with pytest.raises(InputError, match=r"w\[0, 0\] is .*float16 has no such number"):
        export(tmp_path / "large", "best", out, keep_types=True)
    export(tmp_path / "large", "best", wide := tmp_path / "wide.safetensors")
    assert 65504 < load_file(wide)["w"][0, 0] < np.inf
    with safe_open(wide, "numpy") as file:
        assert file.metadata() == {"format": "pt"}
    with pytest.raises(InputError, match="must end in"):
        export(tmp_path / "large", "history", out)
    LMCMA([1, 2], 1, directory=tmp_path / "flat").close()
    with pytest.raises(InputError, match="no names"):
        export(tmp_path / "flat", "mean", out)
    assert not out.exists()
