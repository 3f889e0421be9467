"""The export for TensorBoard, read back with the loader of its server."""

import math
import os
import signal

import numpy as np
import pytest
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator
from tensorboard.util.tensor_util import make_ndarray

from lmcma_daemon import InputError, minimize, open_state
from lmcma_daemon.durable.metadata import RunInfo
from lmcma_daemon.durable.reader import Source
from lmcma_daemon.inspection import tensorboard
from lmcma_daemon.inspection.event_file import EventFile, Row
from lmcma_daemon.inspection.tensorboard import export_tensorboard, scalars
from lmcma_daemon.storage.directory import RunDirectory
from lmcma_daemon.storage.lock import Lock
from tests.project import wait_for


def reader(folder):
    return EventAccumulator(str(folder), size_guidance={"tensors": 0})


def curve(events, tag="objective/best"):
    if tag not in events.Reload().Tags()["tensors"]:
        return []
    return [(event.step, make_ndarray(event.tensor_proto).item()) for event in events.Tensors(tag)]


def expected(path, column="best_value"):
    history = open_state(path).history
    return list(zip(history["evaluations"], np.float32(history[column]).tolist(), strict=True))


def advance(path, generations, **settings):
    settings |= {"seed": 1, "population": 4, "max_generations": generations, "directory": path}
    minimize(lambda x: np.abs(x).sum(), np.ones(60), 1.0, method="lmcma", **settings)
    return str(path)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return advance(tmp_path_factory.mktemp("run"), 20)


def test_the_step_is_the_evaluations_and_the_time_is_the_running_time(run, tmp_path):
    export_tensorboard(run, tmp_path / "new" / "logs")
    events = reader(tmp_path / "new" / "logs")
    assert curve(events) == expected(run)
    assert curve(events, "search/sigma") == expected(run, "sigma")
    times = np.array([event.wall_time for event in events.Tensors("objective/median")])
    seconds = open_state(run).history["seconds"]
    np.testing.assert_allclose(times - times[0], seconds - seconds[0], atol=1e-5)


def test_the_events_of_a_private_run_are_private(tmp_path):
    os.chmod(path := advance(tmp_path / "run", 1), 0o700)
    export_tensorboard(path, logs := tmp_path / "logs")
    assert [p.stat().st_mode & 0o077 for p in (logs, *logs.iterdir())] == [0, 0]


def test_exports_of_a_history_that_is_thinned_make_one_curve(tmp_path):
    path, logs, events = tmp_path / "run", tmp_path / "logs", reader(tmp_path / "logs")
    export_tensorboard(advance(path, 21), logs)
    first = curve(events)
    export_tensorboard(advance(path, 1031), logs)
    (file,) = logs.iterdir()
    content = file.read_bytes()
    for again in (path, min((path / "snapshots").iterdir())):
        export_tensorboard(str(again), logs)
    assert file.read_bytes() == content and len(first) == 21
    assert curve(events) == curve(reader(logs)) == sorted({*first, *expected(path)})


def test_a_row_that_has_changed_replaces_the_curve_from_there(run, tmp_path):
    events, info = reader(tmp_path), Source.at(run).read_with_retry(RunInfo.of)
    for values in ([5, 4, 3], [5, 4, 2, 1], [5, 0]):
        file = EventFile(tmp_path, info)
        file.update([Row(step, step, {"a": x}) for step, x in enumerate(values, 1)])
        file.close()
        assert curve(events, "a") == curve(reader(tmp_path), "a") == list(enumerate(values, 1))


@pytest.mark.parametrize(("kept", "zeros"), [(5, 0), (45, 0), (-3, 0), (-100, 4096)])
def test_an_export_that_was_cut_short_is_completed(run, tmp_path, kept, zeros):
    export_tensorboard(run, tmp_path)
    (file,) = tmp_path.iterdir()
    whole = file.read_bytes()
    file.write_bytes(whole[:kept] + bytes(zeros))
    export_tensorboard(run, tmp_path)
    assert file.read_bytes() == whole


def test_logarithms_keep_what_a_float32_loses():
    row = {"best_value": -1e-60, "median_value": 1e300, "sigma": 0.0, "phase": -1}
    found = scalars(row | {"mean_value": math.nan, "violation": math.inf}, lucky=False)
    assert found == {
        "objective/best": -1e-60,
        "objective_log10/best": -60,
        "objective_log10/median": 300,
        "objective_log10/median_minus_best": 300,
        "search/sigma": 0,
    }
    found = scalars({"best_value": 1e6, "median_value": 1e6 + 1e-3}, lucky=False)
    assert found["objective_log10/median_minus_best"] == pytest.approx(-3)


