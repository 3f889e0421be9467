"""The table of evaluations, and the inputs that are kept of failures."""

import json
import tracemalloc

import numpy as np
import pytest

from lmcma_daemon import InputError
from lmcma_daemon.durable.fork import fork
from lmcma_daemon.durable.reader import SavedRun, Source
from lmcma_daemon.durable.repair import repair
from lmcma_daemon.durable.verify import verify
from lmcma_daemon.errors import DamageError, LockError
from lmcma_daemon.inspection.summary import status
from lmcma_daemon.inspection.text import as_lines, rows
from lmcma_daemon.memory import KEPT_FAILURES
from lmcma_daemon.objective.outcomes import Failure
from lmcma_daemon.objective.results import Measured
from lmcma_daemon.storage.directory import RunDirectory
from lmcma_daemon.storage.segment import byte_of, path_of
from lmcma_daemon.units import format_size
from tests.durable.runs import config_of, opened, scratch
from tests.project import wait_for

RESTARTS = {"population": 4, "d_sigma": 0.003, "max_restarts": 3}


@pytest.fixture
def root():
    with scratch() as folder:
        yield RunDirectory(folder).path


def table_of(path):
    return SavedRun.of(Source.at(path)).evaluations()


def numbered(run, generations, **metrics):
    """Each result arrives in reverse order, and has its own number and generation as a metric."""
    for _ in range(generations):
        for index in reversed(run.pending):
            x, own = (
                run.search.point(index),
                np.array([run.first_number + index, run.generation], float),
            )
            run.record_measured(index, Measured(float(x @ x), (), {"own": own} | metrics))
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
        tables = [table]
        for _ in range(4):  # whether all its segments go, or only the first
            numbered(run, 1)
            tables.append(table_of(root / "run"))
        for table in tables[:-1]:
            with pytest.raises(LockError, match="trimmed while"):
                list(table)
    fork(Source.at(root / "run"), RunDirectory(root / "fork"), ["resources.journal_limit=1MiB"])
    with opened(root / "fork", config_of(**RESTARTS, journal_limit=2**20)) as run:
        first = run.first_number
        numbered(run, 2)
    require_own_numbers(table := table_of(root / "fork"), run.first_number)
    assert table.count == run.first_number - first and table.note.endswith("forked from.")


def with_segments(path, segments, **settings):
    """A closed run with this many, each result of which takes 8 KB. Returns its evaluations."""
    with opened(path, config_of(**settings)) as run:
        while run.journal.position[0] < segments - 1:
            numbered(run, 1, ballast=np.zeros(1000))
        run.close()
        return run.first_number


def test_by_default_no_row_is_ever_dropped_and_the_journal_shows_its_size(root):
    assert config_of().resources.journal_limit is None
    end = with_segments(root, 6)
    require_own_numbers(table := table_of(root), end)
    assert (table.count, table.note) == (end, None)
    size = status(RunDirectory(root))["journal_bytes"]
    assert 8000 * end < size <= sum(file.stat().st_size for file in root.glob("journal/*"))
    assert size < 1.5 * 8100 * end  # with the unused ends of the segments
    assert f"journal       {format_size(size)}" in as_lines(rows(status(RunDirectory(root))))


def test_plan_and_status_show_how_the_journal_grows(project):
    project.configure(objective={"args": {"pause": 0.002}}, search={"max_restarts": 50})
    planned = project.json("plan", "job.toml")
    each = planned["journal_bytes_per_evaluation"]
    assert each == 35 and "35 B for each evaluation" in project.lmcma("plan", "job.toml").stdout
    budget = project.json("plan", "job.toml", "--set=stop.max_evaluations=1e9")
    assert budget["disk_bytes"] - planned["disk_bytes"] == each * 10**9
    project.daemon()
    assert 32 <= wait_for(lambda: project.beat().get("journal_bytes_per_evaluation")) <= 64
    assert " a day" in project.lmcma("status", "runs/job").stdout


@pytest.mark.parametrize("limit", [None, 2**18])
@pytest.mark.parametrize("which", [0, 1])
def test_a_missing_segment_is_damage_and_a_repair_keeps_the_other_rows(root, which, limit):
    end = with_segments(root, 9 if limit else 4, journal_limit=limit)
    before, segments = {row.number for row in table_of(root)}, sorted(root.glob("journal/*"))
    assert verify(Source.at(root)).verdict == "clean" and (min(before) > 0) == bool(limit)
    opened_before = iter(table_of(root))
    segments[which].unlink()
    assert segments[which].name in str(verify(Source.at(root)).damage)
    for read in (lambda: table_of(root), lambda: list(opened_before)):
        with pytest.raises(DamageError, match=f"{segments[which].name} is missing"):
            read()
    assert repair(RunDirectory(root)).lost == 0 and verify(Source.at(root)).verdict == "clean"
    with opened(root, config_of(journal_limit=limit)) as run:
        numbered(run, 1)
    kept = list(table := table_of(root))
    assert all([row.number, row.generation] == row.metrics["own"].tolist() for row in kept)
    lost = sorted(before - {row.number for row in kept})
    assert lost == list(range(lost[0], lost[-1] + 1)) and len(lost) < len(before) / 2
    assert kept[-1].number == end + 5 and table.count == len(kept) and "damage" in table.note


def test_rows_that_a_repair_has_to_evaluate_again_stand_once(root):
    with opened(root, config_of(**RESTARTS)) as run:
        numbered(run, 2)
        at = byte_of(run.journal.position[1] + 3)
        numbered(run, 4)
        run.journal.sync()
        end = run.first_number
    with open(root / "journal/00000000.log", "r+b") as file:
        file.seek(at)
        file.write(b"spoilt")
    assert repair(RunDirectory(root)).lost > 0
    assert table_of(root).note is None
    with opened(root, config_of(**RESTARTS)) as run:
        numbered(run, 4)
    require_own_numbers(table := table_of(root), end)
    assert table.count == end


def test_a_failure_whose_next_try_has_been_trimmed_has_no_row(root):
    config = config_of(journal_limit=4096, keep_snapshots=1)
    with opened(root, config) as run:
        run.record(0, None)
        run.record(1, 1.0)
        run.record(2, 2.0)
        run.journal.sync()
        segment, place = run.journal.position
    with path_of(root / "journal", segment).open("r+b") as file:
        file.seek(byte_of(place - 2) + 9)
        file.write(b"x")
    repair(RunDirectory(root))
    with opened(root, config) as run:
        assert 0 in run.pending
        numbered(run, 40)
    assert {row.number: row.value for row in table_of(root) if row.number < 6} == {2: 2.0}


def test_the_table_holds_one_result_at_a_time(root):
    with opened(root, config_of(population=200)) as run:
        numbered(run, 2, ballast=np.zeros(1000))
    tracemalloc.start()
    count, peak = sum(1 for _ in table_of(root)), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 401 and peak < 200 * 8000 / 2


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
        **{"generation": 1, "index": 7, "totals": {"own": [18.0, 0.0]}},
    }
