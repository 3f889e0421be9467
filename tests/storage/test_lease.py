"""A writer whose directory is moved, deleted or taken over."""

import itertools
import os
import shutil
import signal
import threading
import time
from pathlib import Path

import pytest

from lmcma_daemon import LMCMA, DamageError, LockError
from lmcma_daemon.durable.heartbeat import BEAT_SECONDS
from lmcma_daemon.durable.reader import Source
from lmcma_daemon.durable.verify import verify
from lmcma_daemon.storage import disk, lease
from lmcma_daemon.storage.directory import RunDirectory
from lmcma_daemon.storage.lock import Lock
from tests.project import Project, bits, wait_for

JOB = "runs/job"
OTHER_RUN = "run", "job.toml", "--set=search.seed=2", "--set=stop.max_evaluations=22"
# It has locks of its own, and by its clock the last heartbeat is a minute old.
ANOTHER_HOST = """
    import fcntl, os, time
    fcntl.lockf = lambda *_: None
    os.uname = lambda real=os.uname(): type(real)((real[0], "node7", *real[2:]))
    time.time = lambda real=time.time: real() + 60
"""


def contents(folder):
    files = [path for path in folder.rglob("*") if path.is_file() and path.name != "daemon.log"]
    return {path.relative_to(folder): path.read_bytes() for path in files}


@pytest.fixture
def slow(project):
    return project.configure(
        objective={"args": {"pause": 0.002}},
        search={"max_restarts": 5},
        resources={"journal_limit": 4096, "checkpoint_every": 0},  # so that new files keep coming
    )


def suspended_daemon(project):
    """One that stands still in an evaluation and between two heartbeats, with no write begun."""
    daemon = project.daemon(env={})  # not a warm one: waitid needs our own child

    def suspend():
        daemon.send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, daemon.pid, os.WSTOPPED)
        if 0.2 < (time.time() - project.beat()["heartbeat"]) / BEAT_SECONDS < 0.9:
            return daemon
        daemon.send_signal(signal.SIGCONT)

    wait_for(lambda: project.beat().get("generation"))
    with project.flag("hold"):
        wait_for(lambda: project.calls("~"))
        return wait_for(suspend, every=0.1)


def empty(folder):
    while paths := list(folder.iterdir()):
        for path in paths:
            delete(path) if path.is_dir() else path.unlink(missing_ok=True)


def delete(folder):
    """As `rm -r`, again and again: the writer's heartbeat may add or rename a file meanwhile."""
    while folder.exists():
        shutil.rmtree(folder, ignore_errors=True)


def test_a_daemon_follows_its_folder_and_leaves_the_old_name_alone(slow):
    daemon, moved = suspended_daemon(slow), slow.run_dir.rename(slow.folder / "moved")
    slow.lmcma(*OTHER_RUN)
    before, calls = contents(slow.run_dir), len(slow.calls())
    daemon.send_signal(signal.SIGCONT)
    wait_for(lambda: len(slow.calls()) > calls + 300)
    slow.lmcma("snapshot", moved, "--name", "monday")
    slow.lmcma("stop", moved)
    assert daemon.wait(60) == 0 and "has been moved" in (moved / "daemon.log").read_text()
    assert contents(slow.run_dir) == before
    assert slow.lmcma("verify", moved).stdout == "clean\n"
    budget = len(slow.calls()) + 20
    slow.lmcma("resume", moved, "--foreground", f"--set=stop.max_evaluations={budget}")
    assert bits(moved) == slow.undisturbed(budget)


@pytest.mark.parametrize("fate", ["deleted", "emptied", "taken over"])
def test_a_daemon_that_has_lost_its_folder_writes_nothing_more(slow, fate):
    daemon = suspended_daemon(slow)
    if fate == "taken over":
        budget = f"--set=stop.max_evaluations={len(slow.calls()) + 40}"
        slow.lmcma("run", "job.toml", budget, env=slow.patched(ANOTHER_HOST))
    elif fate == "deleted":
        shutil.rmtree(slow.run_dir)
        slow.lmcma(*OTHER_RUN)
    else:
        empty(slow.run_dir)
    before = contents(slow.run_dir)
    daemon.send_signal(signal.SIGCONT)
    error = daemon.communicate(timeout=60)[1]
    assert daemon.returncode == 5 and f"has been {fate}" in error and "Traceback" not in error
    assert contents(slow.run_dir) == before


@pytest.mark.parametrize("file", ["state.h5", "00000001.log", "best.npy"])
def test_a_daemon_whose_folder_goes_while_it_makes_a_file_does_not_blame_the_disk(slow, file):
    deleting = f"""
        import os, shutil
        def sync(fd, real=os.fdatasync):
            if "/{file}.partial" in os.readlink(f"/proc/self/fd/{{fd}}"):
                while os.path.exists("{JOB}"):
                    shutil.rmtree("{JOB}", ignore_errors=True)
            real(fd)
        os.fdatasync = sync
    """
    slow.configure(stop={"max_evaluations": 100})
    error = slow.lmcma("run", "job.toml", env=slow.patched(deleting), status=5).stderr
    assert "writes no more to it" in error and not slow.run_dir.exists()


def test_a_paused_daemon_ends_when_its_folder_is_deleted(slow):
    daemon = slow.daemon()
    slow.lmcma("pause", JOB)
    wait_for(lambda: shutil.rmtree(slow.run_dir, ignore_errors=True) or not slow.run_dir.exists())
    assert daemon.wait(60) == 5 and not slow.run_dir.exists()


def tell_once(search):
    points = search.ask()
    search.tell(points, [x @ x for x in points])


