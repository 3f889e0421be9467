import json
import os
import signal

import psutil
import pytest

from lmcma_daemon.storage.directory import RunDirectory
from lmcma_daemon.storage.lock import is_held
from tests.project import bits, wait_for

JOB = "runs/job"


@pytest.fixture
def slow(project):
    """It goes on until a test ends it, however long that takes."""
    return project.configure(objective={"args": {"pause": 0.01}}, search={"max_restarts": 5})


def finish_like_an_undisturbed_run(project):
    budget = len(set(project.calls())) + 30
    project.lmcma("run", "job.toml", "--set", f"stop.max_evaluations={budget}")
    assert bits(project.run_dir) == project.undisturbed(budget)


def test_pause_snapshot_resume_kill_and_stop_change_no_bit(slow):
    slow.configure(objective={"workers": 1}).lmcma("run", "job.toml", "--detach")
    slow.lmcma("pause", JOB)
    paused = slow.json("status", JOB)
    assert paused["state"] == "paused" and paused["evaluations"] == len(slow.calls())
    assert psutil.Process(paused["pid"]).children() == []
    path = slow.lmcma("snapshot", JOB, "--name", "monday").stdout.strip()
    assert path == str(slow.run_dir / "snapshots" / "monday.h5")
    assert bits(path) == bits(slow.run_dir)
    assert "exists" in slow.lmcma("snapshot", JOB, "--name", "monday", status=2).stderr

    slow.lmcma("resume", JOB)
    wait_for(lambda: len(slow.calls()) > paused["evaluations"] + 5)
    os.kill(paused["pid"], signal.SIGKILL)
    wait_for(lambda: not slow.processes())
    dead = slow.json("status", JOB)
    assert (dead["state"], dead["pid"]) == ("crashed", None)
    assert len(set(slow.calls())) - 1 <= dead["evaluations"] <= len(set(slow.calls()))
    assert len(slow.calls()) == len(set(slow.calls())) + 1  # the resume has checked the best
    assert "No daemon" in slow.lmcma("pause", JOB, status=5).stderr

    slow.lmcma("resume", JOB)
    assert slow.json("status", JOB)["starts"] == 2
    slow.lmcma("stop", JOB)
    assert not is_held(RunDirectory(slow.run_dir))
    finish_like_an_undisturbed_run(slow)


@pytest.mark.parametrize("workers", [0, 1])
def test_control_stays_live_while_an_evaluation_does_not_end(project, workers):
    with project.configure(objective={"workers": workers}).flag("hold"):
        daemon = project.daemon()
        wait_for(lambda: project.json("status", JOB)["state"] == "running")
        assert "evaluation-0.h5" in project.lmcma("snapshot", JOB).stdout
        patient = project.start("pause", JOB)
        wait_for(lambda: project.beat()["state"] == "pausing")
        assert "--timeout" in project.lmcma("pause", JOB, "--timeout", "0.2s", status=5).stderr
        project.lmcma("pause", JOB, "--now")
        assert patient.wait(60) == 0
        project.lmcma("resume", JOB)
        wait_for(lambda: len(project.calls()) == 2)
        project.lmcma("stop", JOB, "--now")
        assert daemon.wait(60) == 0
    assert project.json("inspect", JOB)["evaluations"] == 0


def test_a_signal_ends_a_daemon_whose_objective_is_stuck_in_c(slow):
    daemon = slow.daemon()
    with slow.flag("deaf"):
        wait_for(lambda: slow.calls("!"))
        daemon.terminate()
        assert daemon.wait(60) == -signal.SIGTERM
    assert slow.json("verify", JOB)["verdict"] == "clean"


@pytest.mark.parametrize(
    ("number", "status"), [(signal.SIGINT, -signal.SIGINT), (signal.SIGUSR1, 75)]
)
def test_signals_commit_and_give_their_status(slow, number, status):
    daemon = slow.daemon()
    daemon.send_signal(number)
    assert daemon.wait(60) == status
    saved = slow.json("status", JOB)
    assert saved["state"] == "stopped"
    if number == signal.SIGUSR1:
        assert saved["evaluations"] == len(slow.calls())


