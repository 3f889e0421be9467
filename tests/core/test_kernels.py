"""The C kernels against the NumPy ones, bit for bit, at every vector width."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lmcma_daemon import core
from lmcma_daemon.core.kernels import _c, reference
from tests.core.driving import bits, new_search, step, using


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
        # Rounded, so that there are ties.
        points = [step(search, lambda x: np.round(x[:9] @ x[:9])) for _ in range(generations)]
        return hash(np.array(points).tobytes()), bits(search)


_IN_NUMPY = {}


def in_numpy(*case, **options):
    """The same for every width of the C kernels, so it is found once."""
    if (key := repr((case, options))) not in _IN_NUMPY:
        _IN_NUMPY[key] = trajectory(reference, *case, **options)
    return _IN_NUMPY[key]


@pytest.mark.parametrize("n", [1, 2, 31, 32, 65, 513, 4096, 4097, 20_011])
@pytest.mark.parametrize(
    "options",
    [
        {"m": 6, "population": 7},
        {"m": 5, "limit": 2.5, "noisy": True, "population": 6},
        {"m": 3, "method": "auto", "population": 18},
        {"m": 3, "learn_scales": True, "population": 8, "space": {"lower": -4.0, "upper": 2.0}},
    ],
)
def test_a_search_has_the_same_bits_in_c(width, n, options):
    assert trajectory(_c, n, 10, **options) == in_numpy(n, 10, **options)


@pytest.mark.parametrize("n, m", [(70, 40), (4201, 19)])
def test_many_directions_have_the_same_bits_in_c(width, n, m):
    assert trajectory(_c, n, m + 5, m=m) == in_numpy(n, m + 5, m=m)


@pytest.mark.parametrize("options", [{}, {"noisy": True}, {"population": 5}])
@pytest.mark.parametrize("numbers", [0, 200])
def test_drawing_generations_ahead_changes_no_bit(monkeypatch, options, numbers):
    options = {"n": 50, "generations": 60, "m": 6, "period": 7} | options
    whole_periods = trajectory(_c, **options)
    monkeypatch.setattr(core.draws, "AHEAD_NUMBERS", numbers)
    assert trajectory(_c, **options) == whole_periods


def test_threads_change_no_bit():
    options = {"n": 450_001, "generations": 8, "m": 6, "population": 4, "noisy": True}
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


def test_buffers_of_the_wrong_size_are_refused():
    with pytest.raises(ValueError, match="failed"):
        _c.dots(np.zeros((2, 8)), np.array([2]), np.zeros(8), np.zeros(1), 1)
