"""Paths through links mean what they mean to the kernel."""

import pytest

from lmcma_daemon import open_state
from lmcma_daemon.config import load
from tests.project import Project

CONFIG = """
[problem]
x0 = "x.txt"
sigma0 = 1
[objective]
command = ["link/../sim"]
[stop]
max_generations = 1
"""


@pytest.fixture
def top(tmp_path):
    """`link/..` is `real`, and `real/link/..` is `tools`. In `real`, c.toml is a link itself."""
    for name in ("real/inner", "tools/inner", "library"):
        (tmp_path / name).mkdir(parents=True)
    (tmp_path / "link").symlink_to("real/inner")
    (tmp_path / "real/link").symlink_to("../tools/inner")
    (tmp_path / "library/shared.toml").write_text(CONFIG)
    (tmp_path / "real/c.toml").symlink_to("../library/shared.toml")
    (tmp_path / "real/x.txt").write_text("1.5 2.5")
    (tmp_path / "tools/sim").write_text("#!/bin/sh\necho 7\n")
    (tmp_path / "tools/sim").chmod(0o755)
    return tmp_path.resolve()


def test_the_config_its_command_and_the_run_are_found_through_links(top):
    Project(top).lmcma("run", "link/../c.toml", "--dir", "link/../run")
    with open_state(top / "real/run") as state:
        assert (state.dimension, state.best_value) == (2, 7)


def test_path_settings_are_found_through_links(top, monkeypatch):
    monkeypatch.chdir(top)
    sets = ["problem.x0=link/../a", "objective.folder=link/..", "objective.python=link/../m.py:f"]
    config = load("link/../c.toml", sets)
    assert (config.problem.x0, config.objective.folder) == (top / "real/a", top / "real")
    assert config.objective.python == f"{top}/real/m.py:f"
