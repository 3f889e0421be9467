"""Runs of the old releases in every phase, killed or closed, open whole and go on."""

import json
import os
import subprocess
import sys

import h5py
import pytest

from lmcma_daemon import open_state
from lmcma_daemon.durable.fork import fork
from lmcma_daemon.durable.reader import SavedRun, Source
from lmcma_daemon.durable.verify import verify
from lmcma_daemon.errors import DamageError, LockError
from lmcma_daemon.inspection.summary import status
from lmcma_daemon.storage.commit import newest_commit
from lmcma_daemon.storage.directory import RunDirectory
from lmcma_daemon.storage.disk import File
from lmcma_daemon.storage.sealed import seal
from lmcma_daemon.storage.segment import intact_header
from tests.migrations import archives
from tests.migrations.archives import contents, known, require_as_stored, unpack
from tests.migrations.old_runs import CASES, search_of


def journal_versions(run):
    versions = set()
    for path in run.glob("journal*/*"):
        with File(path) as file:
            versions.add(intact_header(file).version)
    return versions


@pytest.mark.parametrize("ending", ["killed", "closed"])
@pytest.mark.parametrize("name", CASES)
def test_a_run_reads_as_its_release_read_it_and_goes_on(tmp_path, name, ending):
    run, states = unpack(name, ending, tmp_path), known(name)["states"]
    before = contents(run)
    for path in filter(lambda path: path.startswith(ending), states):
        require_as_stored(tmp_path / path, states[path])
    report, stored = status(RunDirectory(run)), states[ending]
    assert [report[key] for key in ("best_value", "evaluations", "phase")] == [
        stored.get(key) for key in ("best_value", "evaluations", "phase")
    ]
    assert verify(Source.at(run)).verdict == ("clean" if ending == "closed" else "recoverable")
    assert contents(run) == before

    search_of(name, run).close()
    require_as_stored(run, stored, new_rules=archives.is_auto(name))
    assert journal_versions(run) == {3}
    for path in (run / "state.h5", max(run.glob("snapshots/auto-*"))):
        with h5py.File(path) as file:
            assert file.attrs["format_version"] == 3
    assert (early := run / "snapshots/early.h5").read_bytes() == before[early]
    archives.require_that_it_goes_on(name, run)
    assert verify(Source.at(run)).verdict == "clean"


@pytest.mark.parametrize("name", ["line", "bounded_averaging", "paper", "format_1"])
@pytest.mark.parametrize("source", ["killed", "closed/snapshots/late.h5"])
def test_a_fork_goes_on_from_an_old_run_or_snapshot(tmp_path, name, source):
    unpack(name, source.partition("/")[0], tmp_path)
    fork(Source.at(tmp_path / source), RunDirectory(tmp_path / "fork"), [])
    stored = known(name)["states"][source]
    stored = {key: value for key, value in stored.items() if key not in ("table", "forked_at")}
    require_as_stored(tmp_path / "fork", stored, new_rules=archives.is_auto(name))
    archives.require_that_it_goes_on(name, tmp_path / "fork")


@pytest.mark.parametrize("name", ["wider", "paper"])
def test_the_status_of_a_closed_run_reads_no_row_and_no_vector(tmp_path, name):
    run = unpack(name, "closed", tmp_path)
    datasets = SavedRun.of(Source.at(run)).commit.container.datasets
    with (run / "state.h5").open("r+b") as file:
        for dataset, size in (
            ("live/P", 8 * 6 * 8),
            ("live/V", 4 * 6 * 8),
            ("live/mean", 2 * 6 * 8),
        ):
            file.seek(datasets[dataset]["offset"])
            file.write(b"?" * size)
    assert status(RunDirectory(run))["best_value"] == known(name)["states"]["closed"]["best_value"]
    with pytest.raises(DamageError, match="lmcma repair"):
        open_state(run)


def test_a_run_of_format_1_keeps_metrics_once_it_is_migrated(tmp_path):
    with search_of("format_1", run := unpack("format_1", "killed", tmp_path)) as search:
        for _ in range(2):
            points = search.ask()
            search.tell(points, [{"value": 1.0, "count": 1}] * len(points))
    assert open_state(run).totals == {"count": 1 + 8}


def test_a_run_plans_no_more_memory_than_its_release_did(tmp_path):
    """So one that fitted its limit still does."""
    for case in ("paper", "line"):
        run = unpack(case, "killed", tmp_path / case)
        search_of(case, run, memory=status(RunDirectory(run))["memory_planned_bytes"]).close()


def test_a_run_that_went_on_after_an_edit_still_says_so(tmp_path):
    run = unpack("line", "closed", tmp_path)
    assert not status(RunDirectory(run))["objective_edited"]
    with File(run / "state.h5", os.O_RDWR) as file:
        commit = newest_commit(file)
        commit.record["notes"]["edited"], size = True, commit.container.nbytes("live/commit") // 2
        at = commit.record["sequence"] % 2 * size
        commit.container.write("live/commit", at, seal(commit.record, size))
    assert status(RunDirectory(run))["objective_edited"]


def test_a_table_that_is_read_across_a_migration_says_so(tmp_path):
    state = open_state(run := unpack("line", "killed", tmp_path))
    search_of("line", run).close()
    with pytest.raises(LockError, match="migrated while it was read"):
        state.evaluation_table()


@pytest.mark.processes
def test_a_new_run_never_loads_the_old_rules(tmp_path):
    script = (
        "import json, sys, lmcma_daemon as l\n"
        "for _ in range(2): l.minimize(sum, [1, 2], max_generations=2, directory='run')\n"
        "l.open_state('run').evaluation_table()\n"
        "print(json.dumps([name for name in sys.modules if 'migrations' in name]))"
    )
    assert json.loads(subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path)) == []
