import errno
import itertools
import shutil
import signal
import subprocess
import sys

import h5py
import numpy as np
import pytest

from lmcma_daemon.durable.reader import Source, load
from lmcma_daemon.durable.verify import verify
from lmcma_daemon.storage.disk import File
from tests.durable.busy import read_while_busy
from tests.durable.commands import interrupt, isolated, succeed, write_config
from tests.durable.mounts import on_small_disk
from tests.durable.runs import advance, bits, config_of, opened, saved_bits, scratch


@pytest.mark.processes
@pytest.mark.parametrize(("dimension", "rounds"), [(30, 12), (50_000, 2)])
def test_readers_of_a_busy_daemon_see_only_true_states(tmp_path, dimension, rounds):
    counts = read_while_busy(tmp_path, dimension, rounds)
    assert counts["generations committed meanwhile"] > 1


@pytest.mark.parametrize("generations", [1, 4])
def test_a_reader_may_be_overtaken_before_any_of_its_reads(monkeypatch, generations):
    """In four generations the writer reuses both slots, every row, and most of the journal."""
    config = config_of(
        dimension=50, population=14, m=2, checkpoint_every=0, journal_limit=4096, keep_snapshots=1
    )
    with scratch() as root, opened(f"{root}/run", config) as run:
        source, truth, left = Source.at(f"{root}/run"), {bits(run.search)}, -1

        def overtaken(read):
            def wrapper(file, offset, wanted):
                nonlocal left
                if (left := left - 1) == 0:
                    for _ in range(generations):
                        advance(run, run.search.state.generation + 1)
                        truth.add(bits(run.search))
                return read(file, offset, wanted)

            return wrapper

        for name in ("read", "read_into"):
            monkeypatch.setattr(File, name, overtaken(getattr(File, name)))
        for is_right in (
            lambda: verify(source).verdict == "clean",
            lambda: bits(load(source, rows=True)[1].search) in truth,
        ):
            for position in itertools.count(1, 3):
                left = position
                assert is_right(), position
                if left > 0:
                    break
            assert position > 20


@pytest.fixture
def crashed(tmp_path):
    config = write_config(tmp_path / "my.toml", max_generations=20)
    interrupt(config, tmp_path / "run", 70, signal.SIGKILL)
    return config, tmp_path / "run"


@pytest.mark.processes
def test_a_read_only_copy_of_a_crashed_run_can_be_read(tmp_path, crashed):
    _, original = crashed
    best = load(Source.at(original))[1].search.best_x

    def test(disk):
        path = shutil.copytree(original, disk.path / "run")
        disk.make_read_only()
        with pytest.raises(OSError) as refusal:
            (path / "state.h5").open("r+b")
        assert refusal.value.errno == errno.EROFS
        for command in ("status", "inspect"):
            assert succeed(command, path, "--json").json["evaluations"] == 70
        assert succeed("verify", path).out.startswith("recoverable")
        assert succeed("verify", path / "snapshots/monday.h5").out == "clean\n"
        succeed("export", path, "best", tmp_path / "best.npy")
        assert np.array_equal(np.load(tmp_path / "best.npy"), best)

    on_small_disk(tmp_path, 2**22, test)


@pytest.mark.processes
def test_a_moved_and_a_copied_directory_go_on(tmp_path, crashed):
    config, original = crashed
    isolated(succeed, "run", config, "--dir", tmp_path / "whole")
    copied = shutil.copytree(original, tmp_path / "a copy")
    moved = original.rename(tmp_path / "moved")
    isolated(succeed, "run", config, "--dir", copied)
    config.unlink()
    isolated(succeed, "resume", moved, "--foreground")
    assert saved_bits(copied) == saved_bits(moved) == saved_bits(tmp_path / "whole")
    assert not original.exists()


@pytest.mark.processes
def test_h5py_may_read_a_live_state_but_not_write_it(tmp_path, monkeypatch):
    monkeypatch.delenv("HDF5_USE_FILE_LOCKING", raising=False)
    path = tmp_path / "run/state.h5"
    with opened(path.parent, config_of()) as run:
        advance(run, 3)
        with h5py.File(path, "r") as file:
            assert file["live/P"][:].any() and np.array_equal(file["live/P"], run.search.rows.P)
        command = sys.executable, "-c", "import h5py, sys; h5py.File(sys.argv[1], 'r+')", path
        assert "unable to lock" in subprocess.run(command, capture_output=True, text=True).stderr
