"""Worker processes: crashes, signals, memory, and what is left behind."""

import errno
import os
import runpy
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import psutil
import pytest

from lmcma_daemon.objective.interrupt import ABORT, DRAIN, Interrupt
from tests.backends.support import (
    TIMEOUT,
    FakeWork,
    alive,
    evaluate,
    evaluator,
    no_child_left,
    pids_in,
    python_objective,
)
from tests.project import wait_for

pytestmark = pytest.mark.processes

MIB = 2**20
# Starts a child in another session, notes both, and hangs in C with the GIL held.
HANG = """
    def hang():
        child = subprocess.Popen(["sleep", "600"], start_new_session=True)
        with open(HERE / "pids", "a") as file: print(os.getpid(), child.pid, file=file)
        ctypes.PyDLL(None).sleep(600)
"""


def once(condition, action):
    threading.Thread(target=lambda: (wait_for(condition), action()), daemon=True).start()


def test_a_crash_or_a_hang_costs_one_evaluation_and_leaves_no_process(tmp_path, caplog):
    body = """
        if x[0] == 0: hang()
        if x[0] == 1: ctypes.string_at(0)
        if x[0] == 2: os._exit(0)
        if x[0] == 3 and os.fork() == 0: return -1
        return x[0]
    """
    values = evaluate(**python_objective(tmp_path, body, HANG), workers=2, timeout=TIMEOUT)
    assert values == [None, None, None, 3, 4, 5]
    assert [alive(pid) for pid in pids_in(tmp_path / "pids")] == [False, False]
    for cause in ("SIGSEGV", "objective.timeout", "status 0"):
        assert cause in caplog.text


@pytest.mark.parametrize("name", ["SIGTERM", "SIGINT", "SIGHUP", "SIGKILL"])
def test_an_evaluation_ended_from_outside_is_run_once_more(tmp_path, name):
    def function(x):
        with open(tmp_path / "calls", "a") as file:
            print(int(x[0]), file=file)
        if x[0] == 1 or pids_in(tmp_path / "calls") == [0]:
            os.kill(os.getpid(), getattr(signal, name))
        return x[0]

    inherited = signal.signal(signal.SIGHUP, signal.SIG_DFL)  # the tests may run under nohup
    interrupt = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert evaluate(FakeWork(3), function=function, workers=1) == [0, None, 2]
    finally:
        signal.signal(signal.SIGHUP, inherited)
        signal.signal(signal.SIGINT, interrupt)
    assert pids_in(tmp_path / "calls") == [0, 0, 1, 1, 2]


@pytest.mark.parametrize("victim", [os.getpid, os.getppid])
def test_a_worker_or_reaper_killed_while_idle_is_no_failure(victim):
    with evaluator(function=lambda x: victim(), workers=1) as running:
        running.evaluate(work := FakeWork(1))
        os.kill(int(work.values[0]), signal.SIGKILL)
        running.evaluate(work := FakeWork())
    assert None not in work.ordered


def test_draining_finishes_what_is_in_flight_despite_sigusr1(tmp_path):
    def function(x):
        (tmp_path / str(int(x[0]))).touch()
        os.kill(os.getpid(), signal.SIGUSR1)
        wait_for((tmp_path / "go").exists)
        return x[0]

    interrupt, work = Interrupt(), FakeWork()
    once((tmp_path / "1").exists, lambda: (interrupt.request(DRAIN), (tmp_path / "go").touch()))
    with evaluator(function=function, workers=2, interrupt=interrupt) as running:
        running.evaluate(work)
    assert work.values == {0: 0, 1: 1}


@pytest.mark.parametrize("at_import", [False, True])
def test_aborting_ends_a_stuck_worker_and_records_nothing(tmp_path, at_import):
    settings = python_objective(tmp_path, "hang()", HANG + ("    hang()" if at_import else ""))
    interrupt, work = Interrupt(), FakeWork()
    once(lambda: pids_in(tmp_path / "pids"), lambda: interrupt.request(ABORT))
    with evaluator(**settings, interrupt=interrupt) as running:
        running.evaluate(work)
        assert [alive(pid) for pid in pids_in(tmp_path / "pids")] == [False, False]
    assert work.values == {}


