"""An objective that forks or starts threads, and a job that is suspended."""

import json
import os
import signal
import time

import psutil
import pytest

from tests.project import wait_for

JOB = "runs/job"


def with_objective(project, code, **objective):
    (project.folder / "own.py").write_text(code)
    return project.configure(objective={"python": "own.py:f"} | objective)


@pytest.mark.parametrize("value", ["float(x @ x)", "1 / 0"])
def test_a_thread_does_not_block_the_exit_and_exit_handlers_still_run(project, value):
    code = (
        "import atexit, pathlib, threading\n"
        "threading.Thread(target=threading.Event().wait).start()\n"
        "atexit.register(pathlib.Path('saved').touch)\n"
        "(notes := open('notes', 'w')).write('buffered')\n"
        f"def f(x): return {value}"
    )
    daemon = (
        with_objective(project, code)
        .configure(stop={"max_generations": 1})
        .start("run", "job.toml")
    )
    assert daemon.wait(60) == (3 if value == "1 / 0" else 0)
    assert (project.folder / "saved").exists() and (
        project.folder / "notes"
    ).read_text() == "buffered"


FORKS = """
import multiprocessing, os, sys

def square(v): return v * v

def f(x):
    if not (pid := os.fork()):
        return sys.exit(7) if x[0] > 0 else 0.0  # either way it comes back into our code
    assert os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]) == (7 if x[0] > 0 else 0)
    with multiprocessing.get_context("fork").Pool(2) as pool:  # which ends them by SIGTERM
        return sum(pool.map(square, x.tolist()))
"""


@pytest.mark.parametrize("workers", [0, 1])
def test_children_of_the_objective_neither_end_the_daemon_nor_become_one(project, workers):
    with_objective(project, FORKS, workers=workers).configure(stop={"max_generations": 3})
    assert project.lmcma("run", "job.toml").stderr.count("Finished") == 1
    saved = project.json("inspect", JOB)
    assert (saved["evaluations"], saved["failures"]) == (33, 0) and saved["best_value"] > 0


@pytest.mark.parametrize("batch", [None, 4])
def test_any_exception_of_the_objective_is_a_failure(project, batch):
    code = (
        "import asyncio, itertools\n"
        "errors = [asyncio.CancelledError, GeneratorExit, KeyboardInterrupt, BaseException]\n"
        "def f(x):\n"
        "    for row in x.reshape(-1, 12):\n"
        "        if (lot := int(abs(row[0]) * 1e6) % 8) < 4: raise errors[lot]\n"
        "    return (x * x).sum(axis=-1)"
    )
    with_objective(project, code, batch=batch).configure(stop={"max_generations": 4})
    daemon = project.start("run", "job.toml")
    error = daemon.communicate(timeout=60)[1]
    assert daemon.returncode == 0 and error.count("failed: the objective raised") == 4
    (project.folder / "own.py").write_text("import asyncio\nraise asyncio.CancelledError")
    daemon = project.start("run", "job.toml", "--dir", "other")
    assert "importing" in daemon.communicate(timeout=60)[1] and daemon.returncode == 2


def test_a_lazy_module_is_not_loaded_by_looking_for_edits(project):
    (project.folder / "optional.py").write_text("import absent")
    code = (
        "import importlib.util as util, sys\n"
        "spec = util.find_spec('optional')\n"
        "spec.loader = util.LazyLoader(spec.loader)\n"
        "spec.loader.exec_module(sys.modules.setdefault('optional', util.module_from_spec(spec)))\n"
        "def f(x): return x @ x"
    )
    with_objective(project, code, workers=1).configure(stop={"max_generations": 1})
    assert "Finished" in project.lmcma("run", "job.toml").stderr


def test_a_suspension_is_not_a_timeout(project):
    project.configure(objective={"workers": 2, "timeout": "3s"}, stop={"max_generations": 1})
    with project.flag("hold"):
        daemon = psutil.Process((process := project.daemon()).pid)
        job = [daemon, *daemon.children(recursive=True)]
        for one in job:
            one.suspend()
        time.sleep(3.2)  # the suspension itself
    daemon.resume()
    before = project.beat()["heartbeat"]
    wait_for(lambda: project.beat()["heartbeat"] > before)  # it has looked at its workers by now
    for one in job[1:]:
        one.resume()
    assert process.wait(60) == 0 and project.json("inspect", JOB)["failures"] == 0


def test_every_request_gets_a_reply(project):
    daemon = project.configure(objective={"args": {"pause": 0.01}}).daemon()
    assert (
        "not UTF-8"
        in project.lmcma("snapshot", JOB, "--name", os.fsdecode(b"caf\xe9"), status=2).stderr
    )
    assert "very long" in project.lmcma("snapshot", JOB, "--name", "x" * 70_000, status=2).stderr
    control, token = project.run_dir / "control", project.beat()["daemon"]
    (control / "draft").write_text(json.dumps({"daemon": token, "command": "snapshot", "name": 7}))
    (control / "draft").rename(control / "odd.request")
    wait_for((control / "odd.reply").exists)
    assert "AttributeError" in json.loads((control / "odd.reply").read_text())["message"]
    daemon.send_signal(signal.SIGUSR1)
    assert daemon.wait(60) == 75
