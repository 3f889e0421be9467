"""What any release has stored opens whole, and a seed gives the points that it always gave."""

import json
import os
import shutil
import subprocess
import sys

import pytest

from tests.durable.measured import results
from tests.project import ROOT, bits
from tests.trajectories import BY_VERSION

FIXTURES = ROOT / "tests" / "fixtures"
RUNS = sorted(FIXTURES.glob("format-*/*"))
each_kernels = pytest.mark.parametrize("kernels", ["c", "numpy"])


def runs_with(file):
    runs = [run for run in RUNS if (run / file).exists()]
    assert runs
    return pytest.mark.parametrize("fixture", runs, ids=lambda run: f"{run.parent.name}-{run.name}")


def unpack(fixture, project):
    """Checks that it reads as it did, and returns the bits that it must end on."""
    shutil.copytree(fixture, project.folder, dirs_exist_ok=True)
    known = json.loads((fixture / "bits.json").read_text())
    end = tuple(known.pop("end"))
    assert {name: list(bits(project.folder / name)) for name in known} == known
    return end


@each_kernels
@pytest.mark.parametrize("version", sorted(f.stem for f in FIXTURES.glob("algorithm-*.json")))
def test_whole_trajectories_have_the_points_of_their_version(version, kernels):
    known = json.loads((FIXTURES / f"{version}.json").read_bytes())
    assert known.keys() == BY_VERSION[version].keys()
    if kernels == "numpy" and version in ("algorithm-1", "algorithm-2"):
        # Their long cases reach late rules, which are the same code for both kinds of kernels.
        known = {case: figures for case, figures in known.items() if figures["nfev"] < 5000}
    script = (
        "import json; from tests.trajectories import *; "
        f"print(json.dumps({{case: trajectory(case) for case in {list(known)!r}}}))"
    )
    environment = os.environ | {"LMCMA_KERNELS": kernels}
    found = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, env=environment)
    assert json.loads(found) == known


@each_kernels
@runs_with("snapshot.h5")
def test_a_crashed_run_and_a_snapshot_go_on_to_known_bits(project, fixture, kernels):
    end, env, name = unpack(fixture, project), {"LMCMA_KERNELS": kernels}, "run"
    if kernels == "c":
        assert project.json("verify", "run")["verdict"] == "recoverable"
    else:
        project.lmcma("fork", "snapshot.h5", name := "fork", env=env)
    if (fixture / "model.py").exists():  # the project has moved, so its config must say where to
        project.lmcma("run", "job.toml", "--dir", name, env=env)
    else:
        project.lmcma("resume", name, "--here", "--foreground", env=env)
    assert bits(project.folder / name) == end
    if (known := fixture / "results.json").exists():
        assert results(project.folder / name) == json.loads(known.read_text())


@runs_with("snapshot.h5")
def test_a_config_gives_its_known_bits_afresh(project, fixture):
    end = unpack(fixture, project)
    config = "job.toml" if (fixture / "job.toml").exists() else "run/config.toml"
    project.lmcma("run", config, "--dir", "afresh")
    assert bits(project.folder / "afresh") == end


@runs_with("snapshot.h5")
def test_a_lost_state_is_rebuilt_from_the_snapshots_and_journal_of_a_release(project, fixture):
    unpack(fixture, project)
    before = bits(project.folder / "run")
    (project.folder / "run/state.h5").unlink()
    assert "No evaluation was lost" in project.lmcma("repair", "run").stdout
    assert bits(project.folder / "run") == before


@pytest.mark.parametrize("afresh", [False, True])
@runs_with("program.py")
def test_a_program_of_the_library_goes_on_to_known_bits(project, fixture, afresh):
    end = unpack(fixture, project)
    if afresh:
        shutil.rmtree(project.folder / "run")
    subprocess.run([sys.executable, "program.py", "60"], cwd=project.folder, check=True)
    assert bits(project.folder / "run") == end
