"""The memory limit holds where the objective takes more than was planned for it."""

import contextlib
import time

import psutil
import pytest

from tests.daemon.limits import MiB, peak, tree_bytes
from tests.project import wait_for

HEAVY = """
import os, time
import numpy as np
data = np.ones(100 * 2**17)
print(os.getpid(), file=open("loaded", "a"), flush=True)
def f(x):
    return float(x @ x)
"""
BATCHED = """
import time
import numpy as np
def f(x):
    print(len(x), file=open("rows", "a"), flush=True)
    scratch = np.ones((len(x), 20 * 2**17))
    time.sleep(0.03)
    return (x * x).sum(axis=1)
"""


def run(project, code, limit, **objective):
    """Its exit status, its messages, and the most memory that its tree was seen to take."""
    (project.folder / "own.py").write_text(code)
    project.configure(objective={"python": "own.py:f"} | objective, resources={"memory": limit})
    daemon, most = project.start("run", "job.toml", "--set", "stop.max_generations=3"), 0
    while daemon.poll() is None:
        with contextlib.suppress(psutil.Error):
            most = max(most, tree_bytes(daemon.pid))
        time.sleep(0.01)
    return daemon.returncode, daemon.communicate()[1], most / MiB


def numbers(file):
    return [int(word) for word in file.read_text().split()]


def test_one_worker_is_measured_before_the_others_load(project):
    status, error, most = run(project, HEAVY, "480MiB", workers=6)
    assert status == 6 and "smallest limit" in error
    assert len(numbers(project.folder / "loaded")) == 1 and most <= 480


def test_fewer_workers_run_if_their_share_is_too_small(project):
    status, error, most = run(project, HEAVY, "480MiB", workers=6, worker_memory="64MiB")
    assert status == 0 and "Only 2 of 6 workers" in error
    assert len(numbers(project.folder / "loaded")) == 2 and most <= 480


def test_a_worker_that_alone_passes_the_limit_ends_the_run_with_the_remedy(project):
    status, error, _ = run(project, HEAVY, "180MiB", workers=1, worker_memory="64MiB")
    assert status == 6 and "Raise that limit by" in error


@pytest.mark.parametrize(("workers", "limit"), [(0, 220), (1, 250), (2, 400)])
def test_a_batch_has_only_the_rows_that_fit(project, workers, limit):
    project.configure(search={"population": 32})
    status, error, most = run(project, BATCHED, f"{limit}MiB", workers=workers, batch=16)
    assert status == 0 and "rows of objective.batch" in error and most <= limit
    rows = numbers(project.folder / "rows")
    assert sum(rows) == 96 and 3 <= max(rows) <= 8


def test_a_batch_that_fits_is_soon_whole(project):
    project.configure(search={"population": 16})
    status, error, _ = run(project, BATCHED, "1GiB", workers=1, batch=8)
    assert status == 0 and "Warning" not in error.replace("Warning: The run may grow", "")
    assert numbers(project.folder / "rows") == [1, 2, 4, 8, 1, 8, 8, 8, 8]


def test_memory_that_does_not_grow_with_the_rows_does_not_keep_batches_small(project):
    project.configure(problem={"dimension": 200_000}, search={"population": 16})
    code = BATCHED.replace("(len(x), 20 * 2**17)", "90 * 2**17")
    status, error, most = run(project, code, "400MiB", workers=1, batch=8)
    assert status == 0 and "rows of objective.batch" not in error and most <= 400
    assert numbers(project.folder / "rows")[-4:] == [8] * 4


def test_a_given_share_is_trusted_with_whole_batches_until_one_takes_more(project):
    project.configure(search={"population": 16})
    status, error, _ = run(project, BATCHED, "250MiB", workers=1, batch=8, worker_memory="64MiB")
    rows = numbers(project.folder / "rows")
    assert status == 0 and rows[:2] == [8, 8] and max(rows[2:]) <= 6 and "only" in error


def test_a_vector_in_the_config_stays_in_the_limit_through_reloads_and_a_snapshot(project):
    x0, objective = [i / 7 for i in range(120_000)], {"python": None, "benchmark": "sphere"}
    project.configure(problem={"dimension": None, "x0": x0}, objective=objective)
    project.configure(search={"period": 1}, resources={"memory": "110MiB"})
    daemon = project.start("run", "job.toml")
    wait_for(lambda: (beat := project.beat()).get("directions") == beat.get("m", 0))
    for hours in (1, 2, 3):
        project.configure(stop={"max_time": f"{hours}h"})
        wait_for(lambda hours=hours: project.log().count("Reloaded") == hours)
    project.lmcma("snapshot", "runs/job")
    assert peak(daemon.pid) <= 110 * MiB


def test_a_first_generation_of_failures_is_measured_too_if_that_many_are_allowed(project):
    project.configure(problem={"dimension": 5, "x0": 0.01, "sigma0": 1}, search={"seed": 3})
    code = "def f(x): return float('nan') if x.min() < 0 else x @ x"
    status, error, _ = run(project, code, "1GiB")
    assert status == 3 and "sigma0" in error and not project.run_dir.exists()
    status, _, _ = run(project, code, "1GiB", max_consecutive_failures=1000)
    assert status == 0 and project.json("inspect", "runs/job")["failures"] >= 8
