"""A seed gives the paper's method the points that it always gave. Stored runs: see migrations/."""

import json
import os
import shutil
import subprocess
import sys

import pytest

from lmcma_daemon import open_state
from tests.project import ROOT, bits
from tests.trajectories import BY_VERSION

FIXTURES = ROOT / "tests" / "fixtures"
each_kernels = pytest.mark.parametrize("kernels", ["c", "numpy"])


@pytest.mark.processes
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


@pytest.mark.parametrize(
    "name", ["format-1/killed", "format-1/options", "format-1/plain", "format-2/single"]
)
def test_a_config_of_the_papers_method_gives_its_known_bits_afresh(project, name):
    shutil.copytree(fixture := FIXTURES / name, project.folder, dirs_exist_ok=True)
    config = "job.toml" if (fixture / "job.toml").exists() else "run/config.toml"
    project.lmcma("run", config, "--dir", "afresh", "--set=search.method=lmcma")
    end = json.loads((fixture / "bits.json").read_text())["end"]
    found = list(bits(project.folder / "afresh"))
    found[3] -= open_state(project.folder / "afresh").start_value is not None  # x0 is evaluated now
    assert found == end
