"""The real commands, sent to a run that a Python program holds."""

import gc
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

from lmcma_daemon import LMCMA, LockError, minimize
from lmcma_daemon.search.draws import Draws
from lmcma_daemon.storage.directory import RunDirectory
from lmcma_daemon.storage.lock import is_held
from tests.project import bits, wait_for

JOB, X0 = "runs/job", np.full(12, 3.0)
PROGRAM = """
import json, sys, model, numpy as np
from lmcma_daemon import minimize
r = minimize(model.loss, np.full(12, 3.0), directory="runs/job", seed=1, **json.loads(sys.argv[1]))
print(json.dumps([r.success, r.stop_reason, r.message, r.nfev]))
"""


def loss(x, pause=0):
    """The values of the project's model.py, without its pause."""
    return sum((10.0 ** (i % 5) * v * v for i, v in enumerate(x.tolist())), 0.0)


def program(project, **settings):
    """A program that has begun to evaluate, and goes on until a test ends it."""
    settings = json.dumps(settings | {"args": {"pause": 0.01}, "max_time": 3600})
    # The words of the command, which follow this prefix, are not read.
    process = project.start(prefix=[sys.executable, "-c", PROGRAM, settings])
    wait_for(lambda: project.calls() or process.poll() is not None)
    return process


class Gate:
    """An objective that waits in one of its calls, until it is opened."""

    def __init__(self, call):
        self.calls, self._call = 0, call
        self.reached, self.opened = threading.Event(), threading.Event()

    def __call__(self, x):
        self.calls += 1
        if self.calls == self._call:
            self.reached.set()
            assert self.opened.wait(60)
        return loss(x)


def in_thread(function, *args, **keywords):
    pool = ThreadPoolExecutor(1)
    future = pool.submit(function, *args, **keywords)
    pool.shutdown(wait=False)
    return future


def assert_ends_like_an_undisturbed_run(project, **settings):
    budget = project.json("inspect", JOB)["evaluations"] + 40
    for directory in (project.run_dir, twin := project.folder / "twin"):
        minimize(loss, X0, directory=directory, seed=1, max_evaluations=budget, **settings)
    assert bits(project.run_dir) == bits(twin)


@pytest.mark.parametrize(("method", "workers"), [("lmcma", 2), ("auto", 0)])
def test_pause_snapshot_resume_and_stop_change_no_bit(project, method, workers):
    process = program(project, method=method, workers=workers, progress=True)
    project.lmcma("snapshot", JOB)
    project.lmcma("pause", JOB)
    paused = project.json("status", JOB)
    assert paused["state"] == "paused" and paused["evaluations"] == len(project.calls())
    assert psutil.Process(process.pid).children() == []
    assert bits(project.lmcma("snapshot", JOB).stdout.strip()) == bits(project.run_dir)
    assert project.json("status", JOB)["running_seconds"] == paused["running_seconds"]
    refusal = project.lmcma("resume", JOB, "--set", "stop.target=1", status=2).stderr
    assert "arguments in that program" in refusal

    project.lmcma("resume", JOB)
    wait_for(lambda: len(project.calls()) > paused["evaluations"] + 5)
    assert "Stopped" in project.lmcma("stop", JOB).stderr
    assert not is_held(RunDirectory(project.run_dir))
    out, err = process.communicate(timeout=60)
    success, reason, message, count = json.loads(out)
    assert (success, reason, count) == (False, "command", len(project.calls()) - 1)  # a check
    assert "lmcma stop" in message and ", paused, " in err and ", stopped, " in err
    assert project.json("status", JOB)["state"] == "stopped"
    assert "No program" in project.lmcma("pause", JOB, status=5).stderr
    assert_ends_like_an_undisturbed_run(project, method=method, args={"pause": 0.01})


def test_now_abandons_a_workers_call_and_ctrl_c_ends_a_pause(project):
    with project.flag("hold"):
        process = program(project, workers=1)
        project.lmcma("pause", JOB, "--now")
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == -signal.SIGINT
    report = project.json("status", JOB)
    assert (report["state"], report["evaluations"], report["failures"]) == ("stopped", 0, 0)


def test_now_keeps_the_value_of_a_call_in_the_callers_process(project):
    gate, other = Gate(3), Gate(1)
    result = in_thread(minimize, gate, X0, directory=project.run_dir)
    neighbour = in_thread(minimize, other, X0, directory=project.folder / "b", max_generations=2)
    assert gate.reached.wait(60) and other.reached.wait(60)
    assert "evaluation-2.h5" in project.lmcma("snapshot", JOB).stdout
    pause = project.start("pause", JOB, "--now")
    wait_for(lambda: project.beat()["state"] == "pausing")
    gate.opened.set()
    other.opened.set()
    assert pause.wait(60) == 0 and neighbour.result(60).stop_reason == "max_generations"
    project.lmcma("stop", JOB, "--now")
    assert result.result(60).nfev == gate.calls == 3


