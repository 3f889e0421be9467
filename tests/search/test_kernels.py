"""The C kernels against the NumPy ones, bit for bit, at every vector width."""

import numpy as np
import pytest
import xxhash
from hypothesis import given, settings
from hypothesis import strategies as st

from lmcma_daemon import search as core
from lmcma_daemon.search.kernels import _c, reference
from tests.search.driving import bits, new_search, step, using


@pytest.fixture(params=[2, 4, 8])
def width(request):
    if _c.limit_width(request.param) != request.param:
        pytest.skip("this CPU has no such registers")
    yield
    _c.limit_width(8)


def trajectory(kernels, n, generations, threads=1, limit=None, **options):
    with using(kernels) as patch:
        if limit is not None:
            patch.setattr(core.directions, "CANCELLATION_LIMIT", limit)
        search = new_search(n, **{"period": 1} | options)
        search.threads = threads
        points = xxhash.xxh3_64()
        for _ in range(generations):
            # Rounded, so that there are ties.
            points.update(step(search, lambda x: round(float(x[:9] @ x[:9]))))
        return points.digest(), bits(search)


_IN_NUMPY = {}


def in_numpy(*case, **options):
    """The same for every width of the C kernels, so it is found once."""
    if (key := repr((case, options))) not in _IN_NUMPY:
        _IN_NUMPY[key] = trajectory(reference, *case, **options)
    return _IN_NUMPY[key]


each_precision = pytest.mark.parametrize("precision", ["double", "single"])


@each_precision
@pytest.mark.parametrize("n", [1, 2, 31, 32, 65, 513, 4096, 4097, 20_011])
@pytest.mark.parametrize(
    "options",
    [
        {"m": 6, "population": 7},
        {"m": 5, "limit": 2.5, "noisy": True, "population": 6},
        {"m": 3, "method": "auto", "population": 18},
        {"m": 3, "learn_scales": True, "population": 8, "space": {"lower": -4.0, "upper": 2.1}},
    ],
)
def test_a_search_has_the_same_bits_in_c(width, n, options, precision):
    options = options | {"precision": precision}
    assert trajectory(_c, n, 10, **options) == in_numpy(n, 10, **options)


@each_precision
@pytest.mark.parametrize("n, m", [(70, 40), (4201, 19)])
def test_many_directions_have_the_same_bits_in_c(width, n, m, precision):
    options = {"m": m, "precision": precision}
    assert trajectory(_c, n, m + 5, **options) == in_numpy(n, m + 5, **options)


def test_numbers_beyond_float32_become_its_largest_in_c_too(width):
    wanted = np.tile([1e39, -1e300, 3.4028235e38, 1e-46, -1e-40, 0.1], 7)
    in_c, expected = np.zeros((2, len(wanted)), np.float32)
    _c.blend(0.0, in_c, 1.0, wanted)
    reference.blend(0.0, expected, 1.0, wanted)
    assert in_c.tobytes() == expected.tobytes()
    assert in_c[0] == -in_c[1] == in_c[2] == np.finfo(np.float32).max


@pytest.mark.parametrize("options", [{}, {"noisy": True}, {"population": 5}])
@pytest.mark.parametrize("numbers", [0, 200])
def test_drawing_generations_ahead_changes_no_bit(monkeypatch, options, numbers):
    options = {"n": 50, "generations": 60, "m": 6, "period": 7} | options
    whole_periods = trajectory(_c, **options)
    monkeypatch.setattr(core.draws, "AHEAD_NUMBERS", numbers)
    assert trajectory(_c, **options) == whole_periods


@each_precision
def test_threads_change_no_bit(precision):
    options = {"n": 450_001, "generations": 8, "m": 6, "population": 4, "noisy": True}
    options["precision"] = precision
    assert trajectory(_c, threads=3, **options) == trajectory(_c, threads=1, **options)


numbers = st.floats(-1e6, 1e6)


@settings(derandomize=True, max_examples=300, deadline=None)
@given(numbers, numbers | st.just(-np.inf), numbers | st.just(np.inf), st.floats(0, 10))
def test_folding_agrees_and_stays_in_the_box(y, a, b, reach):
    lower, upper = np.array([min(a, b)]), np.array([max(a, b)])
    in_c, expected = (np.repeat([y, y / 7, -y, a, b], 9) for _ in range(2))
    _c.fold(in_c, lower, upper, np.ones(1), reach)
    reference.fold(expected, lower, upper, np.ones(1), reach)
    assert in_c.tobytes() == expected.tobytes()
    assert np.all((lower <= in_c) & (in_c <= upper))


@settings(derandomize=True, max_examples=300, deadline=None)
@given(numbers, numbers, st.sampled_from([0.0, 1e-9, 1e-6, 0.1, 1e3]), st.floats(0, 10))
def test_a_float32_is_folded_into_the_box_if_that_holds_one(y, a, width, reach):
    lower, upper = np.array([a]), np.array([a + width])
    in_c, expected = (np.repeat([y, -y, a, a + width], 9).astype(np.float32) for _ in range(2))
    _c.fold(in_c, lower, upper, np.ones(1), reach)
    reference.fold(expected, lower, upper, np.ones(1), reach)
    assert in_c.tobytes() == expected.tobytes()
    nearest = np.float32(a)
    if any(a <= float(x) <= a + width for x in (nearest, np.nextafter(nearest, np.float32(1e9)))):
        assert np.all((lower <= in_c) & (in_c <= upper))
    else:
        assert set(in_c) <= {nearest, np.float32(a + width)}


def test_floats_are_refused_where_a_kernel_needs_doubles():
    with pytest.raises(ValueError, match="wide_enough"):
        _c.dots(np.zeros((2, 8)), np.array([1]), np.zeros(8), np.zeros(1, np.float32), 1)


def test_buffers_of_the_wrong_size_are_refused():
    with pytest.raises(ValueError, match="failed"):
        _c.dots(np.zeros((2, 8)), np.array([2]), np.zeros(8), np.zeros(1), 1)
