import numpy as np
import pytest

from lmcma_daemon import LMCMA, InputError, LockError, ObjectiveError, minimize, open_state
from lmcma_daemon.inspection.summary import status
from lmcma_daemon.storage.directory import RunDirectory


def sphere(x):
    return x @ x


def new(**settings):
    return LMCMA([1, 2, 3, 4], 1.0, method="lmcma", seed=1, **settings)


def test_all_ways_to_tell_agree(tmp_path):
    with new(max_generations=20) as whole, new(max_generations=20, directory=tmp_path) as single:
        while not whole.stop_reason:
            points = whole.ask()
            whole.tell(points, [sphere(x) for x in points])
            points = single.ask()
            for i in reversed(single.pending):
                single.tell_one(i, sphere(points[i]))
        assert status(RunDirectory(tmp_path))["state"] == "running"
    expected = minimize(sphere, [1, 2, 3, 4], 1.0, method="lmcma", seed=1, max_generations=20).mean
    for mean in (whole.mean, single.mean, open_state(tmp_path).mean):
        assert np.array_equal(mean, expected)
    assert status(RunDirectory(tmp_path))["state"] == "finished"


def test_values_told_one_by_one_survive_a_reopening(tmp_path):
    with new(directory=tmp_path) as search:
        point = search.ask()[2]
        search.tell_one(2, -7.0)
    with new(directory=tmp_path) as search:
        assert 2 not in search.pending and search.best_value == -7.0
        assert np.array_equal(search.best_x, point)


def test_misuse_is_refused_and_changes_nothing(tmp_path):
    with new(directory=tmp_path) as search:
        told = search.ask()
        copies, values = list(told), [sphere(x) for x in told]
        search.tell(told, values)
        for misuse in (lambda: search.tell(copies, values), lambda: search.tell_one(0, 1.0)):
            with pytest.raises(InputError, match="ask"):
                misuse()
        points = search.ask()
        search.tell_one(0, 1.0)
        for misuse in (
            lambda: search.tell(told, values),
            lambda: told[0],
            lambda: search.tell(new().ask(), values),
            lambda: search.tell(points, values[2:]),
            lambda: search.tell(points[::-1], values[1:]),
            lambda: new(workers=2),
            lambda: search.tell(points, [*values[2:], "1.0"]),
            lambda: search.tell_one(1, np.ones(2)),
            lambda: search.tell_one(0, 2.0),
            lambda: search.tell_one(-1, 2.0),
        ):
            with pytest.raises(InputError):
                misuse()
        with pytest.raises(LockError, match="in use"):
            new(directory=tmp_path)
        assert (search.generation, search.pending) == (1, list(range(1, 8)))
    with pytest.raises(InputError, match="closed"):
        search.ask()
    assert open_state(tmp_path).evaluations == 10


def test_failures_rank_last_and_a_generation_of_them_is_not_told():
    search = new()
    with pytest.raises(ObjectiveError):
        search.tell(search.ask(), [None] * 9)
    assert (search.generation, len(search.pending)) == (0, 9)
    search.tell(search.ask(), [np.nan, -np.inf, None, np.inf, 5, 4, 3, np.float32(2), np.ones(1)])
    assert (search.result.failures, search.best_value) == (3, 1.0)


def test_a_forgotten_search_frees_its_directory(tmp_path):
    new(directory=tmp_path)
    with new(directory=tmp_path) as search:
        assert search.snapshot("one").exists()


def test_the_callers_arrays_stay_the_callers():
    upper = np.arange(5.0, 9.0)
    search = new(upper=upper)
    before = search.ask()[0]
    upper[:] = 0
    assert np.array_equal(search.ask()[0], before)


def test_a_search_that_was_interrupted_inside_tell_says_so(monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    search = new()
    monkeypatch.setattr("lmcma_daemon.search.paper.search.PaperSearch._scale_sigma", interrupt)
    with pytest.raises(KeyboardInterrupt):
        search.tell(list(search.ask()), range(9))
    with pytest.raises(InputError, match="interrupted"):
        search.ask()
