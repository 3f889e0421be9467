"""Writing a point back as the tensors of x0."""

import numpy as np
import pytest
from ml_dtypes import bfloat16
from safetensors import safe_open
from safetensors.numpy import load_file, save_file

from lmcma_daemon import LMCMA, InputError, minimize
from lmcma_daemon.inspection.export import export
from lmcma_daemon.tensors import from_bfloat16, to_bfloat16
from tests.models.test_files import WEIGHTS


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


@pytest.mark.parametrize(("dtype", "lost"), [(np.float32, False), (bfloat16, True)])
def test_it_says_what_rounding_has_done(tmp_path, dtype, lost):
    x0, out = {"w": np.ones((2, 2), dtype)}, tmp_path / "out.safetensors"
    result = minimize(np.sum, x0, 1e-4, seed=1, max_generations=2, directory=tmp_path / "run")
    note = export(tmp_path / "run", "best", out)
    assert f"Rounding to {np.dtype(dtype).name} changed 4 variables" in note
    assert ("4 of the 4 variables that moved are back at x0" in note) == lost
    assert described(load_file(out)) == described({"w": result.tensors["w"].astype(dtype)})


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
    with pytest.raises(InputError, match=r"w\[0, 0\] is .*too large for float16"):
        export(tmp_path / "large", "best", out)
    with pytest.raises(InputError, match="must end in"):
        export(tmp_path / "large", "history", out)
    LMCMA([1, 2], 1, directory=tmp_path / "flat").close()
    with pytest.raises(InputError, match="no names"):
        export(tmp_path / "flat", "mean", out)
    assert not out.exists()
