"""The projection onto soft, linear constraints."""

import numpy as np
import pytest
from scipy.optimize import nnls

from lmcma_daemon.search.auto.projection import project


@pytest.mark.parametrize("seed", range(20))
def test_the_projection_is_that_of_a_reference_solver(seed):
    rng = np.random.default_rng(seed)
    count, size, softness = rng.integers(1, 30), rng.integers(1, 10), 10 ** rng.uniform(-6, 0)
    normals = rng.normal(size=(count, size))
    normals[count // 2 :] = -normals[: count - count // 2] if seed % 2 else normals[count // 2 :]
    normals /= np.linalg.norm(normals, axis=1)[:, None]
    start, levels = rng.normal(size=size), rng.normal(size=count) - 1
    held = rng.exponential(size=count) * (rng.random(count) < 0.3)
    with np.errstate(all="ignore"):
        new, pushes = project(start, normals, levels, softness, held)
    free, root = start + normals.T @ held, softness**0.5
    table = np.vstack([normals.T, root * np.eye(count)])
    total = nnls(table, np.r_[free, levels / root + root * held], maxiter=1000)[0]
    assert new == pytest.approx(free - normals.T @ total, abs=1e-6)
    assert pushes == pytest.approx(total - held, rel=1e-4, abs=1e-5)
