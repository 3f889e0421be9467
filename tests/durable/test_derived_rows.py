"""V reaches state.h5 only when the run comes to rest."""

import os
import re
from pathlib import Path

import h5py
import numpy as np
import pytest

from lmcma_daemon import open_state
from tests.backends.support import evaluate
from tests.durable.runs import advance, bits, config_of, opened, saved_bits
from tests.project import wait_for


def v_in_file(path):
    with h5py.File(path / "state.h5", "r", locking=False) as file:
        return file["live/V"][:]


@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize("rest", ["snapshot", "release_memory", "close"])
def test_a_commit_leaves_v_in_memory(tmp_path, precision, rest):
    with opened(tmp_path, config_of(precision=precision, dimension=3000)) as run:
        advance(run, 5)
        run.commit()
        V, truth = run.search.rows.V.copy(), bits(run.search)
        assert V.any() and not v_in_file(tmp_path).any()
        assert saved_bits(tmp_path) == truth
        getattr(run, rest)()
        assert np.array_equal(v_in_file(tmp_path), V) and bits(run.search) == truth


@pytest.mark.parametrize("command", ["pause", "stop"])
def test_v_is_mapped_and_is_whole_after(project, command):
    daemon = project.configure(problem={"dimension": 600}, search={"m": 4, "period": 1}).daemon()
    wait_for(lambda: project.beat().get("generation", 0) > 6)
    assert re.search(r"rw-p .*state\.h5", Path(f"/proc/{daemon.pid}/maps").read_text())
    project.lmcma(command, "runs/job")
    with open_state(project.run_dir) as state:
        assert np.array_equal(v_in_file(project.run_dir), state.V)


@pytest.mark.processes
def test_a_forked_worker_keeps_no_copy_of_v(tmp_path):
    with opened(tmp_path, config_of(dimension=3000)) as run:
        advance(run, 5)
        V = run.search.rows.V
        assert not any(evaluate(function=lambda x: float(V.any()), workers=1)) and V.any()


@pytest.mark.processes
def test_a_fork_of_the_callers_forms_the_same_points(tmp_path):
    with opened(tmp_path, config_of(dimension=3000)) as run:
        advance(run, 5)
        if not (pid := os.fork()):
            np.save(tmp_path / "points.npy", [*map(run.search.point, run.pending)])
            os._exit(0)
        os.waitpid(pid, 0)
        assert np.array_equal(
            np.load(tmp_path / "points.npy"), [*map(run.search.point, run.pending)]
        )
