"""The table of evaluations, and the inputs that are kept of failures."""

import json
import shutil

import numpy as np
import pytest

from lmcma_daemon import InputError
from lmcma_daemon.durable.fork import fork
from lmcma_daemon.durable.reader import SavedRun, Source
from lmcma_daemon.errors import LockError
from lmcma_daemon.memory import KEPT_FAILURES
from lmcma_daemon.objectives import Failure, Measured
from lmcma_daemon.storage.directory import RunDirectory
from tests.durable.runs import config_of, opened, scratch
from tests.project import ROOT

RESTARTS = {"population": 4, "d_sigma": 0.003, "max_restarts": 3}


@pytest.fixture
def root():
    with scratch() as folder:
        yield RunDirectory(folder).path


def table_of(path):
    return SavedRun.of(Source.at(path)).evaluations()


def numbered(run, generations):
    """Each result arrives in reverse order, and has its own number and generation as a metric."""
    for _ in range(generations):
        for index in reversed(run.pending):
            x, own = (
                run.search.point(index),
                np.array([run.first_number + index, run.generation], float),
            )
            run.record_measured(index, Measured(float(x @ x), (), {"own": own}))
        run.tell()


def require_own_numbers(table, end):
    rows = list(table)
    assert all([row.number, row.generation] == row.metrics["own"].tolist() for row in rows)
    assert [row.number for row in rows] == list(range(end - table.count, end))


def test_rows_come_in_order_with_all_that_was_journalled(root):
    with opened(root, config_of(method="auto", period=None, constraints=2)) as run:
        run.record_failure(1, Failure("OSError", "it passes"))
        run.retry_failures()
        run.record_failure(4, Failure("é" * 40, "it stays"))
        run.record(3, None)
        run.record(5, np.inf)
        run.record_measured(1, Measured(2.5, (-1.0, np.inf), {"=x": 3.0, "v": np.ones(2)}))
        table = table_of(root)
        run.record(0, np.inf)  # after the table was made
        snapshot = run.snapshot()
    assert [(*row[:4], row.constraints, list(row.metrics)) for row in table] == [
        (1, 0, 2.5, None, (-1.0, np.inf), ["=x", "v"]),
        (3, 0, None, "failed", (), []),
        (4, 0, None, "é" * 32, (), []),
        (5, 0, np.inf, None, (), []),
    ]
    assert (table.metrics, table.count, table.note) == ({"=x": None, "v": 2}, 4, None)
    with pytest.raises(InputError, match="a snapshot does not"):
        table_of(snapshot)


def test_numbers_hold_through_restarts_trims_and_forks(root):
    with opened(root / "run", config_of(**RESTARTS, journal_limit=4096)) as run:
        for _ in range(9):
            numbered(run, 1)
            require_own_numbers(table := table_of(root / "run"), run.first_number)
        assert run.search.state.restarts > 1 and "journal_limit" in table.note
        rows = iter(table)
        numbered(run, 4)
        with pytest.raises(LockError, match="trimmed while"):
            next(rows)
    fork(Source.at(root / "run"), RunDirectory(root / "fork"), ["resources.journal_limit=1MiB"])
    with opened(root / "fork", config_of(**RESTARTS, journal_limit=2**20)) as run:
        first = run.first_number
        numbered(run, 2)
    require_own_numbers(table := table_of(root / "fork"), run.first_number)
    assert table.count == run.first_number - first and table.note.endswith("forked from.")


@pytest.mark.parametrize("name", ["killed", "options"])
def test_a_run_of_format_1_has_a_table_too(root, name):
    path = shutil.copytree(ROOT / "tests/fixtures/format-1" / name / "run", root / "run")
    report, rows = SavedRun.of(Source.at(path)).report(), list(table_of(path))
    assert [row.number for row in rows] == list(range(report["evaluations"]))
    assert sum(row.failure == "failed" for row in rows) == report["failures"]
    assert report["best_value"] in [row.value for row in rows]


@pytest.mark.parametrize("form", ["npy", "text", "raw"])
def test_the_first_failures_keep_their_inputs_over_all_starts(root, form):
    config, points = config_of(command=("sim", "{input}"), input_format=form), {}
    for _ in range(3):
        with opened(root, config) as run:
            for index in range(3):
                points[run.first_number + index] = run.search.point(index), run.generation_seed
                run.record_failure(index, Failure("exit status 3", "the mesh is tangled"))
            numbered(run, 1)
    assert len(list(root.glob("failures/*"))) == 2 * KEPT_FAILURES
    read, ending = {
        "npy": (np.load, "npy"),
        "text": (np.loadtxt, "txt"),
        "raw": (np.fromfile, "bin"),
    }[form]
    assert np.array_equal(read(root / f"failures/7.{ending}"), points[7][0])
    assert json.loads((root / "failures/7.json").read_text()) == {
        **{"kind": "exit status 3", "text": "the mesh is tangled", "seed": points[7][1]},
        **{"generation": 1, "index": 7, "totals": {"own": [12.0, 0.0]}},
    }