def test_a_lucky_value_is_named_so(tmp_path):
    path = advance(tmp_path / "run", 5, noisy=True)
    export_tensorboard(path, tmp_path / "logs")
    events = reader(tmp_path / "logs")
    assert curve(events, "search/lucky_best") == expected(path)
    assert min(events.Tags()["tensors"]) == "objective/median"


def test_other_files_stay_and_other_runs_are_refused(run, tmp_path):
    (logs := tmp_path / "logs").mkdir()
    (logs / "notes.txt").write_text("mine")
    export_tensorboard(run, logs)
    before = {file: file.read_bytes() for file in logs.iterdir()}
    with pytest.raises(InputError, match=r"another run.*its own folder"):
        export_tensorboard(advance(tmp_path / "other", 2), logs)
    assert {file: file.read_bytes() for file in logs.iterdir()} == before and len(before) == 2


def test_bad_input_is_refused(run, project):
    for words, message in (
        ((run, "tensorboard", "job.toml"), "is a file"),
        ((run, "tensorboard", "job.toml/logs"), "Check the path"),
        (("nowhere", "tensorboard", "logs", "--follow"), "does not exist"),
        ((run, "history", "logs.csv", "--follow"), "only for `tensorboard`"),
    ):
        assert message in project.lmcma("export", *words, status=2).stderr
    assert not list(project.folder.glob("logs*"))


@pytest.mark.skipif(os.geteuid() == 0, reason="root may write anywhere")
def test_a_folder_that_cannot_be_written_is_refused(run, tmp_path):
    (tmp_path / "logs").mkdir(0o555)
    with pytest.raises(InputError, match="permissions"):
        export_tensorboard(run, tmp_path / "logs")


def test_a_name_like_a_url_is_a_local_path(run, project):
    project.lmcma("export", run, "tensorboard", "memory://logs")
    assert curve(reader(project.folder / "memory:" / "logs")) == expected(run)


def test_a_missing_extra_is_named(run, tmp_path, monkeypatch):
    monkeypatch.setattr(tensorboard.importlib.util, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"pip install.*\[tensorboard\]"):
        export_tensorboard(run, tmp_path)


def test_following_waits_for_a_run_that_is_starting(tmp_path, monkeypatch):
    lock = Lock(RunDirectory(path := tmp_path / "run"))

    def start(seconds):
        monkeypatch.undo()
        lock.release()
        advance(path, 3)

    monkeypatch.setattr(tensorboard.time, "sleep", start)
    export_tensorboard(str(path), tmp_path / "logs", follow=True)
    assert curve(reader(tmp_path / "logs")) == expected(path)


def test_following_lasts_through_a_pause_and_ends_with_the_daemon(project):
    project.configure(objective={"args": {"pause": 0.005}})
    often = "from lmcma_daemon.durable import heartbeat; heartbeat._HISTORY_SECONDS = 0"
    daemon = project.daemon(env=project.patched(often))
    words, events = ("export", "runs/job", "tensorboard", "logs"), reader(project.folder / "logs")
    project.lmcma(*words)
    exported = len(curve(events))
    follower = project.start(*words, "--follow")
    wait_for(lambda: len(curve(events)) > exported, every=0.05)
    assert "Another export" in project.lmcma(*words, status=5).stderr
    follower.send_signal(signal.SIGINT)
    assert follower.communicate(timeout=60) == ("", "") and follower.returncode == 0

    calls = len(project.calls())
    wait_for(lambda: len(project.calls()) > calls + 30)
    project.lmcma("pause", "runs/job")
    follower, paused_at = project.start(*words, "--follow"), expected(project.run_dir)[-1]
    wait_for(lambda: curve(events)[-1] == paused_at, every=0.05)
    project.lmcma("resume", "runs/job")
    wait_for(lambda: curve(events)[-1][0] > paused_at[0], every=0.05)
    project.lmcma("stop", "runs/job")
    assert follower.wait(60) == daemon.wait(60) == 0
    steps = [step for step, _ in curve(events)]
    assert steps == sorted(set(steps)) and set(expected(project.run_dir)) <= set(curve(events))
