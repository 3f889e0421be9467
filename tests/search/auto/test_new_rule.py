"""A rule is added to a copy of the package as a developer would, and run by the real command."""

import shutil
import signal
from pathlib import Path

import lmcma_daemon
from lmcma_daemon import open_state
from tests.backends.dask.test_cluster import Dask
from tests.project import wait_for

BUDGET = "--set=stop.max_evaluations=300"


def test_one_file_and_one_line_make_a_rule_that_survives_kills_dask_and_a_new_tag(
    project, tmp_path, monkeypatch
):
    package = Path(lmcma_daemon.__file__).parent
    rules = shutil.copytree(package, tmp_path / package.name) / "search/auto/rules"
    shutil.copy(Path(__file__).with_name("toy.py"), rules / "compass.py")
    names, last = (rules / "__init__.py").read_text(), '    "averaging:Averaging",\n'
    (rules / "__init__.py").write_text(names.replace(last, f'{last}    "compass:Compass",\n'))
    with_rule = {"env": {"PYTHONPATH": str(tmp_path)}}
    monkeypatch.setattr("tests.backends.dask.test_cluster.PYTHONPATH", str(tmp_path))
    project.configure(
        search={"method": "auto"}, objective={"recheck": False, "args": {"pause": 0.001}}
    )

    def kill_after(calls, *words):
        """Then the rule has had generations since the last commit, and one is in progress."""
        daemon = project.start("run", "job.toml", *words, **with_rule)
        wait_for(lambda: len(project.calls()) >= calls)
        with project.flag("gate"):
            daemon.send_signal(signal.SIGKILL)
            daemon.communicate()

    def table(run):
        with open_state(project.folder / run) as state:  # by a release that lacks the rule
            assert state.phase == state.phases[int(state.history["phase"][-1])] == "compass"
            return [(row.number, row.value) for row in state.evaluation_table()]

    project.lmcma("run", "job.toml", "--dir=calm", BUDGET, **with_rule)
    calm, paid = table("calm"), len(project.calls())
    assert min(value for _, value in calm) < calm[0][1] / 100

    for calls in (120, 200):
        kill_after(paid + calls, "--dir=killed")
    with Dask(tmp_path) as cluster:
        cluster.scheduler()
        cluster.worker()
        there = f"--set=objective.scheduler={cluster.file}", "--set=objective.workers=none"
        project.lmcma("run", "job.toml", "--dir=killed", *there, BUDGET, **with_rule)
    assert table("killed")[: len(calm)] == calm
    assert len(project.calls()) - paid <= len(table("killed")) + 2  # one in flight at each kill

    kill_after(len(project.calls()) + 30, "--dir=killed")
    before = table("killed")
    source = (rules / "compass.py").read_text()
    (rules / "compass.py").write_text(source.replace("version = 1", "version = 22"))
    more = f"--set=stop.max_evaluations={len(before) + 300}"
    project.lmcma("run", "job.toml", "--dir=killed", more, **with_rule)
    after = table("killed")
    assert after[: len(before)] == before and len(dict(after)) == len(after) >= len(before) + 300
    assert (
        "The rules of the search have changed" in (project.folder / "killed/daemon.log").read_text()
    )
    assert project.json("verify", "killed", **with_rule)["verdict"] == "clean"
