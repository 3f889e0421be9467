"""The objective's files are edited: between two starts, in a pause, and under a live run."""

import psutil
import pytest

from tests.project import bits, wait_for

JOB = "runs/job"
OWN = """
import pathlib, helper, model
DATA = float((model.here / "data").read_text())
def f(x): return model.loss(x, 0.005) + helper.SHIFT + DATA + 0
"""
EDITS = {"own.py": ("+ 0", "+ 1e9"), "helper.py": ("0", "1e9"), "data": ("0", "1e9")}


@pytest.fixture
def own(project):
    for name, text in {"own.py": OWN, "helper.py": "SHIFT = 0", "data": "0"}.items():
        (project.folder / name).write_text(text)
    return project.configure(objective={"python": "own.py:f"}, search={"max_restarts": 50})


def edit(project, name, old, new):
    (draft := project.folder / "draft").write_text(
        (project.folder / name).read_text().replace(old, new)
    )
    draft.rename(project.folder / name)


def require_only_old_values(project):
    project.lmcma("export", JOB, "evaluations", "table.csv")
    rows = [line.split(",") for line in (project.folder / "table.csv").read_text().splitlines()[1:]]
    assert rows and all(float(row[2] or 0) < 1e9 for row in rows)


@pytest.mark.parametrize(("name", "more"), [("helper.py", 0), ("data", 2)])
def test_an_edit_between_starts_is_refused_with_a_fork_that_works(own, name, more):
    own.configure(stop={"max_generations": 2}).lmcma("run", "job.toml")
    before = bits(own.run_dir)
    edit(own, name, *EDITS[name])
    error = own.lmcma("run", "job.toml", f"--set=stop.max_generations={2 + more}", status=4).stderr
    report = own.json("status", JOB)
    assert bits(own.run_dir) == before and report["objective_edited"] and not report["success"]
    assert own.paste(error[error.index("lmcma fork") :]).wait(60) == 0
    own.lmcma("resume", f"{JOB}-fork", "--foreground", "--set=stop.max_generations=4")
    assert own.json("status", f"{JOB}-fork")["best_value"] >= 1e9


def test_a_finished_run_gives_its_result_without_its_objective(own):
    own.configure(stop={"max_generations": 1}).lmcma("run", "job.toml")
    (own.folder / "data").unlink()
    said = own.lmcma("run", "job.toml").stderr
    assert "could not be checked" in said and "Finished" in said


def test_an_edit_in_a_pause_is_checked_when_the_run_goes_on(own):
    daemon = own.configure(objective={"workers": 1}).daemon()
    own.lmcma("pause", JOB)
    edit(own, "own.py", "import", "# a comment\nimport")
    calls = len(own.calls())
    own.lmcma("resume", JOB)
    wait_for(lambda: len(own.calls()) > calls + 3)
    own.lmcma("pause", JOB)
    edit(own, "data", *EDITS["data"])
    own.start("resume", JOB).wait(60)
    assert daemon.wait(60) == 4 and "objective has changed" in own.log()
    require_only_old_values(own)


def test_a_live_edit_does_no_harm_until_a_fresh_worker_loads_it(own):
    daemon = own.configure(objective={"workers": 2}).daemon()
    edit(own, "helper.py", *EDITS["helper.py"])
    calls = len(own.calls())
    wait_for(lambda: len(own.calls()) > calls + 20)
    psutil.Process(daemon.pid).children(recursive=True)[-1].kill()
    assert daemon.wait(60) == 4 and "helper.py has been edited" in own.log()
    require_only_old_values(own)


@pytest.mark.parametrize("section", ["objective", "validation"])
def test_a_live_edit_of_a_command_is_checked_before_its_next_call(project, section):
    """The script edits itself, so that no call can begin between the edit and the look at it."""
    (project.folder / "sim.sh").write_text(
        "echo '> x' >> calls\n"
        "for edit in harmless grave; do [ -e $edit ] && mv $edit sim.sh && break; done\n"
        "echo 5"
    )
    script = (project.folder / "sim.sh").read_text()
    project.configure(objective={"workers": 1}, search={"max_restarts": 9999})
    project.configure(**{section: {"python": None, "command": ["sh", "sim.sh"]}})
    if section == "validation":
        project.configure(validation={"every": 1})
    daemon = project.daemon()
    for name, text in (("harmless", f"{script} # so"), ("grave", f"{script}e9")):
        wait_for(lambda: project.calls().count("x") > 1)
        (project.folder / "draft").write_text(text)
        (project.folder / "draft").rename(project.folder / name)
        wait_for(lambda: "sim.sh has been edited" in project.log())
    assert daemon.wait(60) == 4 and project.log().count("sim.sh has been edited") == 2
    assert f"{section} has changed: it now gives 5e+09 where the run has stored 5" in project.log()
    require_only_old_values(project)


def test_jobs_that_have_time_for_one_call_still_gain(project):
    """Each is told in its first call that its time is up."""
    (project.folder / "own.py").write_text(
        "import os, signal\ndef f(x):\n    os.kill(os.getpid(), signal.SIGUSR1)\n    return x @ x"
    )
    project.configure(objective={"python": "own.py:f"})
    for evaluations in (1, 1, 2, 2, 3):
        project.lmcma("run", "job.toml", status=75)
        assert project.json("inspect", JOB)["evaluations"] == evaluations


def test_a_command_may_write_a_script_that_its_arguments_name(project):
    (project.folder / "sim.sh").write_text("echo '> x' >> calls; cp calls $1; echo 5")
    command = {"python": None, "command": ["sh", "sim.sh", "made.awk"], "workers": 1}
    project.configure(objective=command, stop={"max_generations": 1}).lmcma("run", "job.toml")
    project.lmcma("run", "job.toml", "--set=stop.max_generations=2")
    assert len(project.calls()) <= 22 + 4
