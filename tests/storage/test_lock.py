import errno
import fcntl
import os
import signal
import time

import pytest

from lmcma_daemon.errors import InputError, LockError
from lmcma_daemon.storage import status_file
from lmcma_daemon.storage.directory import RunDirectory
from lmcma_daemon.storage.lock import Lock, is_held
from tests.durable.commands import Child, isolated
from tests.project import wait_for


@pytest.fixture
def directory(tmp_path):
    return RunDirectory(tmp_path / "runs" / "my")


def is_refused(directory):
    try:
        Lock(directory).release()
    except LockError:
        return True
    return False


@pytest.mark.processes
def test_the_holder_can_neither_take_it_twice_nor_drop_it_by_looking(directory, tmp_path):
    with Lock(directory):
        (tmp_path / "link").symlink_to(directory.path)
        for name in (directory, RunDirectory(tmp_path / "link")):
            assert is_held(name) and is_refused(name)
        assert isolated(is_held, directory) and isolated(is_refused, directory)
    assert not isolated(is_refused, directory)


@pytest.mark.processes
def test_it_ends_with_its_process_though_a_forked_child_lives(directory, tmp_path):
    def writer():
        with Lock(directory):
            if not os.fork():
                (tmp_path / "born").touch()
                wait_for((tmp_path / "done").exists)
                os._exit(0)
            signal.pause()

    child = Child(writer)
    try:
        wait_for((tmp_path / "born").exists)
        assert is_refused(directory)
        os.kill(child.pid, signal.SIGKILL)
        wait_for(lambda: not is_held(directory), seconds=30)
        assert not is_refused(directory)
    finally:
        os.kill(child.pid, signal.SIGKILL)
        (tmp_path / "done").touch()
        child.result(ended_by=signal.SIGKILL)


@pytest.mark.parametrize(
    ("state", "age", "refused"),
    [("running", 0, True), ("paused", 0, True), ("running", 31, False), ("stopped", 0, False)],
)
def test_another_hosts_heartbeat_counts_while_it_is_fresh(
    directory, monkeypatch, state, age, refused
):
    monkeypatch.setattr("lmcma_daemon.storage.lock.LEASE_SECONDS", 0)  # no writer to wait for
    directory.path.mkdir(parents=True)
    directory.lock.touch()
    with monkeypatch.context() as elsewhere:
        then = time.time() - age
        elsewhere.setattr(status_file, "this_host", lambda: "another-node")
        elsewhere.setattr(time, "time", lambda: then)
        status_file.write_status(directory, {"state": state})
    assert is_held(directory) == refused == is_refused(directory)


@pytest.mark.processes
@pytest.mark.parametrize("trouble", ["the file is deleted", "there are no locks"])
def test_the_heartbeat_guards_where_the_lock_cannot(directory, monkeypatch, trouble):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    if trouble == "there are no locks":
        monkeypatch.setattr(fcntl, "lockf", no_locks)
    directory.journal.mkdir(parents=True)
    directory.state.touch()
    with Lock(directory):
        status_file.write_status(directory, {"state": "running"})
        if trouble == "the file is deleted":
            directory.lock.unlink()
        assert isolated(is_refused, directory)


def test_a_start_that_comes_to_nothing_leaves_nothing(directory, tmp_path):
    with Lock(directory):
        directory.journal.mkdir()
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["thesis.tex", "config.toml", "state.h5"])
def test_a_folder_with_other_files_is_left_alone(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match=name):
        Lock(RunDirectory(tmp_path))
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]
