"""What `status` and the log show of healthy, noisy and sick runs, alone and in a table."""

import io
import json
import math
import os
import shlex
import subprocess

import numpy as np
import pytest
from rich.console import Console

from lmcma_daemon import minimize
from lmcma_daemon.cli.view import render
from lmcma_daemon.inspection import summary
from lmcma_daemon.inspection.summary import status
from lmcma_daemon.inspection.text import number, progress_line, result_line, rows
from lmcma_daemon.storage.directory import RunDirectory
from lmcma_daemon.storage.lock import Lock
from lmcma_daemon.storage.status_file import write_status
from lmcma_daemon.storage.versions import FORMAT_VERSIONS
from tests.diagnosis.ailments import noisy, sphere
from tests.project import wait_for

NOISY = {"f": noisy, "provide": ["index"]}
RUNS = {
    "exact": {"f": sphere, "max_evaluations": 300},
    "auto": NOISY | {"method": "auto"},
    "declared": NOISY | {"noisy": True},
    "collapsed": NOISY,
}


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    for name, settings in RUNS.items():
        settings = {"max_evaluations": 1200, "seed": 1, "directory": folder / name} | settings
        minimize(x0=np.full(12, 3.0), **{"method": "lmcma"} | settings)
    return {name: status(RunDirectory(folder / name)) for name in RUNS}


LEADS = {
    "exact": ("best", "best_value"),
    "auto": ("mean", "mean_value"),
    "declared": ("median", "median_value"),
    "collapsed": ("median", "median_value"),
}


@pytest.mark.parametrize("name", RUNS)
def test_every_view_shows_the_median_and_never_leads_with_luck(runs, name):
    report, (word, key) = runs[name], LEADS[name]
    value, median = number(report[key]), number(report["median_value"])
    shown = [row for row in rows(report) if row[0] in ("best value", "mean value", "median")]
    assert shown[0][0].startswith(word) and shown[0][1].startswith(value)
    assert dict(shown)["median"].startswith(median) and "█" in dict(shown)["median"]
    assert f": {word} {value}" in progress_line(report) and median in progress_line(report)
    assert f"with {word}{' value' * (word != 'median')} {value}" in result_line(report)


@pytest.mark.parametrize(("name", "counted"), [("exact", "1 restart"), ("auto", "1 wider search")])
def test_a_run_that_is_confirming_is_shown_in_its_own_methods_terms(runs, name, counted):
    report = runs[name] | {"phase": "confirming", "restarts": 1}
    table, line = dict(rows(report)), progress_line(report)
    assert table["evaluations"].endswith(counted) and ("values" in table) == (name == "auto")
    assert "confirming" in line and ", mean " not in line


def test_several_runs_are_a_table_in_which_a_bad_one_hides_no_other(project, runs):
    paths = [report["directory"] for report in runs.values()]
    header, *lines = project.lmcma("status", *paths).stdout.splitlines()
    assert header.split() == ["run", "state", "evaluations", "value", "median", "σ", "diagnosis"]
    for line, (name, report) in zip(lines, runs.items(), strict=False):
        cells = line.split()
        assert cells[:3] == [name, "finished", f"{report['evaluations']:,}"] and len(line) <= 80
        assert cells[3] == "~" * (name != "exact") + f"{report[LEADS[name][1]]:.5g}"
        assert cells[6:] == ["noise"] * (name == "collapsed")

    done = project.lmcma("status", paths[0], "nowhere", paths[1], "--json", status=2)
    first, bad, last = map(json.loads, done.stdout.splitlines())
    assert [first["directory"], last["directory"]] == paths[:2] and first["diagnosis"] == []
    assert "nowhere" in bad["error"] and bad["error"] in done.stderr
    assert "unreadable" in project.lmcma("status", "nowhere", paths[0], status=2).stdout


