import os
import pty
import re
import signal
import subprocess

import pytest
from click.testing import CliRunner

from lmcma_daemon import __version__
from lmcma_daemon.cli import lmcma

KEYS = (
    "state dimension m directions population generation evaluations failures restarts starts "
    "best_value sigma stop_reason seed pid host kernels memory_limit_bytes memory_planned_bytes "
    "disk_bytes"
)


def test_init_writes_a_config_that_plans_and_runs(project):
    project.lmcma("init")
    assert "exists" in project.lmcma("init", status=2).stderr
    plan = project.json("plan", "lmcma.toml", "--set", "search.m=7")
    assert plan["m"] == 7 and not (project.folder / "runs").exists()
    project.lmcma("run", "lmcma.toml", "--set", "problem.dimension=50")
    status, saved = (project.json(word, "runs/lmcma") for word in ("status", "inspect"))
    assert (status["state"], status["stop_reason"]) == ("finished", "target")
    assert all(status[key] == saved[key] for key in KEYS.split())
    assert "the target was reached" in project.lmcma("status", "runs/lmcma").stdout.lower()


def test_the_run_that_init_writes_is_long_enough_to_watch(project):
    project.lmcma("init")
    project.lmcma("run", "lmcma.toml", "--set", "stop.max_evaluations=20_000")
    assert project.json("inspect", "runs/lmcma")["best_value"] > 1  # and the target is 1e-10


@pytest.mark.parametrize("ending", ["Ctrl-C", "the daemon's end"])
def test_a_watch_ends_with_status_0(project, ending):
    with project.flag("hold"):
        project.daemon()
        watcher = project.start("status", "runs/job", "--watch")
        assert watcher.stdout.readline().startswith("state")
        if ending == "Ctrl-C":
            watcher.send_signal(signal.SIGINT)
        else:
            project.lmcma("stop", "runs/job", "--now")
            assert "stopped" in watcher.stdout.read()
        assert watcher.wait(60) == 0


@pytest.mark.parametrize(
    "line",
    [
        "status nowhere",
        "stop nowhere",
        "resume nowhere",
        "snapshot .",
        "inspect model.py",
        "run nowhere.toml",
        "run job.toml --for soon",
        "run job.toml --dir model.py",
        "init nowhere/a.toml",
    ],
)
def test_a_wrong_argument_gets_one_message(project, line):
    before = set(project.folder.iterdir())
    assert len(project.lmcma(*line.split(), status=2).stderr.splitlines()) == 1
    assert set(project.folder.iterdir()) == before


@pytest.mark.parametrize("name", lmcma.commands)
def test_every_help_text_has_an_example(name):
    assert re.search(
        rf"Example.*lmcma {name}", CliRunner().invoke(lmcma, [name, "-h"]).output, re.S
    )


def test_version_and_completion(project):
    assert __version__ in project.lmcma("--version").stdout
    script = project.lmcma("completion", "bash").stdout
    assert subprocess.run(["bash", "-n"], input=script, text=True).returncode == 0
    asked = {"_LMCMA_COMPLETE": "bash_complete", "COMP_WORDS": "lmcma sn", "COMP_CWORD": "1"}
    assert "snapshot" in project.lmcma(env=asked).stdout


def on_a_terminal(project, *words, **env):
    ours, theirs = pty.openpty()
    env = {"TERM": "xterm", "NO_COLOR": "", "COLUMNS": "80"} | env
    process = project.start(*words, stdout=theirs, stderr=theirs, env=env)
    os.close(theirs)
    shown = b""
    with open(ours, "rb", buffering=0) as terminal, pytest.raises(OSError, match="output error"):
        while True:
            shown += terminal.read(4096)
    assert process.wait() == 0
    return shown.decode()


@pytest.mark.parametrize("words", [("run", "job.toml"), ("status", "runs/job", "--watch")])
def test_only_a_colour_terminal_gets_escape_codes(project, words):
    for budget, look in enumerate(["terminal", "NO_COLOR", "pipe"], 1):
        project.configure(stop={"max_evaluations": 55 * budget})
        if words[0] == "status":
            project.lmcma("run", "job.toml")
        if look == "pipe":
            done = project.lmcma(*words)
            shown = done.stdout + done.stderr
        else:
            shown = on_a_terminal(project, *words, NO_COLOR="1" * (look == "NO_COLOR"))
        assert "best value" in shown and ("\x1b" in shown) == (look == "terminal")