def test_a_paused_run_whose_directory_is_deleted_raises(project):
    result = in_thread(minimize, loss, X0, directory=project.run_dir, max_restarts=1000)
    wait_for(project.beat)
    project.lmcma("pause", JOB)
    shutil.rmtree(project.run_dir.rename(project.folder / "gone"), ignore_errors=True)
    with pytest.raises(LockError):
        result.result(60)


@pytest.mark.parametrize("method", ["lmcma", "auto"])
def test_a_stop_ends_the_loop_of_ask_and_tell_and_loses_no_value(project, method):
    gate = Gate(30)
    search = LMCMA(X0, 1.0, directory=project.run_dir, seed=1, method=method)

    def drive():
        with search:
            while not search.stop_reason:
                points = search.ask()
                for i in search.pending:
                    search.tell_one(i, gate(points[i]))
        return search.result

    result = in_thread(drive)
    assert gate.reached.wait(60)
    assert "evaluation-29.h5" in project.lmcma("snapshot", JOB).stdout
    stop = project.start("stop", JOB)
    wait_for(lambda: search.stop_reason)
    assert stop.poll() is None
    gate.opened.set()
    assert "Stopped" in stop.communicate(timeout=60)[1] and stop.returncode == 0
    result = result.result(60)
    assert (result.success, result.stop_reason, result.nfev) == (False, "command", gate.calls)
    assert "lmcma stop" in result.message and project.beat()["state"] == "stopped"
    assert_ends_like_an_undisturbed_run(project, sigma0=1.0, method=method)


def test_ask_and_tell_says_what_it_cannot_do(project):
    with LMCMA(X0, 1.0, directory=project.run_dir) as search:
        assert "Use `lmcma stop`" in project.lmcma("pause", JOB, status=5).stderr
        assert "never paused" in project.lmcma("resume", JOB, status=5).stderr
        assert search.stop_reason is None

        def refusal():
            text = project.lmcma("stop", JOB, "--timeout", "0.5s", status=5).stderr
            return "withdrawn" not in text and text

        assert "has not closed its search" in wait_for(refusal)
        assert wait_for(lambda: search.stop_reason) == "command"
        search.tell(points := search.ask(), map(loss, points))
    assert project.json("inspect", JOB)["generation"] == 1


@pytest.mark.parametrize("method", ["lmcma", "auto"])
def test_a_snapshot_never_draws_the_generation(project, monkeypatch, method):
    """It would race with the caller, who forms points without the mutex."""
    threads, take = set(), Draws.take
    monkeypatch.setattr(Draws, "take", lambda *a: threads.add(threading.get_ident()) or take(*a))
    settings = {"directory": project.run_dir, "method": method, "seed": 1}
    with LMCMA(X0, 1.0, **settings) as search:
        for _ in range(2):
            search.tell(points := search.ask(), map(loss, points))
        search.ask()
        search.tell_one(5, -1.0)  # the best, and never read
        project.lmcma("snapshot", JOB)
    with LMCMA(X0, 1.0, **settings):
        project.lmcma("snapshot", JOB)
    assert threads == {threading.get_ident()}


def test_nothing_is_left_behind_and_a_run_in_memory_has_no_thread(tmp_path):
    def held():
        handlers = [signal.getsignal(number) for number in signal.valid_signals()]
        return set(threading.enumerate()), set(os.listdir("/proc/self/fd")), handlers

    def check(_):
        assert set(threading.enumerate()) <= before[0]

    gc.collect()
    before = held()
    minimize(loss, X0, callback=check, max_generations=1, progress=True)
    minimize(loss, X0, directory=tmp_path / "a", max_generations=1)
    LMCMA(X0, 1.0, directory=tmp_path / "b").ask()
    gc.collect()
    after = held()
    assert after[0] <= before[0] and after[1] <= before[1] and after[2] == before[2]
    assert not is_held(RunDirectory(tmp_path / "b"))


@pytest.mark.processes
def test_the_commands_need_no_numpy_and_minimize_no_rich():
    script = """
import sys, lmcma_daemon.cli
assert "lmcma_daemon.control.files" in sys.modules and "numpy" not in sys.modules
lmcma_daemon.minimize(sum, [1.0, 2.0], max_generations=1)
assert "rich" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
