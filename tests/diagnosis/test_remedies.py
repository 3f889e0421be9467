"""Each kind of sick run is made for real, and its command is pasted into a shell."""

import math
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from lmcma_daemon import minimize, open_state
from lmcma_daemon.durable.fork import fork
from lmcma_daemon.durable.reader import Source
from lmcma_daemon.states import ACTIVE
from lmcma_daemon.storage.directory import RunDirectory
from tests.diagnosis import ailments
from tests.project import wait_for

JOB = "runs/job"


def configure(project, f, evaluations=None, **sections):
    shutil.copy(ailments.__file__, project.folder / "model.py")
    project.configure(
        problem={"x0": 3.0, "sigma0": 1.0},
        objective={"python": f"model.py:{f.__name__}", "provide": provided(f)},
        stop={"max_evaluations": evaluations},
    )
    return project.configure(**sections)


def provided(f):
    return ["index"] * (f in (ailments.noisy, ailments.fit))


def findings(project, run=JOB):
    return {finding["code"]: finding for finding in project.json("status", run)["diagnosis"]}


def fall_ill(project, code):
    """Run the job, and return the finding, which every view must give."""
    last_line = project.lmcma("run", "job.toml").stderr.splitlines()[-1]
    finding = findings(project)[code]
    assert finding in project.json("inspect", JOB)["diagnosis"]
    assert finding["text"] in last_line and finding["command"] in last_line
    assert last_line in project.log()
    return finding


def paste(project, command, run):
    """Return the state of the run that the command starts, once that has finished."""
    shell = project.paste(command)
    errors = shell.communicate(timeout=300)[1]
    assert shell.returncode == 0, errors
    wait_for(lambda: project.json("status", run)["state"] not in ACTIVE, 300, every=0.2)
    assert project.json("status", run)["state"] == "finished"
    return open_state(project.folder / run)


def go_on(project, evaluations):
    """The state of the sick run, had it only been given more evaluations."""
    project.lmcma("resume", JOB, "--foreground", "--set", f"stop.max_evaluations={evaluations}")
    return open_state(project.run_dir)


@pytest.mark.parametrize("method", ["lmcma", "auto"])
def test_floor(project, method):
    search = {"precision": "single", "method": method}
    configure(project, ailments.off_centre, 6000, search=search, problem={"sigma0": 1e-3})
    finding = fall_ill(project, "floor")
    cured = paste(project, finding["command"], "runs/job-2")
    assert cured.best_value < 1e-6 * open_state(project.run_dir).best_value


def test_noise(project):
    finding = fall_ill(configure(project, ailments.noisy, 1200), "noise")
    assert "raise it to go on" not in project.lmcma("status", JOB).stdout
    cured = paste(project, finding["command"], "runs/job-auto")
    assert ailments.sphere(cured.mean) < ailments.sphere(go_on(project, 2400).mean) / 2
    assert cured.evaluations < 2450 and not cured.diagnosis


@pytest.mark.parametrize(
    ("f", "method", "evaluations", "optimum"),
    [(ailments.wall, "lmcma", 1500, 12), (ailments.slope_at_a_wall, "auto", 3000, 0)],
)
def test_a_wall(project, f, method, evaluations, optimum):
    finding = fall_ill(
        configure(project, f, evaluations, search={"method": method, "seed": 3}), "wall"
    )
    cured = paste(project, finding["command"], "runs/job-2")
    assert cured.best_value - optimum < (go_on(project, 2 * evaluations).best_value - optimum) / 2


def test_a_kink(project, tmp_path):
    """Either method may get off it by luck, so the remedy is judged over several seeds."""
    finding = fall_ill(configure(project, ailments.kink, 3000, search={"method": "lmcma"}), "kink")
    cured = paste(project, finding["command"], "runs/job-auto")
    assert cured.config["search"]["method"] == "auto"

    def gap(directory, evaluations, **settings):
        settings |= {"directory": directory, "max_evaluations": evaluations}
        return minimize(ailments.kink, np.full(12, 3.0), 1.0, **settings).fun - 3

    shares = []
    for seed in range(1, 7):
        sick, forked = tmp_path / f"sick-{seed}", tmp_path / f"forked-{seed}"
        gap(sick, 3000, method="lmcma", seed=seed)
        fork(Source.at(sick), RunDirectory(forked), ["search.method=auto"])
        shares.append(gap(forked, 6000) / gap(sick, 6000))
    assert math.prod(shares) < 0.5 ** len(shares)


@pytest.mark.parametrize(
    ("f", "code", "settings"),
    [
        (ailments.offset, "stall", {"search": {"d_sigma": 1e4}}),  # which holds σ where it is
        (ailments.steps, "stall", {"problem": {"sigma0": 0.01}}),
    ],
)
def test_a_stall(project, f, code, settings):
    finding = fall_ill(configure(project, f, 3000, **settings), code)
    cured = paste(project, finding["command"], "runs/job-auto")
    assert cured.best_value < go_on(project, 6000).best_value


