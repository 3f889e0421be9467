"""A fast run stores its records through a mapping of the journal."""

import errno
import math
import os
import re
import signal
from mmap import PAGESIZE
from pathlib import Path

import pytest

from tests.durable.runs import advance, bits, config_of, opened, saved_bits, uninterrupted, value_at


def refuse(*arguments, **keywords):
    raise OSError(errno.ENODEV, os.strerror(errno.ENODEV))


@pytest.mark.processes
@pytest.mark.parametrize(
    ("page_seconds", "can_map", "mapped"),
    [(math.inf, True, True), (math.inf, False, False), (0.0, True, False)],
    ids=["fast", "no mappings", "slow"],
)
def test_a_kill_loses_no_record(tmp_path, monkeypatch, page_seconds, can_map, mapped):
    monkeypatch.setattr("lmcma_daemon.storage.journal.FAST_PAGE_SECONDS", page_seconds)
    monkeypatch.setattr("lmcma_daemon.storage.journal._WINDOW", 2 * PAGESIZE)
    if not can_map:
        monkeypatch.setattr("lmcma_daemon.storage.disk.mmap", refuse)
    path, config, generation = tmp_path / "run", config_of(dimension=60), 400  # two segments
    if not (pid := os.fork()):
        try:
            with opened(path, config) as run:
                advance(run, generation)
                run.record(0, value_at(run.search, 0))
                (tmp_path / "maps").write_text(Path("/proc/self/maps").read_text())
                os.kill(os.getpid(), signal.SIGKILL)
        finally:
            os._exit(1)
    assert os.waitpid(pid, 0)[1] == signal.SIGKILL
    assert bool(re.search(r"rw-s .*/journal/", (tmp_path / "maps").read_text())) == mapped
    search = uninterrupted(config, generation)
    search.record(0, value_at(search, 0))
    assert saved_bits(path) == bits(search)
