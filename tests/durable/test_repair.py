"""What repair says was lost, against what was."""

import copy
import errno
import itertools
import os
import random
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from lmcma_daemon.durable.repair import repair
from lmcma_daemon.durable.replay import count_reached
from lmcma_daemon.objective.outcomes import Failure
from lmcma_daemon.search.state import FAILED
from lmcma_daemon.storage.directory import RunDirectory
from lmcma_daemon.storage.segment import RECORD_BYTES, TOLD, Scan, byte_of, path_of, places_for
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
            advance(run, LAST - 1)
            for index in run.pending:
                run.record(index, value_at(run.search, index))
            before = run.journal.position[1]
            run.tell()
            told = range(before, run.journal.position[1])
            assert len(told) > 1  # it has news, so its loss could be that of several results
            for index in range(3):
                run.record(index, value_at(run.search, index))
            run.journal.sync()
            figures, records = run.report(), run.journal.position[1]
        assert figures["restarts"] and figures["failures"]
        yield path, figures["evaluations"], records, retry, told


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


def test_the_loss_from_any_one_record_but_the_last_tell_is_exact(crashed):
    original, truth, records, _, told = crashed
    for place in range(records):
        _, report = repaired(original, [place], b"x")
        assert (report.lost, report.exact) == (truth - report.evaluations, place not in told), place


def test_the_loss_from_a_stretch_is_exact_unless_it_hides_the_end(crashed):
    original, truth, records, retry, told = crashed
    rng = random.Random(0)
    for _ in range(25):
        first, end = sorted(rng.sample(range(retry + 1, records + 10), 2))
        first = min(first, records - 1)
        path, report = repaired(original, range(first, end), b"\0")
        assert report.exact or end > told.start, (first, end)
        assert report.lost <= truth - report.evaluations
        assert report.lost == truth - report.evaluations or not report.exact
        assert goes_on_to_the_same_bits(path)


@pytest.mark.parametrize("length", [1, 2, 3, 1000])
def test_a_withdrawn_failure_does_not_come_back_when_its_withdrawal_is_lost(crashed, length):
    original, _, _, retry, _ = crashed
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


def test_what_repair_calls_exact_is_so_and_the_rest_is_a_lower_bound():
    """On random journals of `auto`, with results of several sizes and failures that pass."""
    exact = 0
    for seed in range(8):
        rng = random.Random(seed)
        with scratch() as root, opened(root, config_of(method="auto", period=None)) as run:
            start, search = run.journal.position, copy.deepcopy(run.search)
            for _ in range(rng.randrange(5, 40)):
                if not run.pending:
                    run.tell()
                elif (chance := rng.random()) < 0.1:
                    run.retry_failures()
                else:
                    result = None if chance < 0.25 else Failure("a", "") if chance < 0.3 else chance
                    run.take(rng.choice(run.pending), result)
            records = list(Scan(run.directory.journal, run.info.run_id, start))
            truth = run.search.evaluations
        for first, length in itertools.product(range(len(records)), (1, 2, 3, 9)):
            lost = {*range(first, first + length), rng.randrange(2 * len(records))}
            reached = count_reached(search, salvaged_without(records, lost))
            assert reached.evaluations <= truth, (seed, lost)
            assert reached.evaluations == truth or not reached.exact, (seed, lost)
            tells = [k for k, record in enumerate(records) if record.kind is TOLD]
            assert reached.exact or max(lost) >= max(tells, default=0), (seed, lost)
            exact += reached.exact
    assert exact > 100


def salvaged_without(records, lost):
    gap = 0
    for k, record in enumerate(records):
        if k in lost:
            gap += places_for(len(record.data))
        else:
            yield gap, record
            gap = 0
    yield gap, None


PEAK = """
import atexit, lmcma_daemon.cli
atexit.register(lambda: print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]))
lmcma_daemon.cli.main()
"""


@pytest.mark.processes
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