def test_a_second_daemon_is_refused_or_waits(slow):
    first = slow.daemon()
    assert str(first.pid) in slow.lmcma("run", "job.toml", status=5).stderr
    second = slow.start("run", "job.toml", "--wait-lock")
    assert "Waiting" in second.stderr.readline()
    slow.lmcma("stop", JOB)
    assert first.wait(60) == 0
    wait_for(lambda: slow.beat()["pid"] == second.pid and slow.beat()["state"] == "running")
    slow.lmcma("stop", JOB)
    finish_like_an_undisturbed_run(slow)


def test_a_request_for_a_dead_daemon_does_nothing(slow):
    first = slow.daemon()
    first.kill()
    first.wait()
    request = {"daemon": slow.beat()["daemon"], "command": "stop"}
    (slow.run_dir / "control" / "1.request").write_text(json.dumps(request))
    (slow.run_dir / "control" / "2.request").write_text("not JSON")
    second = slow.daemon()
    wait_for(lambda: not list(slow.run_dir.glob("control/*.request")))
    slow.lmcma("pause", JOB)
    assert second.poll() is None


def test_saving_the_config_steers_a_live_run(slow):
    daemon, config = slow.daemon(), slow.folder / "job.toml"
    config.write_text("[stop\n")
    wait_for(lambda: "Ignoring the edit" in slow.log())
    slow.configure(problem={"sigma0": 1.0})
    wait_for(lambda: "problem.sigma0 is 1.0, was 3.0" in slow.log())
    slow.configure(problem={"sigma0": 3.0}, objective={"workers": 2})
    wait_for(lambda: len(psutil.Process(daemon.pid).children()) == 2)
    # As vim saves: the old file is moved away, and a new one written.
    config.rename(config.with_suffix(".toml~"))
    slow.configure(resources={"keep_snapshots": 2})
    wait_for(lambda: "keep_snapshots = 2" in slow.log())
    # As most other editors do: a new file is renamed over the old.
    (draft := slow.folder / "draft").write_text(
        config.read_text().replace("[stop]", "[stop]\nmax_evaluations = 1")
    )
    draft.rename(config)
    assert daemon.wait(60) == 0
    assert slow.json("status", JOB)["stop_reason"] == "max_evaluations"
    finish_like_an_undisturbed_run(slow)


def test_a_pause_during_the_last_evaluation_lets_the_run_finish(project):
    (project.folder / "last.py").write_text(
        "import itertools, model\ncount = itertools.count(1)\ndef loss(x):\n"
        "    if next(count) == 11: (model.here / 'hold').touch()\n    return model.loss(x)"
    )
    project.configure(objective={"python": "last.py:loss"}, stop={"max_generations": 1})
    daemon = project.daemon()
    wait_for(lambda: len(project.calls()) == 11)
    pause = project.start("pause", JOB)
    wait_for(lambda: project.beat()["state"] == "pausing")
    (project.folder / "hold").unlink()
    assert (daemon.wait(60), pause.wait(60)) == (0, 5) and (project.run_dir / "best.npy").exists()


def test_an_edit_that_is_undone_while_workers_end_is_not_lost(slow):
    with open(slow.folder / "model.py", "a") as file:
        file.write("import atexit\natexit.register(time.sleep, 9)\n")
        file.write("atexit.register(os.write, calls, b'x ending\\n')")
    daemon = slow.configure(objective={"workers": 1}).daemon()
    slow.configure(objective={"workers": 3})
    wait_for(lambda: slow.calls("x"))
    slow.configure(objective={"workers": 1})
    wait_for(lambda: "workers = 1" in slow.log())
    calls = len(slow.calls())
    wait_for(lambda: len(slow.calls()) > calls + 30)
    assert len(psutil.Process(daemon.pid).children()) == 1


def test_an_objective_that_is_mended_before_its_first_value_has_no_stale_values(project):
    project.configure(resources={"memory": "1GiB"}, stop={"max_generations": 1})
    with project.flag("hold"):
        daemon = project.daemon()
        project.lmcma("pause", JOB, "--now")
        with open(project.folder / "model.py", "a") as file:
            file.write("# mended\n")
    project.start("resume", JOB).wait(60)
    assert daemon.wait(60) == 0
    assert "edited" not in project.lmcma("run", "job.toml").stderr