@pytest.mark.parametrize(
    ("kind", "kill"), [("python", os.kill), ("function", os.kill), ("command", os.killpg)]
)
def test_nothing_outlives_a_killed_daemon(tmp_path, kind, kill):
    settings = python_objective(tmp_path, "hang()", HANG)
    script = f"setsid sleep 600 & echo $$ $! >> '{tmp_path}/pids'; trap '' TERM HUP; wait"
    arguments = {
        "python": f"python={settings['python']!r}",
        "function": "function=__import__('model').f",
        "command": f"command=('sh', '-c', {script!r})",
    }[kind]
    (temporary := tmp_path / "tmp").mkdir()
    daemon = subprocess.Popen(
        [
            sys.executable,
            "-c",
            f"from tests.backends.support import *; evaluate({arguments}, workers=2)",
        ],
        cwd=Path(__file__).parents[3],
        env=os.environ | {"TMPDIR": temporary, "PYTHONPATH": tmp_path},
        start_new_session=True,
    )
    try:
        wait_for(lambda: len(pids_in(tmp_path / "pids")) == 4)
        family = [child.pid for child in psutil.Process(daemon.pid).children(recursive=True)]
        assert len(os.listdir(temporary)) == (2 if kind == "command" else 0)
    finally:
        kill(daemon.pid, signal.SIGKILL)
        daemon.wait()
    assert set(family) > set(pids_in(tmp_path / "pids"))
    wait_for(lambda: not any(map(alive, family)))
    assert os.listdir(temporary) == []


def test_a_full_disk_propagates_and_leaves_no_process_or_file_open():
    class Full(FakeWork):
        def record(self, index, value):
            raise OSError(errno.ENOSPC, "full")

    me, running = psutil.Process(), evaluator(benchmark="sphere", workers=2)
    files = me.num_fds()
    with no_child_left(), pytest.raises(OSError, match="full"):
        running.evaluate(Full())
    assert me.num_fds() <= files


def test_workers_are_lean_and_get_one_thread_unless_the_user_chose(tmp_path, monkeypatch):
    body = """
        assert not {"h5py", "click", "rich", "pytest", "distributed"} & set(sys.modules)
        return int(os.environ.get("OPENBLAS_NUM_THREADS", 0))
    """
    settings = python_objective(tmp_path, body)
    for name in [name for name in os.environ if name.endswith("_NUM_THREADS")]:
        monkeypatch.delenv(name)
    assert evaluate(FakeWork(1), **settings) == [1]
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert evaluate(FakeWork(1), **settings) == [0]


@pytest.mark.parametrize("forked", [True, False])
def test_workers_draw_noise_of_their_own_from_generators_with_one_seed(tmp_path, forked):
    top = """
        import random
        DATA, LATER = np.random.default_rng(1).random(), np.random.default_rng(2)
        np.random.seed(1)
        ALL = np.random, np.random.default_rng(1), np.random.RandomState(1), random.Random(1)
        data = __import__("functools").cache(lambda: DATA + LATER.random())
        TEMPLATE = np.random.PCG64(3)
    """
    body = """
        value = data() + np.random.Generator(TEMPLATE.jumped(1)).random()
        return {'value': value, 'pid': os.getpid(), 'noise': [one.random() for one in ALL]}
    """
    settings = python_objective(tmp_path, body, top)
    if forked:
        settings = {"function": runpy.run_path(str(tmp_path / "model.py"))["f"]}
    with evaluator(workers=3, **settings) as running:
        for work in (FakeWork(3), FakeWork(3)):
            running.evaluate(work)
    results = work.ordered
    assert len({one.metrics["pid"] for one in results}) == 3
    assert len({one.value for one in results}) == 1
    noise = np.array([one.metrics["noise"] for one in results])
    assert [len(set(column)) for column in noise.T] == [3] * 4


def test_the_peak_counts_what_has_been_freed_and_children_but_not_shared_points(tmp_path):
    body = """
        if x[0] == 1: np.ones(40 * 2**17)
        if x[0] == 2: subprocess.run([sys.executable, "-c", "b'x' * 200 * 2**20"])
        return 0
    """
    settings, peaks = python_objective(tmp_path, body), []
    with evaluator(**settings) as running:
        for population in (1, 2, 3):
            running.evaluate(FakeWork(population))
            peaks.append(running.worker_peak() / MIB)
        assert running.memory_now() / MIB == pytest.approx(peaks[0], abs=10)
    assert running.memory_now() == 0
    assert peaks[1] - peaks[0] == pytest.approx(40, abs=5)
    assert peaks[2] - peaks[0] > 200
    with evaluator(20 * 2**17, **settings) as running:
        running.evaluate(FakeWork(1, 20 * 2**17))
    assert running.worker_peak() / MIB - peaks[0] == pytest.approx(20, abs=5)  # its own copy


def test_a_leaking_worker_is_replaced_before_it_passes_its_share(tmp_path, caplog):
    settings = python_objective(
        tmp_path, "LEAK.append(np.ones(2**20)); return os.getpid()", "LEAK = []"
    )
    with evaluator(**settings) as running:
        running.evaluate(FakeWork(1))
        running.budget.share = running.worker_peak() + 36 * MIB
        running.evaluate(work := FakeWork(12))
    assert len(set(work.ordered)) == 3
    assert running.worker_peak() <= running.budget.share
    assert "is replaced" in caplog.text


def test_a_worker_that_is_too_large_from_the_start_is_not_replaced_for_ever(tmp_path, caplog):
    values = evaluate(**python_objective(tmp_path, "return os.getpid()"), share=MIB)
    assert len(set(values)) == 1
    assert caplog.text.count("A fresh worker takes") == 1
