"""What repair says was lost, against what was."""

import errno
import os
import random
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from lmcma_daemon.durable.repair import repair
from lmcma_daemon.search.state import FAILED
from lmcma_daemon.storage.directory import RunDirectory
from lmcma_daemon.storage.segment import RECORD_BYTES, byte_of, path_of
from tests.durable.commands import interrupt, write_config
from tests.durable.runs import (
    advance,
    bits,
    config_of,
    opened,
    saved_bits,
    scratch,
    uninterrupted,
    value_at,
)

CONFIG = config_of(population=4, d_sigma=0.003, max_restarts=2)
LAST = 7


@pytest.fixture(scope="module")
def crashed():
    """A journal with restarts, failures that stay, and some that were made pending again."""
    with scratch() as root:
        path = Path(root) / "original"
        with opened(path, CONFIG) as run:
            advance(run, 1)
            run.record(0, None)
            run.retry_failures()
            retry = run.journal.position[1] - 1
            advance(run, LAST)
            for index in range(3):
                run.record(index, value_at(run.search, index))
            run.journal.sync()
            figures, records = run.report(), run.journal.position[1]
        assert figures["restarts"] and figures["failures"]
        yield path, figures["evaluations"], records, retry


def repaired(original, places, fill):
    path = original.with_name("run")
    shutil.rmtree(path, ignore_errors=True)
    shutil.copytree(original, path)
    with path_of(path / "journal", 0).open("r+b") as file:
        for place in places:
            file.seek(byte_of(place))
            file.write(fill * RECORD_BYTES)
    return path, repair(RunDirectory(path))


def goes_on_to_the_same_bits(path):
    with opened(path, CONFIG) as run:
        advance(run, LAST + 1)
        return bits(run.search) == bits(uninterrupted(CONFIG, LAST + 1))


def test_the_loss_from_any_one_record_is_exact(crashed):
    original, truth, records, _ = crashed
    for place in range(records):
        _, report = repaired(original, [place], b"x")
        assert (report.lost, report.exact) == (truth - report.evaluations, True), place


def test_the_loss_from_a_stretch_is_exact_unless_it_hides_the_end(crashed):
    original, truth, records, retry = crashed
    rng = random.Random(0)
    for _ in range(25):
        first, end = sorted(rng.sample(range(retry + 1, records + 10), 2))
        first = min(first, records - 1)
        path, report = repaired(original, range(first, end), b"\0")
        assert report.exact == (end < records), (first, end)
        assert report.lost <= truth - report.evaluations
        assert report.lost == truth - report.evaluations or not report.exact
        assert goes_on_to_the_same_bits(path)


@pytest.mark.parametrize("length", [1, 2, 3, 1000])
def test_a_withdrawn_failure_does_not_come_back_when_its_withdrawal_is_lost(crashed, length):
    original, _, _, retry = crashed
    path, _ = repaired(original, range(retry, retry + length), b"\0")
    with opened(path, CONFIG) as run:
        assert run.search.state.generation > 1 or FAILED not in run.search.marks
    assert goes_on_to_the_same_bits(path)


def test_damaged_files_are_kept_where_there_are_no_hard_links(crashed, monkeypatch):
    def refuse(source, target):
        raise OSError(errno.EPERM, "no links here")

    monkeypatch.setattr(os, "link", refuse)
    path, report = repaired(crashed[0], [3], b"x")
    assert b"x" * RECORD_BYTES in (report.kept_in / "00000000.log").read_bytes()
    assert goes_on_to_the_same_bits(path)


PEAK = """
import atexit, lmcma_daemon.cli
atexit.register(lambda: print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]))
lmcma_daemon.cli.main()
"""


def test_repair_stays_within_the_memory_limit(tmp_path):
    limit, path = 145 * 2**20, tmp_path / "run"
    config = write_config(
        tmp_path / "my.toml", dimension=300_000, m=12, population=2, period=1, memory=limit
    )
    interrupt(config, path, 56, signal.SIGKILL)
    before = saved_bits(path)
    (path / "state.h5").unlink()
    with path_of(path / "journal", 0).open("r+b") as file:
        file.write(b"damage")
    command = sys.executable, "-c", PEAK, "repair", path
    report = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert 16 * 12 * 300_000 < 1024 * int(report.split()[-1]) <= limit
    assert saved_bits(path) == before


def test_settings_that_are_later_than_the_snapshot_are_kept(project):
    project.lmcma("run", "job.toml", "--set=stop.max_generations=3")
    project.lmcma("resume", "runs/job", "--foreground", "--set=stop.max_generations=9")
    (project.run_dir / "state.h5").unlink()
    project.lmcma("repair", "runs/job")
    project.lmcma("resume", "runs/job", "--foreground")
    assert project.json("inspect", "runs/job")["stop"] == {"max_generations": 9}
