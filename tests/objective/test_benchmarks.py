import math
import tracemalloc

import numpy as np
import pytest

from lmcma_daemon.config.settings import BENCHMARKS
from lmcma_daemon.errors import InputError
from lmcma_daemon.objective.benchmarks import BLOCK, benchmark, benchmark_bytes
from lmcma_daemon.objective.rotation import rotation

FORMULAS = {
    "sphere": lambda x, t: np.sum(x**2),
    "ellipsoid": lambda x, t: np.sum(10 ** (6 * t) * x**2),
    "rosenbrock": lambda x, t: np.sum(100 * (x[:-1] ** 2 - x[1:]) ** 2 + (x[:-1] - 1) ** 2),
    "discus": lambda x, t: 1e6 * x[0] ** 2 + np.sum(x[1:] ** 2),
    "cigar": lambda x, t: x[0] ** 2 + 1e6 * np.sum(x[1:] ** 2),
    "different_powers": lambda x, t: np.sum(abs(x) ** (2 + 4 * t)),
    "nesterov": lambda x, t: abs(x[0] - 1) / 4 + np.sum(abs(x[1:] - 2 * abs(x[:-1]) + 1)),
    "rastrigin": lambda x, t: np.sum(10 + x**2 - 10 * np.cos(2 * np.pi * x)),
}


@pytest.mark.parametrize("name", BENCHMARKS)
def test_values_follow_the_formula_and_x_is_left_alone(name):
    for n in (1, 2, 128, BLOCK, BLOCK + 1, 2 * BLOCK + 7):
        x = np.random.default_rng(n).uniform(-5, 5, n)
        x.flags.writeable = False
        for rotated, y in ((False, x), (True, rotation(n)(x))):
            expected = FORMULAS[name](y, np.linspace(0, 1, n))
            assert benchmark(name, n, rotated)(x) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("name", BENCHMARKS)
@pytest.mark.parametrize("rotated", [False, True])
def test_overflow_gives_infinity_without_a_warning(name, rotated):
    assert benchmark(name, 9, rotated)(np.full(9, 1.7e308)) == math.inf


@pytest.mark.parametrize("n", [2, 3, 7, 128, 129, 300])
def test_the_rotation_is_orthogonal_and_spreads_every_variable(n):
    rotate = rotation(n)
    matrix = np.array([rotate(axis) for axis in np.eye(n)])
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(n), atol=1e-14)
    assert (matrix**2).max() <= min(4 / n, 0.51)


def test_the_bits_are_the_same_on_every_machine():
    n = 20_001
    x = (np.arange(n) % 97 - 48) / 7
    assert benchmark("ellipsoid", n, rotated=True)(x).hex() == "0x1.59b8d73ddb51cp+34"
    assert benchmark("rosenbrock", n)(x).hex() == "0x1.d026b9a1ea765p+29"


@pytest.mark.parametrize("name", BENCHMARKS)
@pytest.mark.parametrize("rotated", [False, True])
def test_memory_stays_within_the_declared_bytes(name, rotated):
    x = np.ones(300_001)
    benchmark(name, 2, rotated)  # imports
    tracemalloc.start()
    try:
        benchmark(name, len(x), rotated)(x)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak <= benchmark_bytes(name, len(x), rotated) < (3 if rotated else 0.5) * x.nbytes


def test_a_wrong_length_is_refused():
    with pytest.raises(InputError, match="3 variables"):
        benchmark("sphere", 3)(np.ones(4))
