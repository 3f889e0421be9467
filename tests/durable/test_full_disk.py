import os
import signal
import time

import numpy as np
import pytest

from lmcma_daemon import ResourceError
from lmcma_daemon.durable.reader import SavedRun, Source
from lmcma_daemon.durable.writer import DurableRun
from lmcma_daemon.objective.outcomes import Failure
from lmcma_daemon.objective.results import MOST_METRIC_NUMBERS, Measured
from tests.durable.commands import Child, isolated, lmcma, succeed, write_config
from tests.durable.mounts import on_small_disk
from tests.durable.runs import advance, config_of, opened, saved_bits
from tests.project import wait_for

MiB = 2**20


def undisturbed(config, *sets):
    isolated(succeed, "run", config, "--dir", config.with_name("whole"), *sets)
    return saved_bits(config.with_name("whole"))


def counted_run(config, path, on_value=lambda count: None):
    """The command's result, and how many evaluations it made. It needs a process of its own."""

    record, count = DurableRun.record, 0

    def counting(*arguments):
        nonlocal count
        record(*arguments)
        on_value(count := count + 1)

    DurableRun.record = counting
    return lmcma("run", config, "--dir", path), count


def is_full(result):
    return result.status == 6 and "No space left on device. Make room" in result.err


@pytest.mark.processes
def test_a_start_without_room_fails_before_any_evaluation(tmp_path):
    config = write_config(tmp_path / "my.toml", max_generations=3)
    expected = undisturbed(config)

    def test(disk):
        outcomes = []
        for free in (0, 4096, 16384, *range(65536, 450_000, 32768)):
            path = disk.path / str(free)
            disk.fill(leave=free)
            result, count = isolated(counted_run, config, path)
            assert result.status == 0 or (is_full(result) and count in (0, 19)), (free, result)
            assert free > 200_000 or (count == 0 and not path.exists()), free
            disk.make_room()
            assert count + isolated(counted_run, config, path)[1] == 19
            assert saved_bits(path) == expected
            outcomes.append(result.status)
        assert outcomes[0] == 6 and outcomes[-1] == 0

    on_small_disk(tmp_path, 8 * MiB, test)


@pytest.mark.processes
def test_a_disk_that_fills_ends_the_daemon_and_no_evaluation_is_repeated(tmp_path):
    config = write_config(tmp_path / "my.toml", max_generations=40, journal_limit=8192)
    expected = undisturbed(config)

    def test(disk):
        path = disk.path / "run"
        result, first = isolated(
            counted_run, config, path, lambda count: count == 50 and disk.fill()
        )
        assert is_full(result) and 50 <= first < 241, result
        disk.fill()
        assert succeed("status", path, "--json").json["evaluations"] == first
        assert succeed("verify", path).out.startswith("recoverable")
        result, count = isolated(counted_run, config, path)
        assert is_full(result) and count == 0, result
        disk.make_room()
        result, rest = isolated(counted_run, config, path)
        assert (result.status, first + rest) == (0, 241)
        assert saved_bits(path) == expected

    on_small_disk(tmp_path, 2 * MiB, test)


@pytest.mark.processes
def test_a_snapshot_that_does_not_fit_fails_alone(tmp_path):
    config = write_config(tmp_path / "my.toml", dimension=20_000, snapshot_every=0.05)

    def test(disk):
        path = disk.path / "run"

        def evaluations():
            return succeed("inspect", path, "--json").json["evaluations"]

        # Or on a fast host the journal would use up what room is left.
        daemon = Child(counted_run, config, path, lambda count: time.sleep(0.01))
        try:
            wait_for(lambda: any(path.glob("snapshots/*.h5")))
            succeed("pause", path)
            disk.fill(leave=MiB)
            succeed("resume", path)
            wait_for(lambda: "No automatic snapshot" in (path / "daemon.log").read_text())
            assert is_full(lmcma("snapshot", path, "--name", "monday"))
            assert not [*path.glob("snapshots/monday*"), *path.glob("snapshots/*.partial")]
            before = evaluations()
            wait_for(lambda: evaluations() > before)
            disk.make_room()
            succeed("verify", succeed("snapshot", path, "--name", "monday").out.strip())
            succeed("stop", path)
        except BaseException:
            os.kill(daemon.pid, signal.SIGKILL)
            raise
        assert daemon.result()[0].status == 0
        last = "--set", f"stop.max_evaluations={evaluations() + 12}"
        isolated(succeed, "run", config, "--dir", path, *last)
        assert saved_bits(path) == undisturbed(config, *last)

    on_small_disk(tmp_path, 32 * MiB, test)


@pytest.mark.processes
def test_a_full_disk_costs_no_result_however_large_and_no_failure_ends_the_run(tmp_path):
    largest = Measured(1.0, (), {"sums": np.ones(MOST_METRIC_NUMBERS)})

    def test(disk):
        with opened(disk.path / "run", config_of()) as run:
            advance(run, 1)
            disk.fill()
            run.record_failure(0, Failure("ValueError", "its input finds no room"))
            given = 8
            with pytest.raises(ResourceError, match="No space"):
                while given < 1000:
                    given += 1
                    run.record_measured(run.pending[0], largest)
                    run.end_generation()
        disk.make_room()
        rows = list(SavedRun.of(Source.at(disk.path / "run")).evaluations())
        assert len(rows) == given and rows[7].failure == "ValueError"
        assert not list(disk.path.glob("run/failures/*"))

    on_small_disk(tmp_path, 3 * MiB, test)