def test_failures_in_a_live_run_are_counted_by_kind_and_retried(project):
    (project.folder / "gate").touch()
    configure(project, ailments.flaky, problem={"dimension": 1000}, stop={"max_time": "1h"})
    project.lmcma("run", "job.toml", "--detach")
    finding = wait_for(lambda: findings(project).get("failures"), every=0.2)
    counts = [part.split(maxsplit=1) for part in finding["text"].split(": ", 1)[1].split(", ")[:2]]
    assert counts[0][1] == "ConnectionError" and counts[1][1].startswith("bad value: nan")
    assert int(counts[0][0]) == pytest.approx(2 * int(counts[1][0]), abs=3)
    assert "Diagnosis (failures)" in project.log()

    assert project.paste(finding["command"]).wait(300) == 0
    before = project.json("inspect", JOB)
    wait_for(lambda: project.beat().get("evaluations", 0) > before["evaluations"] + 300)
    after = project.json("status", JOB)
    assert after["failures"] == before["failures"] and not after["diagnosis"]


def test_timeouts(project):
    objective = {"workers": 2, "timeout": 0.1, "max_consecutive_failures": 100}
    configure(project, ailments.slow_at_times, 30, objective=objective, problem={"sigma0": 1e-3})
    project.configure(problem={"dimension": 4, "x0": [3.001, 1, 1, 1]})
    finding = fall_ill(project, "failures")
    assert " timeout" in finding["text"] and "objective.timeout=0.4" in finding["command"]
    paste(project, finding["command"], JOB)
    assert open_state(project.run_dir).config["objective"]["timeout"] == 0.4
    assert "failures" not in findings(project)


@pytest.mark.parametrize("method", ["lmcma", "auto"])
def test_most_variables_on_a_bound(project, method):
    box = {"lower": 0, "upper": 4}
    finding = fall_ill(
        configure(project, ailments.beyond, 1500, problem=box, search={"method": method}), "bounds"
    )
    assert "12 of 12 variables" in finding["text"] and "problem.lower=0.0 " in finding["command"]
    cured = paste(project, finding["command"], "runs/job-2")
    assert cured.best_value < 1e-3 and not cured.diagnosis


def test_variables_that_never_moved(project):
    problem = {"x0": [3e18, 3e18, *[3.0] * 10]}
    configure(project, ailments.units, 1000, problem=problem)
    finding = fall_ill(project, "unmoved")
    assert finding["text"].startswith("x[0] and 1 more")
    cured = paste(project, finding["command"], "runs/job-2")
    assert cured.best_value < 0.01 and not cured.diagnosis


@pytest.mark.parametrize("method", ["lmcma", "auto"])
def test_a_validation_that_has_turned(project, method):
    validation = {"args": {"held_out": True}, "every": 2}
    configure(project, ailments.fit, 2000, validation=validation, search={"method": method})
    finding = fall_ill(project.configure(problem={"x0": 0.0, "sigma0": 0.3}), "overfitting")
    assert project.paste(finding["command"]).wait(300) == 0
    points = (
        np.load(project.folder / "runs/job/exported-validated.npy"),
        open_state(project.run_dir).best_x,
    )
    validated, best = (ailments.fit(x, held_out=True) for x in points)
    assert validated < 0.9 * best


def test_a_budget_far_too_small(project):
    """With first steps so long that the budget is spent before any point beats x0."""
    configure(project, ailments.sphere, 100, problem={"dimension": 200, "sigma0": 3.0})
    finding = fall_ill(project.configure(stop={"max_generations": 20}), "budget")
    before = open_state(project.run_dir).best_value
    cured = paste(project, finding["command"], JOB)
    assert cured.evaluations >= 2000 and cured.best_value < before / 5 and not cured.diagnosis


def test_an_infeasible_end(project):
    problem = {"constraints": 1, "x0": 0.0}
    configure(project, ailments.disc, 100, problem=problem, search={"method": "auto"})
    before = project.run_dir, fall_ill(project, "infeasible")
    violation = open_state(before[0]).violation
    assert paste(project, before[1]["command"], JOB).violation < violation / 2


@pytest.mark.parametrize("batch", [None, 1000])
def test_idle_workers(project, batch):
    objective = {"workers": 6, "batch": batch}
    configure(project, ailments.uneven, objective=objective, stop={"max_generations": 16})
    finding = fall_ill(project.configure(search={"population": 6}), "idle_workers")
    before = project.json("status", JOB)["busy_share"]
    paste(project, finding["command"].replace("generations=32", "generations=19"), "runs/job-2")
    after = project.json("status", "runs/job-2")
    assert after["busy_share"] > 1.3 * before and not after["diagnosis"]
    assert f"A population of {after['population']} " in finding["text"]


def test_a_cluster_with_no_workers(project):
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    scheduler = [Path(sys.executable).with_name("dask"), "scheduler", "--port", "0", *local]
    quiet = {"stderr": subprocess.DEVNULL}
    project.paste(" ".join(map(str, scheduler)) + " --scheduler-file s.json", **quiet)
    wait_for((project.folder / "s.json").exists)
    configure(project, ailments.sphere, 40, objective={"scheduler": "s.json", "workers": None})
    daemon = project.start("run", "job.toml")
    wait_for(lambda: project.beat().get("diagnosis"))
    finding = findings(project)["no_workers"]
    assert finding in project.json("inspect", JOB)["diagnosis"]
    project.paste(f"{finding['command']} {' '.join(local)}", **quiet)
    assert daemon.wait(300) == 0 and set(findings(project)) <= {"idle_workers"}
