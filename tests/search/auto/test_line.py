"""The line search."""

import math

import pytest

from lmcma_daemon.search.auto import line


def searched(f, slope):
    state = line.LineState()
    line.begin(state, 1.0)
    while (length := line.tell(state, [f(t) for t in [0.0, *state.trials]], slope, 0.0)) is None:
        pass
    return length, state.rounds


@pytest.mark.parametrize("bottom, most", [(1e-7, 5), (0.05, 2), (0.9, 1), (40, 3), (1e6, 5)])
def test_a_parabola_gives_its_vertex_at_any_distance(bottom, most):
    length, rounds = searched(lambda t: t * (t - 2 * bottom), -2 * bottom)
    assert length == pytest.approx(bottom) and rounds <= most


def test_it_stops_short_of_a_wall():
    assert 0.1 < searched(lambda t: -t if t < 0.3 else math.inf, -1.0)[0] < 0.3


def test_a_line_that_only_rises_gives_no_step():
    assert searched(lambda t: t, -1.0)[0] == 0
