"""Kills a real daemon again and again. The tests and scripts/kills.py share it."""

import contextlib
import os
import signal
import subprocess
import time
from collections import Counter

import h5py
import psutil

from lmcma_daemon.inspection.summary import inspect
from lmcma_daemon.storage.directory import RunDirectory
from lmcma_daemon.storage.lock import is_held
from tests.project import bits, wait_for

VARIANTS = {
    "plain": {},
    "bounds": {"problem": {"lower": -1.0, "upper": 4.0, "scales": [1.0, 0.5] * 6}},
    "noisy": {"search": {"noisy": True}},
    "learn_scales": {"search": {"learn_scales": True}},
    # Steps so coarse that the values are flat from the start.
    "restarts": {
        "search": {"max_restarts": 50, "population": 4},
        "objective": {"args": {"pause": 0.001, "step": 1e9}},
    },
}


def kill_repeatedly(project, rng, kills, workers, variant="plain", signals=(signal.SIGKILL,)):
    """Returns counts of what happened. Anything lost or left behind is an AssertionError."""
    project.configure(
        objective={"workers": workers, "args": {"pause": 0.001}},
        search={"m": 5},
        resources={"journal_limit": "16KiB", "checkpoint_every": "40ms", "snapshot_every": "150ms"},
    ).configure(**VARIANTS[variant])
    directory, counts = RunDirectory(project.run_dir), Counter()
    for _ in range(kills):
        begun = len(project.calls())
        early = rng.random() < 0.3  # in the creation or the recovery, or else at the gate
        with project.flag("gate") if early else contextlib.nullcontext():
            daemon = project.start("run", "job.toml", stderr=subprocess.DEVNULL, stdout=None)
            _wait_for_a_moment(project, daemon, rng, begun, early)
            number, kill = rng.choice(signals), rng.choice([os.kill, os.killpg])
            shared = _shared_memory(daemon.pid)
            kill(daemon.pid, number)
            assert daemon.wait(60) == -number
            wait_for(lambda: not project.processes())
        assert not any(map(os.path.exists, shared))
        counts[f"{number.name} to the {'group' if kill is os.killpg else 'daemon'}"] += 1
        counts["before the first evaluation of a start"] += len(project.calls()) == begun
        if not directory.state.exists():
            continue
        with h5py.File(directory.state, "r") as file:
            assert file["live/V"][:].shape == (5, 12)
        saved, calls = inspect(str(project.run_dir)), project.calls()
        assert saved["failures"] == 0
        in_flight = len(set(calls)) - saved["evaluations"]
        assert 0 <= in_flight <= max(workers, 1)
        # Only what was in flight at an earlier kill may have begun twice.
        assert len(calls) - len(set(calls)) <= counts["in flight"]
        counts["in flight"] += in_flight

    budget = len(set(project.calls())) + 50
    project.lmcma("run", "job.toml", "--set", f"stop.max_evaluations={budget}")
    assert bits(project.run_dir) == project.undisturbed(budget)
    calls, ended = project.calls(), project.calls("<")
    assert len(calls) - len(set(calls)) <= counts["in flight"]
    counts["repeated"] = len(calls) - len(set(calls))
    counts["repeated, of which the function had reached its end"] = len(ended) - len(set(ended))
    counts["evaluations"], counts["restarts"] = bits(project.run_dir)[3:]
    return counts


def _wait_for_a_moment(project, daemon, rng, begun, early):
    directory = RunDirectory(project.run_dir)
    if early:
        wait_for(lambda: is_held(directory) or daemon.poll() is not None)
        time.sleep(rng.uniform(0, 0.05))
    else:
        goal = begun + rng.randint(1, 120)
        wait_for(lambda: len(project.calls()) >= goal or daemon.poll() is not None)
        time.sleep(rng.uniform(0, 0.003))


def _shared_memory(pid):
    """The names of all that the daemon has mapped for writing and shared."""
    with contextlib.suppress(psutil.Error):
        maps = psutil.Process(pid).memory_maps(grouped=False)
        return [m.path for m in maps if m.perms == "rw-s"]
    return []
