"""`learn_scales`."""

import numpy as np
import pytest

from lmcma_daemon.objective.benchmarks import benchmark
from lmcma_daemon.objective.rotation import rotation
from lmcma_daemon.search import scaling
from tests.search.driving import bits, new_search, solve, step


@pytest.mark.parametrize("name", ["ellipsoid", "discus"])
def test_badly_scaled_variables_need_under_a_fifth_of_the_evaluations(name):
    f = benchmark(name, 32)
    learned = solve(new_search(32, learn_scales=True), f, budget=30_000)
    assert learned.answer.best_cost <= 1e-10
    assert solve(new_search(32), f, budget=5 * learned.evaluations).answer.best_cost > 1e-10


def test_a_rotated_valley_freezes_no_variable():
    turn = np.array(list(map(rotation(32), np.eye(32)))) * np.geomspace(1, 1e3, 32)
    search = new_search(32, learn_scales=True)
    state = solve(search, lambda x: (y := x @ turn) @ y, budget=80_000)
    assert state.scales.max() < 5 * state.scales.min()
    assert not state.answer.ended


def test_fixed_variables_keep_scale_zero_and_do_not_drag_the_others():
    upper = np.tile([0.0, np.inf], 10)
    search = new_search(20, space={"lower": -upper, "upper": upper}, learn_scales=True)
    state = solve(search, benchmark("ellipsoid", 20), budget=30_000)
    assert state.answer.best_cost <= 1e-10
    assert not state.scales[::2].any()
    assert np.log(state.scales[1::2]).mean() == pytest.approx(0, abs=0.1)


def test_the_signs_of_every_block_reach_their_own_variables(monkeypatch):
    def trajectory():
        search = new_search(20_011, learn_scales=True)
        for _ in range(3):
            step(search, lambda x: x[-1] + x[0] / 3 + x[7] / 9)
        return bits(search)[1]["private/scale_path"]

    in_blocks = trajectory()
    monkeypatch.setattr(scaling, "blocks", lambda n: [slice(0, n)])
    assert trajectory() == in_blocks