def test_a_watched_table_lasts_until_every_daemon_has_ended(project, runs):
    daemon = project.configure(objective={"args": {"pause": 0.01}}).daemon()
    watcher = project.start("status", runs["exact"]["directory"], "runs/job", "--watch", "--json")
    states = [json.loads(watcher.stdout.readline())["state"] for _ in range(4)]
    assert states[::2] == ["finished"] * 2 and states[3] in ("starting", "running")
    project.lmcma("stop", "runs/job")
    assert json.loads(watcher.communicate(timeout=60)[0].splitlines()[-1])["state"] == "stopped"
    assert daemon.wait(60) == watcher.returncode == 0


@pytest.mark.parametrize("name", [*RUNS, "stopped daemon"])
def test_a_closed_run_is_not_read_until_a_file_has_changed(project, runs, name, monkeypatch):
    if name not in RUNS:
        daemon = project.configure(objective={"args": {"pause": 0.01}}).daemon()
        project.lmcma("stop", "runs/job")
        assert daemon.wait(60) == 0
    directory = RunDirectory(runs[name]["directory"] if name in RUNS else project.run_dir)
    reads, read = [], summary._saved
    monkeypatch.setattr(summary, "_saved", lambda path: reads.append(path) or read(path))
    quick = status(directory)
    assert not reads
    os.utime(next(directory.journal.iterdir()), (0, 0))
    assert status(directory) | {"commit_age_seconds": 0} == quick | {"commit_age_seconds": 0}
    assert reads


def test_a_table_does_not_count_the_long_journal_of_a_crashed_run(project, monkeypatch):
    daemon = project.configure(objective={"args": {"pause": 0.01}}).daemon()
    wait_for(lambda: project.beat().get("evaluations_per_second"))
    daemon.kill()
    daemon.wait()
    directory, beat = RunDirectory(project.run_dir), project.beat()
    monkeypatch.setattr(summary, "_LONG_JOURNAL", math.inf)
    exact = status(directory, quick=True)
    monkeypatch.setattr(summary, "_LONG_JOURNAL", -math.inf)
    monkeypatch.setattr(summary, "_saved", None)
    quick = status(directory, quick=True)
    assert quick["evaluations"] == beat["evaluations"] <= exact["evaluations"]
    assert [(one["state"], one["pid"]) for one in (quick, exact)] == [("crashed", None)] * 2


@pytest.mark.parametrize("quick", [False, True])
def test_a_status_of_an_earlier_release_gives_the_writer_and_no_figure(
    tmp_path, monkeypatch, quick
):
    result = minimize(sphere, [1, 2], max_generations=3, directory=tmp_path)
    old = {"state": "running", "evaluations": 10**6, "evaluations_per_second": 1e6}
    with Lock(directory := RunDirectory(tmp_path)):
        with monkeypatch.context() as earlier_release:
            earlier_release.setitem(FORMAT_VERSIONS, "status", 1)
            write_status(directory, old)
        live = status(directory, quick)
    assert (live["state"], live["pid"]) == ("running", os.getpid())
    for report in (live, status(directory, quick)):
        assert dict(rows(report))["evaluations"].startswith(f"{result.nfev} in 3 generations")


@pytest.mark.processes
def test_a_command_that_the_live_view_has_broken_into_lines_pastes_as_it_was(runs):
    words = ["lmcma", "fork", *[f"/it's a/long folder/{k}" for k in range(9)], "--set", "a=1"]
    finding = {"code": "noise", "text": "Some words. " * 20, "command": shlex.join(words)}
    console = Console(file=io.StringIO(), width=80)
    console.print(render(runs["collapsed"] | {"diagnosis": [finding]}))
    shown = console.file.getvalue()
    script = 'lmcma() { printf "%s\\n" "$@"; }\n' + shown[shown.index("  lmcma fork") :]
    assert subprocess.check_output(["sh", "-c", script], text=True).splitlines() == words[1:]
    assert max(map(len, shown.splitlines())) <= 80 and script.count("\\\n") > 1
