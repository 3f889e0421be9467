"""What keeps the directory bounded, and what a start refuses."""

import h5py
import pytest

from lmcma_daemon.errors import LockError, StateError
from lmcma_daemon.run import history
from lmcma_daemon.search import Search
from tests.durable.runs import advance, config_of, opened, scratch


def contents(path):
    return {file: file.read_bytes() for file in path.rglob("*") if file.is_file()}


def test_automatic_snapshots_rotate_and_named_ones_stay(tmp_path):
    with opened(tmp_path, config_of(snapshot_every=1e-6, keep_snapshots=2)) as run:
        run.snapshot("monday")
        advance(run, 5)
    names = sorted(file.stem for file in tmp_path.glob("snapshots/*"))
    assert names == ["auto-000000000025", "auto-000000000031", "monday"]


def test_the_journal_keeps_to_its_limit(tmp_path):
    with opened(tmp_path, config_of(dimension=50, journal_limit=8192)) as run:
        for generation in range(100):
            advance(run, generation)
            assert sum(file.stat().st_size for file in tmp_path.glob("journal/*")) <= 8192
        assert run.journal.position[0] > 12


def test_the_history_is_thinned_evenly():
    with scratch() as root, opened(root, config_of(dimension=50, population=2)) as run:
        advance(run, 2 * history.ROWS + 7)
        generations = run.history_rows()[:, 0].tolist()
    assert generations == [*range(4, 2 * history.ROWS + 7, 4), 2 * history.ROWS + 7]


def test_a_replay_that_arrives_elsewhere_is_refused(tmp_path, monkeypatch):
    with opened(tmp_path, config_of()) as run:
        advance(run, 2)
    monkeypatch.setattr(Search, "digest", lambda search: 1)
    with pytest.raises(StateError, match="computes other bits"), opened(tmp_path, config_of()):
        pass


def test_a_state_that_h5py_holds_for_writing_is_refused(tmp_path):
    with opened(tmp_path, config_of()):
        pass
    with (
        h5py.File(tmp_path / "state.h5", "r+", locking=True),
        pytest.raises(LockError, match="open for writing"),
        opened(tmp_path, config_of()),
    ):
        pass
