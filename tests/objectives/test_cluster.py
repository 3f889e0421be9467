"""Against a real scheduler and real workers, each a process of its own on 127.0.0.1."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import threading
from pathlib import Path

import dask.config
import numpy as np
import pytest

from lmcma_daemon import minimize
from lmcma_daemon.errors import InputError, ObjectiveError
from lmcma_daemon.objectives import ABORT, Interrupt
from tests.objectives.support import (
    TIMEOUT,
    FakeWork,
    alive,
    evaluate,
    evaluator,
    pids_in,
    python_objective,
    wait_for,
)

LOCAL = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
# Evaluation 1 notes its process and hangs, the first time only.
HANGS_ONCE = """
    if x[0] == 1 and not (HERE / "pids").exists():
        (HERE / "pids").write_text(str(os.getpid()))
        time.sleep(600)
    return x[0]
"""


class Dask(contextlib.ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder = folder
        self.file = str(folder / "scheduler.json")

    def launch(self, role, *options):
        process = subprocess.Popen(
            [sys.executable, "-m", f"distributed.cli.dask_{role}", *LOCAL, *options],
            cwd=self.folder,
            env=os.environ | {"PYTHONPATH": str(Path(__file__).parents[2]), "TMPDIR": self.folder},
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        self.callback(process.wait)
        self.callback(process.kill)
        return process

    def scheduler(self):
        return self.launch("scheduler", "--port", "0", "--scheduler-file", self.file)

    def worker(self):
        return self.launch("worker", "--no-nanny", "--nthreads", "2", "--scheduler-file", self.file)


@pytest.fixture(scope="module")
def scheduler(tmp_path_factory):
    with Dask(tmp_path_factory.mktemp("dask")) as cluster:
        cluster.scheduler()
        cluster.worker()
        evaluate(FakeWork(1), benchmark="sphere", scheduler=cluster.file)
        yield json.loads(Path(cluster.file).read_text())["address"]


def when_hanging(folder, action):
    def watch():
        wait_for(lambda: pids_in(folder / "pids"))
        action()

    threading.Thread(target=watch, daemon=True).start()


def test_a_cluster_gives_the_same_bits(scheduler):
    expected = evaluate(benchmark="rosenbrock", rotated=True)
    assert evaluate(benchmark="rosenbrock", rotated=True, scheduler=scheduler) == expected


def test_a_closure_runs_on_a_cluster_in_batches(scheduler):
    factor = 3.0
    values = evaluate(function=lambda x: factor * x[:, 0], batch=4, scheduler=scheduler)
    assert values == [0, 3, 6, 9, 12, 15]


def test_minimize_on_a_cluster_has_the_bits_of_a_local_run(scheduler, tmp_path):
    def f(x, centre):
        with open(tmp_path / "pids", "a") as file:
            print(os.getpid(), file=file)
        return float((x - centre) @ (x - centre))

    settings = {"args": (2.0,), "seed": 1, "directory": tmp_path / "run"}
    minimize(f, np.zeros(4), scheduler=scheduler, max_generations=2, **settings)
    assert len(pids := pids_in(tmp_path / "pids")) == 16 and os.getpid() not in pids
    mixed = minimize(f, np.zeros(4), max_generations=3, **settings)
    local = minimize(f, np.zeros(4), max_generations=3, **settings | {"directory": None})
    assert repr(mixed) == repr(local) and np.array_equal(mixed.mean, local.mean)


def test_minimize_names_a_module_that_the_cluster_lacks(scheduler, tmp_path, monkeypatch):
    (tmp_path / "only_here.py").write_text("def f(x): return 0.0")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(InputError, match=r"On the Dask worker.*only_here.*Install"):
        minimize(__import__("only_here").f, [1, 2], scheduler=scheduler)


def test_minimize_asks_for_an_address_in_place_of_a_client():
    with pytest.raises(InputError, match=r"cluster\.scheduler_address"):
        minimize(sum, [1, 2], scheduler=object())


def test_the_file_reaches_workers_that_lack_it_and_failures_are_as_at_home(scheduler, tmp_path):
    body = """
        if x[0] == 1: ctypes.string_at(0)
        if x[0] == 2: time.sleep(600)
        with open(HERE / "pids", "a") as file: print(os.getpid(), file=file)
        return x[0]
    """
    settings = python_objective(tmp_path, body)
    work = FakeWork(4)
    with evaluator(**settings, scheduler=scheduler, timeout=TIMEOUT) as running:
        running.start()
        (tmp_path / "model.py").unlink()
        running.evaluate(work)
    assert work.ordered == [0, None, None, 3]
    wait_for(lambda: not any(map(alive, pids_in(tmp_path / "pids"))), seconds=30)


def test_an_objective_that_cannot_be_imported_there_is_refused_at_start(scheduler, tmp_path):
    settings = python_objective(tmp_path, "pass", top="import no_such_module")
    with pytest.raises(InputError, match=r"(?s)On the Dask worker.*no_such_module"):
        evaluator(**settings, scheduler=scheduler).start()


def test_points_in_flight_are_bounded(scheduler):
    class Counting(FakeWork):
        formed = most = 0

        def fill(self, index, out):
            self.formed += 1
            self.most = max(self.most, self.formed - len(self.values))
            super().fill(index, out)

    work = Counting(12)
    evaluate(work, benchmark="sphere", scheduler=scheduler, workers=3)
    assert work.most == 3


def test_aborting_ends_the_remote_evaluation(scheduler, tmp_path):
    interrupt, work = Interrupt(), FakeWork(2)
    when_hanging(tmp_path, lambda: interrupt.request(ABORT))
    with evaluator(
        **python_objective(tmp_path, HANGS_ONCE), scheduler=scheduler, interrupt=interrupt
    ) as one:
        one.evaluate(work)
        assert 1 in work.pending
        wait_for(lambda: not alive(pids_in(tmp_path / "pids")[0]))


def test_a_killed_worker_loses_nothing_and_a_lost_scheduler_records_no_failure(tmp_path):
    with Dask(tmp_path) as cluster:
        scheduler, worker = cluster.scheduler(), cluster.worker()
        settings = python_objective(tmp_path, HANGS_ONCE)
        with evaluator(**settings, scheduler=cluster.file) as running:
            when_hanging(tmp_path, lambda: (worker.kill(), cluster.worker()))
            running.evaluate(work := FakeWork())
            assert work.ordered == list(np.arange(6.0))
            wait_for(lambda: not alive(pids_in(tmp_path / "pids")[0]))

            (tmp_path / "pids").unlink()
            when_hanging(tmp_path, lambda: scheduler.send_signal(signal.SIGKILL))
            with pytest.raises(ObjectiveError, match="Lost the Dask scheduler"):
                running.evaluate(work := FakeWork())
            assert 1 in work.pending
            assert None not in work.values.values()


@pytest.fixture
def closed_port():
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield f"tcp://127.0.0.1:{reserved.getsockname()[1]}"


def test_an_unreachable_scheduler_is_a_resumable_error(closed_port, tmp_path):
    with dask.config.set({"distributed.comm.timeouts.connect": "200ms"}):
        with pytest.raises(ObjectiveError, match=f"Cannot reach .* at {closed_port}"):
            evaluator(benchmark="sphere", scheduler=closed_port).start()
        with pytest.raises(ObjectiveError, match="no such scheduler file"):
            evaluator(benchmark="sphere", scheduler=str(tmp_path / "none.json")).start()
    assert "dask" not in [thread.name for thread in threading.enumerate()]


def test_aborting_ends_the_wait_for_a_scheduler(closed_port):
    interrupt = Interrupt()
    threading.Timer(0.1, interrupt.request, [ABORT]).start()
    evaluator(benchmark="sphere", scheduler=closed_port, interrupt=interrupt).start()
    assert "dask" not in [thread.name for thread in threading.enumerate()]