def test_a_library_follows_its_folder_too(tmp_path):
    with LMCMA([1, 2, 3], 1.0, directory=tmp_path / "run", max_generations=2) as search:
        tell_once(search)
        (tmp_path / "run").rename(tmp_path / "moved")
        with LMCMA([5, 5], 1.0, directory=tmp_path / "run"):
            tell_once(search)
    assert [path.parent.name for path in tmp_path.rglob("best.npy")] == ["moved"]


def test_a_folder_that_moves_in_the_middle_of_a_check_is_not_taken_for_lost(tmp_path, monkeypatch):
    identity, run = lease._identity, tmp_path / "run"

    def move_and_replace(path):
        if path.name == "daemon.lock" and not (tmp_path / "moved").exists():
            run.rename(tmp_path / "moved")
            run.mkdir()
            path.touch()
        return identity(path)

    with Lock(directory := RunDirectory(run)) as lock:
        monkeypatch.setattr(lease, "_identity", move_and_replace)
        lock.check()
        assert directory.path == tmp_path / "moved"


def test_a_journal_that_is_deleted_under_a_writer_is_not_written_in_silence(tmp_path):
    search = LMCMA([1, 2, 3], 1.0, directory=tmp_path)
    (tmp_path / "journal" / "00000000.log").unlink()
    with pytest.raises(DamageError, match="deleted or replaced"), search:
        tell_once(search)


def test_a_writer_that_has_had_no_heartbeat_yet_is_taken_over_too(slow):
    with Lock(RunDirectory(slow.run_dir)) as lock:
        slow.lmcma(*OTHER_RUN, env=slow.patched(ANOTHER_HOST))
        with pytest.raises(LockError, match="taken over"):
            lock.check()
    assert slow.lmcma("verify", JOB).stdout == "clean\n"


def test_a_file_that_was_begun_before_a_move_does_not_land_in_another_run(tmp_path):
    (run := tmp_path / "run").mkdir()
    with disk.creating(run / "best.npy"):
        run.rename(tmp_path / "moved")
        run.mkdir()
        (run / "best.npy.partial").touch()
    assert set(contents(tmp_path)) == {Path("run/best.npy.partial"), Path("moved/best.npy")}


@pytest.mark.parametrize("call", ["open", "replace"])
def test_a_move_just_before_any_call_is_followed(tmp_path, monkeypatch, call):
    names, real, calls = [tmp_path / "0"], getattr(os, call), itertools.count()

    def moving(*arguments):
        if threading.current_thread() is threading.main_thread() and next(calls) % 5 == 0:
            names.append(names[-1].rename(tmp_path / str(len(names))))
        return real(*arguments)

    search = LMCMA([1, 2], 1.0, directory=names[0], journal_limit=4096, noisy=True)
    with search, monkeypatch.context() as patch:
        patch.setattr(os, call, moving)
        for generation in range(20):
            calls = itertools.count(generation)  # so that each of its calls has a turn
            tell_once(search)
    assert len(names) > 6 and list(tmp_path.iterdir()) == names[-1:]
    assert verify(Source.at(names[-1])).verdict == "clean"


@pytest.mark.parametrize(
    ("call", "remove", "fate"), [("open", delete, "deleted"), ("replace", empty, "emptied")]
)
def test_a_loss_just_before_any_call_is_named(tmp_path, monkeypatch, call, remove, fate):
    real = getattr(os, call)

    def error_of_a_loss_at(number):
        folder, calls = tmp_path / str(number), itertools.count()

        def losing(*arguments, **options):
            ours = threading.current_thread() is threading.main_thread()
            if ours and (folder / "daemon.lock").exists() and next(calls) == number:
                remove(folder)
            return real(*arguments, **options)

        monkeypatch.setattr(os, call, losing)
        settings = {
            "method": "lmcma",
            "journal_limit": 4096,
            "population": 40,
            "max_generations": 2,
        }
        try:
            with LMCMA([1, 2], 1.0, directory=folder, **settings) as search:
                while not search.stop_reason:
                    tell_once(search)
        except LockError as error:
            return str(error)

    errors = list(itertools.takewhile(bool, map(error_of_a_loss_at, itertools.count())))
    assert len(errors) > 10 and all(f"has been {fate}" in error for error in errors)


def test_a_check_in_the_middle_of_a_deletion_does_not_have_the_last_word(tmp_path):
    with Lock(RunDirectory(run := tmp_path / "run")) as lock:
        empty(run)
        with pytest.raises(LockError, match="has been emptied"):
            lock.check()
        run.rmdir()
        with pytest.raises(LockError, match="has been deleted"):
            lock.check()


def test_a_project_that_moves_with_its_run_takes_nothing_from_the_next_of_its_name(slow, tmp_path):
    daemon = slow.configure(objective={"workers": 1}).daemon()
    slow.lmcma("pause", JOB)
    moved = slow.folder.rename(tmp_path / "moved")
    Project(slow.folder).configure(stop={"max_evaluations": 1})
    (slow.folder / "model.py").write_text("def loss(x, pause): return -1.0")
    calls = (moved / "calls").stat().st_size
    slow.lmcma("resume", moved / JOB)
    wait_for(lambda: (moved / "calls").stat().st_size > calls or daemon.poll() is not None)
    slow.lmcma("stop", moved / JOB)
    saved = slow.json("inspect", moved / JOB)
    assert saved["best_value"] > 0 and not saved["objective_edited"] and saved["stop"] == {}
    assert saved["objective"] == f"{moved}/model.py:loss"
