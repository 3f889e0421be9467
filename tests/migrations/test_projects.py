"""The projects of each format in tests/fixtures, through the real commands."""

import json
import shutil
import subprocess
import sys

import pytest

from lmcma_daemon import open_state
from tests.project import ROOT, bits

RUNS = sorted((ROOT / "tests/fixtures").glob("format-*/*"))


def runs_with(file):
    runs = [run for run in RUNS if (run / file).exists()]
    assert runs
    return pytest.mark.parametrize("fixture", runs, ids=lambda run: f"{run.parent.name}-{run.name}")


def unpack(fixture, project):
    """Checks that it reads as it did, and returns the bits on which its release ended."""
    shutil.copytree(fixture, project.folder, dirs_exist_ok=True)
    (project.folder / "run/status.json").unlink(missing_ok=True)  # or a start waits for its host
    known = json.loads((fixture / "bits.json").read_text())
    end = tuple(known.pop("end"))
    assert {name: list(bits(project.folder / name)) for name in known} == known
    return end


def go_on(project, name, end, has_model):
    before = open_state(path := project.folder / name)
    if has_model:  # it has moved, so its config says where to
        project.lmcma("run", "job.toml", "--dir", name)
    else:
        project.lmcma("resume", name, "--here", "--foreground")
    if before.method == "lmcma":
        assert bits(path) == end
    else:
        after = open_state(path)
        assert after.stop_reason == "max_evaluations" and after.best_value <= before.best_value


@runs_with("snapshot.h5")
def test_a_crashed_run_and_a_fork_of_a_snapshot_go_on(project, fixture):
    end = unpack(fixture, project)
    assert project.json("verify", "run")["verdict"] == "recoverable"
    project.lmcma("fork", "snapshot.h5", "fork")
    for name in ("run", "fork"):
        go_on(project, name, end, (fixture / "model.py").exists())


@runs_with("snapshot.h5")
def test_a_lost_state_is_rebuilt_from_the_snapshots_and_the_journal(project, fixture):
    unpack(fixture, project)
    with open_state(project.folder / "run") as before:
        (project.folder / "run/state.h5").unlink()
        assert "No evaluation was lost" in project.lmcma("repair", "run").stdout
        after = open_state(project.folder / "run")
        assert (after.best_x == before.best_x).all() and after.evaluations == before.evaluations


def test_the_numpy_kernels_replay_the_old_rules_too(project):
    unpack(ROOT / "tests/fixtures/format-2/measured", project)
    found = project.json("status", "run", env={"LMCMA_KERNELS": "numpy"})
    assert [found["sigma"], found["best_value"]] == list(bits(project.folder / "run")[1:3])


@runs_with("program.py")
def test_a_program_of_the_library_goes_on(project, fixture):
    end, method = unpack(fixture, project), open_state(project.folder / "run").method
    subprocess.run([sys.executable, "program.py", "60"], cwd=project.folder, check=True)
    assert open_state(project.folder / "run").generation == 60
    assert method == "auto" or bits(project.folder / "run") == end
