import tracemalloc

import numpy as np
import pytest

from lmcma_daemon.inspection import spectrum as module
from lmcma_daemon.inspection.spectrum import Spectrum, spectrum

C_1 = 0.1


def dense(rows):
    """C by the rank-one update, with no Cholesky factor."""
    C = np.eye(rows.shape[1])
    for p in rows:
        C = (1 - C_1) * C + C_1 * np.outer(p, p)
    return C


def whole(found):
    return sorted(found.eigenvalues + [found.bulk] * found.bulk_count, reverse=True)


def normal(*shape):
    return np.random.default_rng(1).standard_normal(shape)


@pytest.mark.parametrize("block", [64, 1 << 18])
@pytest.mark.parametrize(("m", "n"), [(1, 50), (7, 50), (60, 50), (4, 1), (6, 2)])
def test_values_and_axes_match_a_dense_decomposition(m, n, block, monkeypatch):
    monkeypatch.setattr(module, "BLOCK_NUMBERS", block)
    P = normal(m + 2, n)
    slots = np.random.default_rng(2).permutation(m + 2)[:m]
    values, vectors = np.linalg.eigh(dense(P[slots]))

    found = spectrum(P, slots, C_1)

    assert len(found.eigenvalues) == min(m, n)
    assert whole(found) == pytest.approx(values[::-1], rel=1e-10)
    assert found.condition == pytest.approx(values[-1] / values[0], rel=1e-10)
    assert len(found.leading) == min(3, m, n)
    for axis, vector in zip(found.leading, vectors.T[::-1], strict=False):
        top = np.argsort(-abs(vector))[:5]
        assert [i for i, _ in axis] == top.tolist()
        assert [w for _, w in axis] == pytest.approx(vector[top] * np.sign(vector[top[0]]))


def test_nearly_collinear_rows_keep_their_small_eigenvalues():
    P = 1e8 * normal(50) + normal(9, 50)[1:]
    weighted = np.sqrt(C_1 * (1 - C_1) ** np.arange(7, -1, -1))[:, None] * P
    expected = np.linalg.svd(weighted, compute_uv=False) ** 2 + (1 - C_1) ** 8
    assert spectrum(P, range(8), C_1).eigenvalues == pytest.approx(expected, rel=1e-6)


def test_zero_and_repeated_rows_add_no_axis():
    p, q = normal(2, 50)
    P = np.array([0 * p, p, 1e-20 * q, p, 0 * p])
    found = spectrum(P, range(5), C_1)
    assert (len(found.eigenvalues), found.bulk_count) == (2, 48)
    assert whole(found) == pytest.approx(np.linalg.eigvalsh(dense(P))[::-1])


def test_without_directions_all_axes_are_alike():
    P = np.zeros((3, 50))
    assert spectrum(P, [], C_1) == Spectrum([], 1.0, 50, 1.0, [])
    assert spectrum(P, [2, 0], C_1) == Spectrum([], (1 - C_1) ** 2, 50, 1.0, [])


def test_a_large_mapping_is_streamed(tmp_path):
    shape = (8, 1_000_000)
    P = np.memmap(tmp_path / "P", np.float64, "w+", shape=shape)
    P[7, [5, 999_999]] = 3, -4
    P = np.memmap(tmp_path / "P", np.float64, "r", shape=shape)
    calls = []
    tracemalloc.start()
    try:
        found = spectrum(P, range(8), C_1, variables=2, touched=lambda: calls.append(1))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert found.leading == [[(999_999, pytest.approx(0.8)), (5, pytest.approx(-0.6))]]
    assert peak < P.nbytes / 6
    assert len(calls) >= 2 * P.size / module.BLOCK_NUMBERS
