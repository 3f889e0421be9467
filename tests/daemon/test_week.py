"""A week on a cluster, in small."""

import os
import shutil
import signal

import numpy as np

from tests.project import Project, bits


def test_chained_jobs_and_a_study_elsewhere(project, tmp_path):
    project.configure(objective={"workers": 2, "args": {"pause": 0.01}})
    for _ in range(3):
        project.lmcma("run", "job.toml", "--for", "1.5s", "--wait-lock", status=75)
    assert len(project.calls()) <= len(set(project.calls())) + 2  # two starts check the best
    daemon = project.daemon()
    os.killpg(daemon.pid, signal.SIGTERM)
    assert daemon.wait(60) == -signal.SIGTERM
    for more in (20, 100):
        budget = len(set(project.calls())) + more
        project.configure(stop={"max_evaluations": budget}).lmcma("run", "job.toml")
    expected = project.undisturbed(budget)
    assert bits(project.run_dir) == expected

    laptop = Project(tmp_path / "laptop")
    shutil.copy(project.lmcma("snapshot", "runs/job").stdout.strip(), laptop.folder / "friday.h5")
    best = np.load(project.run_dir / "best.npy")
    shutil.rmtree(project.folder)
    saved = laptop.json("inspect", "friday.h5", "--spectrum")
    assert (saved["best_value"], saved["evaluations"]) == expected[2:4]
    assert saved["failures"] == 0 and saved["spectrum"]["condition"] > 1
    laptop.lmcma("plot", "friday.h5", "week.png")
    assert (laptop.folder / "week.png").read_bytes().startswith(b"\x89PNG")
    laptop.lmcma("export", "friday.h5", "best", "best.csv")
    assert np.array_equal(np.loadtxt(laptop.folder / "best.csv"), best)
    laptop.lmcma("fork", "friday.h5", "next", "--set", "objective.benchmark=sphere")
    laptop.lmcma("resume", "next", "--foreground", "--set", f"stop.max_evaluations={budget + 99}")
    assert laptop.json("inspect", "next")["evaluations"] >= budget + 99
