"""What any release has stored opens whole, and goes on to the same bits."""

import json
import shutil

import pytest

from tests.project import ROOT, bits

FIXTURES = sorted((ROOT / "tests" / "fixtures").glob("format-*/*"))


def test_there_are_fixtures():
    assert {path.parent.name for path in FIXTURES} == {"format-1"}


@pytest.mark.parametrize("kernels", ["c", "numpy"])
@pytest.mark.parametrize("fixture", FIXTURES, ids=lambda path: f"{path.parent.name}-{path.name}")
def test_a_crashed_run_and_a_snapshot_go_on_to_known_bits(project, fixture, kernels):
    shutil.copytree(fixture, project.folder, dirs_exist_ok=True)
    known = json.loads((fixture / "bits.json").read_text())
    for name in ("run", "snapshot.h5"):
        assert list(bits(project.folder / name)) == known[name]
    env, name = {"LMCMA_KERNELS": kernels}, "run"
    if kernels == "c":
        assert project.json("verify", "run")["verdict"] == "recoverable"
    else:
        project.lmcma("fork", "snapshot.h5", name := "fork", env=env)
    project.lmcma("resume", name, "--here", "--foreground", env=env)
    assert list(bits(project.folder / name)) == known["end"]
