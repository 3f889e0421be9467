"""Old runs that are damaged, or whose disk is full."""

import shutil

import pytest

from lmcma_daemon.durable.reader import SavedRun, Source
from lmcma_daemon.durable.repair import repair
from lmcma_daemon.durable.verify import verify
from lmcma_daemon.errors import DamageError, ResourceError
from lmcma_daemon.storage.directory import RunDirectory
from lmcma_daemon.storage.segment import Scan
from tests.durable.mounts import on_small_disk
from tests.migrations import archives
from tests.migrations.archives import contents, known, require_as_stored, unpack
from tests.migrations.old_runs import described, search_of


def spoil_result(run, generation, index):
    """Flip a bit of its record."""
    run_id = SavedRun.of(Source.at(run)).info.run_id
    records = Scan(run / "journal", run_id, (0, 0))
    found = (r for r in records if r.generation == generation and r.number % 2**32 == index)
    segment, at = divmod(next(found).address, 2**32)
    data = bytearray((path := run / f"journal/{segment:08d}.log").read_bytes())
    data[at + 20] ^= 1
    path.write_bytes(data)
    return path


@pytest.mark.parametrize("name", ["constraints", "restarts"])
def test_damage_before_the_commit_is_not_migrated_away_in_silence(tmp_path, name):
    run, stored = unpack(name, "closed", tmp_path), known(name)["states"]["closed"]
    spoilt = (segment := spoil_result(run, 1, 2)).read_bytes()
    assert list(verify(Source.at(run)).damage) == [run / "journal"]
    with pytest.raises(DamageError, match="lmcma repair"):
        search_of(name, run)
    report = repair(RunDirectory(run))
    assert (report.lost, report.exact) == (0, True)
    assert (report.kept_in / segment.name).read_bytes() == spoilt
    table = [row for row in stored["table"] if row[0] != stored["table"][0][0] + size(name) + 2]
    require_as_stored(run, stored | {"table": table}, archives.is_auto(name))
    archives.require_that_it_goes_on(name, run)


def size(name):
    return sum(row[1] == 0 for row in known(name)["states"]["closed"]["table"])


@pytest.mark.parametrize("name", ["line", "paper", "format_1"])
def test_a_repair_counts_what_damage_to_the_tail_has_cost(tmp_path, name):
    run, stored = unpack(name, "closed", tmp_path), known(name)["states"]["closed"]
    spoil_result(run, stored["generation"] - 2, 3)
    for lost in ("state.h5", "snapshots/late.h5"):
        (run / lost).unlink()
    report = repair(RunDirectory(run))
    assert report.rebuilt_from.name == "early.h5"
    assert (report.lost, report.exact) == (1 + 8 + 7, True)
    assert described(run)["evaluations"] == stored["evaluations"] - report.lost
    archives.require_that_it_goes_on(name, run)


def test_old_segments_among_the_damaged_files_add_no_rows_to_a_migrated_table(tmp_path):
    """Their records have no numbers, and lie before the new journal."""
    run, stored = unpack("paper", "closed", tmp_path), known("paper")["states"]["closed"]
    shutil.copytree(run / "journal", run / "damaged/1")
    search_of("paper", run).close()
    require_as_stored(run, stored)


def test_an_old_snapshot_alone_rebuilds_a_migrated_run(tmp_path):
    search_of("paper", run := unpack("paper", "killed", tmp_path)).close()
    for path in (run / "state.h5", *run.glob("snapshots/auto-*")):
        path.unlink()
    report = repair(RunDirectory(run))
    assert report.rebuilt_from.name == "early.h5" and report.lost and not report.exact
    assert verify(Source.at(run)).verdict == "clean"
    archives.require_that_it_goes_on("paper", run)


@pytest.mark.processes
@pytest.mark.parametrize("room", [20_000, 300_000], ids=["for no journal", "for no state"])
def test_a_full_disk_leaves_the_old_run_as_it_was(tmp_path, room):
    def stored_files(run):
        return {
            path: data for path, data in contents(run).items() if path.suffix in (".h5", ".log")
        }

    def test(disk):
        before = stored_files(run := unpack("paper", "killed", disk.path))
        disk.fill(leave=room)
        with pytest.raises(ResourceError):
            search_of("paper", run)
        assert stored_files(run) == before
        disk.make_room()
        archives.require_that_it_goes_on("paper", run)

    on_small_disk(tmp_path, 20 << 20, test)
