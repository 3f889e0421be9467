"""The manual, run as written."""

import os
import re
import shlex
import shutil
import signal
import subprocess
import sys

import pytest

from lmcma_daemon.cli import lmcma
from tests.project import ROOT, wait_for

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.S)


@pytest.mark.parametrize("page", ["README.md", "docs/operating.md"])
def test_the_commands_run(project, page):
    (project.folder / "configs").symlink_to(ROOT / "configs")
    lines = [line for block in blocks(page, "sh") for line in block.splitlines()]
    commands = [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("lmcma ")]
    assert commands
    for words in commands:
        if "--watch" in words:
            watcher = project.start(*words)
            assert watcher.stdout.readline().startswith("state")
            watcher.kill()  # how it ends depends on whether the run has; test_commands.py has both
            watcher.wait()
            # A reader has watched the first values come in.
            wait_for(lambda run=words[1]: project.json("status", run)["best_value"])
        else:
            project.lmcma(*words)


@pytest.mark.processes
@pytest.mark.parametrize("page", ["README.md", "docs/python.md"])
def test_the_python_examples_run(page, tmp_path):
    script = "\n".join(blocks(page, "python"))
    done = subprocess.run(
        [sys.executable, "-W", "error", "-c", script], cwd=tmp_path, capture_output=True
    )
    assert done.returncode == 0 and done.stdout, done.stderr


def test_h5py_and_h5dump_read_a_snapshot_on_their_own(project):
    project.lmcma("run", ROOT / "configs/quickstart.toml", "--set", "stop.max_generations=100")
    path = project.lmcma("snapshot", "runs/quickstart", "--name", "monday").stdout.strip()
    check = "\nprint(best_x[0], history['generation'][-1], 'rosenbrock' in settings)"
    script = (
        "import sys; sys.modules['lmcma_daemon'] = None\n" + blocks("docs/format.md", "python")[0]
    )
    out = subprocess.check_output(
        [sys.executable, "-c", script + check], cwd=project.folder, text=True
    )
    project.lmcma("export", path, "best", "best.txt")
    first = (project.folder / "best.txt").read_text().split()[0]
    assert out.split()[0] == str(project.json("inspect", path)["evaluations"])
    assert out.split()[3:] == [first, "100.0", "True"]
    try:
        dumped = subprocess.check_output(["h5dump", "-m", "%.17g", path], text=True)
    except FileNotFoundError:
        pytest.skip("h5dump is not installed")
    assert f"(0): {float(first):.17g}," in dumped and 'DATASET "P"' in dumped


def batch_job(project, lmcma=f'exec "{sys.executable}" -m lmcma_daemon "$@"', **variables):
    """slurm.sbatch, with an scontrol that prints its arguments. check_slurm.py has a real one."""
    for name, body in {"lmcma": lmcma, "scontrol": 'echo "$@"'}.items():
        (project.folder / name).write_text(f"#!/bin/sh\n{body}\n")
        (project.folder / name).chmod(0o755)
    variables |= {"PATH": f"{project.folder}:{os.environ['PATH']}", "SLURM_JOB_ID": "7"}
    script = ["bash", "-c", 'exec bash "$0" job.toml', ROOT / "configs/slurm.sbatch"]
    return project.start(prefix=script, env=variables)


def outcome(job):
    return job.communicate(timeout=60)[0], job.returncode


def test_the_batch_script_requeues_until_the_run_is_done(project):
    project.configure(objective={"args": {"pause": 0.01}})
    assert outcome(batch_job(project, RUN_FOR="1s")) == ("requeue 7\n", 0)
    project.configure(stop={"max_evaluations": len(project.calls()) + 20})
    assert outcome(batch_job(project)) == ("", 0)
    assert outcome(batch_job(project, "exit 3")) == ("", 3)


@pytest.mark.parametrize(
    ("number", "expected"), [(signal.SIGUSR1, ("requeue 7\n", 0)), (signal.SIGTERM, ("", 143))]
)
def test_the_batch_script_passes_signals_on(project, number, expected):
    job = batch_job(project)
    wait_for(project.calls)
    job.send_signal(number)
    assert outcome(job) == expected and project.beat()["state"] == "stopped"

    job = batch_job(project, "touch began; exec sleep 600")  # it has no handlers yet
    wait_for((project.folder / "began").exists)
    job.send_signal(number)
    assert outcome(job) == expected


def test_a_cancelled_job_is_not_requeued_though_its_time_was_up(project):
    job = batch_job(project, "trap 'exit 75' TERM; touch began; while :; do sleep 0.05; done")
    wait_for((project.folder / "began").exists)
    job.terminate()
    assert outcome(job) == ("", 75)


@pytest.mark.processes
@pytest.mark.parametrize(
    ("variables", "warns"),
    [
        *((name, True) for name in ("SLURM_JOB_ID", "PBS_JOBID", "LSB_JOBID", "JOB_ID SGE_ROOT")),
        *((name, False) for name in ("JOB_ID", "SGE_ROOT")),
    ],
)
def test_detaching_inside_a_batch_job_warns(variables, warns):
    script = "from lmcma_daemon.daemon.detach import detach\n"
    script += "if daemon := detach(): daemon.release_terminal()"
    env = {"PYTHONPATH": ROOT} | dict.fromkeys(variables.split(), "7")
    done = subprocess.run([sys.executable, "-c", script], env=env, capture_output=True, check=True)
    assert (b"inside a batch job" in done.stderr) == warns


@pytest.mark.processes
@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")
def test_systemd_accepts_the_unit(tmp_path):
    unit = (ROOT / "configs/lmcma@.service").read_text()
    (file := tmp_path / "lmcma@my.service").write_text(
        unit.replace("%h/.local/bin/lmcma", "/bin/true")
    )
    done = subprocess.run(["systemd-analyze", "verify", file], capture_output=True, text=True)
    assert done.returncode == 0 and "lmcma" not in done.stderr, done.stderr


def test_the_reference_has_every_command_and_flag():
    text = (ROOT / "docs/commands.md").read_text()
    for name, command in lmcma.commands.items():
        (row,) = re.findall(rf"^\| `{name} .*", text, re.M)[:1]
        flags = {flag for option in command.params for flag in option.opts if flag[:2] == "--"}
        assert set(re.findall(r"`(--[a-z-]+)`", row)) == flags


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
