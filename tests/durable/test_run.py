"""What keeps the directory bounded, and what a start refuses."""

import itertools

import h5py
import pytest

from lmcma_daemon.durable import history, identity
from lmcma_daemon.durable.course import Course
from lmcma_daemon.errors import LockError, StateError
from lmcma_daemon.storage import container, segment
from tests.durable.commands import isolated, lmcma, write_config
from tests.durable.runs import advance, config_of, opened, scratch


def contents(path):
    return {file: file.read_bytes() for file in path.rglob("*") if file.is_file()}


def test_automatic_snapshots_rotate_and_named_ones_stay(tmp_path):
    with opened(tmp_path, config_of(snapshot_every=1e-6, keep_snapshots=2)) as run:
        run.snapshot("monday")
        advance(run, 5)
    names = sorted(file.stem for file in tmp_path.glob("snapshots/*"))
    assert names == ["auto-000000000024", "auto-000000000030", "monday"]


def test_the_journal_keeps_to_its_limit(tmp_path):
    with opened(tmp_path, config_of(dimension=50, journal_limit=8192)) as run:
        for generation in range(100):
            advance(run, generation)
            assert sum(file.stat().st_size for file in tmp_path.glob("journal/*")) <= 8192
        assert run.journal.position[0] > 12


def test_the_history_is_thinned_evenly():
    with scratch() as root, opened(root, config_of(dimension=50, population=2)) as run:
        advance(run, 2 * history.ROWS + 7)
        generations = run.course.history()[:, 0].tolist()
    assert generations == [*range(4, 2 * history.ROWS + 7, 4), 2 * history.ROWS + 7]


@pytest.mark.parametrize("newer", ["state", "journal", "algorithm"])
def test_a_newer_version_is_refused_by_name_and_left_alone(tmp_path, monkeypatch, newer):
    config, path = write_config(tmp_path / "my.toml"), tmp_path / "run"
    key = "algorithm_version" if newer == "algorithm" else "format_version"
    with monkeypatch.context() as later_release:
        if newer == "algorithm":
            new = identity.Identity.new
            later_release.setattr(
                identity.Identity, "new", lambda *given: new(*given, algorithm_version=99)
            )
            later_release.setattr(identity, "ALGORITHM_VERSION", 99)
        else:
            module = container if newer == "state" else segment
            later_release.setattr(module, "FORMAT_VERSION", 99)
            later_release.setattr(module, "check_version", lambda *_: None)
        with opened(path, config_of(benchmark="rosenbrock")) as run:
            snapshot = run.snapshot("monday")
    before = contents(path)
    commands = [("run", config, "--dir", path), ("fork", path, tmp_path / "fork")]
    commands += itertools.product(("status", "inspect", "verify", "repair", "snapshot"), [path])
    commands += itertools.product(("inspect", "verify"), [snapshot] * (newer != "journal"))
    for command in commands:
        result = isolated(lmcma, *command)
        assert result.status == 4 and f"{key} 99" in result.err and "Upgrade" in result.err, command
    assert contents(path) == before


def test_a_replay_that_arrives_elsewhere_is_refused(tmp_path, monkeypatch):
    with opened(tmp_path, config_of()) as run:
        advance(run, 2)
    monkeypatch.setattr(Course, "digest", lambda course: 1)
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
