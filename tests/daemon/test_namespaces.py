"""A reader that cannot see the daemon's process, or sees another with its number."""

import json
import os
import subprocess

import pytest

from lmcma_daemon import LMCMA, LockError
from lmcma_daemon.inspection.summary import inspect, status
from lmcma_daemon.storage import lock, status_file
from lmcma_daemon.storage.directory import RunDirectory
from tests.project import wait_for

JOB = "runs/job"
APART = ["unshare", "--pid", "--fork", "--mount-proc", *["--map-current-user"] * bool(os.geteuid())]


@pytest.fixture
def apart():
    if subprocess.run(" ".join([*APART, "true"]), shell=True, capture_output=True).returncode:
        pytest.skip("this host gives no PID namespace")
    return {"prefix": APART}


def test_a_daemon_that_is_process_1_of_a_container(project, apart):
    daemon = project.configure(objective={"args": {"pause": 0.01}}).start(
        "run", "job.toml", **apart
    )
    wait_for(lambda: project.beat().get("state") == "running")
    (pid,) = {process.pid for process in project.processes()} - {daemon.pid}
    assert project.beat()["pid"] == 1 and project.json("status", JOB)["pid"] == pid
    seen = project.json("inspect", JOB, **apart)  # by a reader that is process 1 too
    assert (seen["state"], seen["pid"]) == ("running", None)
    project.lmcma("pause", JOB, **apart)

    (project.run_dir / "daemon.lock").unlink()
    assert "another container" in project.lmcma("run", "job.toml", status=5, **apart).stderr
    (project.run_dir / "daemon.lock").touch()  # which the daemon takes for a successor's
    assert daemon.wait(60) == 5


def beat_of_another_container(directory, monkeypatch):
    report = json.loads(directory.status.read_text()) | {"state": "running"}
    with monkeypatch.context() as there:
        there.setattr(status_file, "_pid_namespace", lambda: 1)
        status_file.write_status(directory, {k: v for k, v in report.items() if k != "checksum"})


def test_a_dead_writer_is_known_by_its_lock_whoever_has_its_number(tmp_path, monkeypatch):
    LMCMA([1, 2], 1.0, directory=tmp_path).close()
    beat_of_another_container(directory := RunDirectory(tmp_path), monkeypatch)
    os.utime(directory.status, (0, 0))
    assert not lock.is_held(directory)
    with lock.Lock(directory):
        assert status(directory)["state"] == inspect(tmp_path)["state"] == "starting"


@pytest.mark.processes
def test_a_hidden_process_counts_while_the_lock_cannot_tell(tmp_path, monkeypatch):
    LMCMA([1, 2], 1.0, directory=tmp_path).close()
    directory, writer = RunDirectory(tmp_path), subprocess.Popen(["cat"], stdin=subprocess.PIPE)
    with writer:
        with monkeypatch.context() as there:
            there.setattr(os, "getpid", lambda: writer.pid)
            status_file.write_status(directory, {"state": "running"})
        monkeypatch.setattr(lock, "Path", lambda _: tmp_path / "hidden")  # as hidepid=2 has /proc
        assert not lock.is_held(directory)
        directory.lock.unlink()
        assert lock.is_held(directory)
    assert not lock.is_held(directory)


def test_a_program_that_holds_the_run_itself_is_told_to_close_it(tmp_path):
    with LMCMA([1, 2], 1.0, directory=tmp_path), pytest.raises(LockError, match=r"close\(\)"):
        LMCMA([1, 2], 1.0, directory=tmp_path)
