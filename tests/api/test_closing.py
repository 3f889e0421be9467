"""How a program leaves its run directory: as a daemon would have."""

import gc
import shutil
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from lmcma_daemon import LMCMA, InputError, LockError, ObjectiveError, ResourceError, minimize
from lmcma_daemon.inspection.summary import inspect, status
from lmcma_daemon.storage import disk
from lmcma_daemon.storage.directory import RunDirectory
from tests.durable.commands import isolated
from tests.project import bits

X0 = np.full(4, 3.0)


def sphere(x):
    return x @ x


def ending(path):
    live, saved = status(RunDirectory(path)), inspect(str(path))
    assert (live["state"], live["error"]) == (saved["state"], saved["error"])
    return live["state"], live["error"]


def throw(error):
    def function(*_):
        raise error

    return function


def test_a_failing_objective_leaves_the_run_failed_until_it_is_mended(tmp_path):
    with pytest.raises(ObjectiveError) as caught:
        minimize(lambda x: 1 / 0, X0, directory=tmp_path)
    assert ending(tmp_path) == ("failed", str(caught.value))
    (tmp_path / "status.json").unlink()
    assert ending(tmp_path)[0] == "failed"
    assert minimize(sphere, X0, directory=tmp_path, max_generations=2).failures == 0
    assert ending(tmp_path) == ("finished", None)


@pytest.mark.parametrize(
    ("error", "expected"),
    [
        (KeyError("loss"), ("failed", "KeyError: 'loss'")),
        (KeyboardInterrupt(), ("stopped", None)),
        (SystemExit(0), ("stopped", None)),
    ],
)
def test_what_the_caller_raises_fails_or_stops_the_run(tmp_path, error, expected):
    with pytest.raises(type(error)):
        minimize(sphere, X0, callback=throw(error), directory=tmp_path / "a")
    with pytest.raises(type(error)), LMCMA(X0, 1.0, directory=tmp_path / "b"):
        raise error
    assert ending(tmp_path / "a") == ending(tmp_path / "b") == expected


def test_the_callers_error_does_not_undo_a_finished_run(tmp_path):
    with pytest.raises(KeyError), LMCMA(X0, 1.0, directory=tmp_path, max_generations=1) as search:
        search.tell(search.ask(), range(search.population))
        raise KeyError
    assert ending(tmp_path) == ("finished", None) and (tmp_path / "best.npy").exists()


def test_a_last_commit_that_fails_is_raised_and_shown(tmp_path, monkeypatch):
    search = LMCMA(X0, 1.0, directory=tmp_path)
    with monkeypatch.context() as broken, pytest.raises(ResourceError):
        broken.setattr(disk.File, "sync", throw(ResourceError("the disk is full")))
        search.close()
    assert ending(tmp_path) == ("failed", "the disk is full")
    LMCMA(X0, 1.0, directory=tmp_path).close()


def test_a_finished_run_counts_no_start_until_it_goes_on(tmp_path):
    def life():
        return [inspect(str(tmp_path))[key] for key in ("starts", "running_seconds", "state")]

    settings = {"directory": tmp_path, "seed": 1, "sigma0": 1.0, "max_generations": 2}
    first, before = minimize(sphere, X0, **settings), life()
    (tmp_path / "best.npy").unlink()
    again = minimize(sphere, X0, **settings)
    assert repr(again) == repr(first) and np.array_equal(np.load(tmp_path / "best.npy"), first.x)
    with LMCMA(X0, **settings) as search:
        assert search.stop_reason == "max_generations" and search.snapshot().exists()
        assert ending(tmp_path) == ("running", None)
        with pytest.raises(LockError):
            LMCMA(X0, **settings)
    assert life() == before and before[0] == 1

    with LMCMA(X0, **settings) as search:  # ask and tell may go past a stop rule
        search.tell(points := search.ask(), map(sphere, points))
    assert life()[0] == 2
    minimize(sphere, X0, **settings | {"max_generations": 4})
    assert life()[0] == 3
    expected = bits(tmp_path)
    shutil.rmtree(tmp_path)
    minimize(sphere, X0, **settings | {"max_generations": 4})
    assert bits(tmp_path) == expected


def interrupt_a_tell(search, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(
            "lmcma_daemon.search.paper.search.PaperSearch._scale_sigma", throw(KeyboardInterrupt)
        )
        search.tell(search.ask(), range(search.population))


def test_ctrl_c_inside_a_tell_stops_the_run_and_loses_no_value(tmp_path, monkeypatch):
    search = LMCMA(X0, 1.0, method="lmcma", directory=tmp_path)
    interrupt_a_tell(search, monkeypatch)
    search.close()
    assert ending(tmp_path) == ("stopped", None)
    remains = weakref.ref(search)
    del search
    gc.collect()
    assert remains() is None
    with LMCMA(X0, 1.0, directory=tmp_path) as search:
        assert (search.generation, search.evaluations) == (1, 9)


def test_an_interrupted_search_that_is_forgotten_frees_its_directory(tmp_path, monkeypatch):
    interrupt_a_tell(LMCMA(X0, 1.0, method="lmcma", directory=tmp_path), monkeypatch)
    gc.collect()
    with LMCMA(X0, 1.0, directory=tmp_path) as search:
        assert search.generation == 1


def test_several_threads_may_close_it_at_once(tmp_path):
    search = LMCMA(X0, 1.0, directory=tmp_path)
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(LMCMA.close, [search] * 4))
    assert ending(tmp_path) == ("stopped", None)


@pytest.mark.processes
def test_a_forked_child_closes_only_its_copy(tmp_path):
    def child():
        search.close()
        with pytest.raises(InputError, match="closed"):
            search.ask()

    with LMCMA(X0, 1.0, directory=tmp_path) as search:
        isolated(child)
        search.tell(search.ask(), range(search.population))
        assert ending(tmp_path) == ("running", None)
