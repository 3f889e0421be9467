import subprocess
import sys
from collections import Counter

import pytest

from tests.durable import syncs
from tests.durable.runs import scratch
from tests.project import ROOT


@pytest.fixture
def root():
    with scratch() as folder:
        yield f"{folder}/disk"


def test_no_schedule_loses_a_synced_value_or_changes_a_bit(root):
    counts = Counter()
    seeds = [seed for seed in range(3 * len(syncs.NEEDED)) if seed % 3 == 0 or seed < 24]
    assert syncs.first_failure(root, seeds, counts=counts) is None  # each aimed one, and 16 more
    torn_tails = syncs.seeds_aimed_at("segment in Journal.__init__", 450)
    assert syncs.first_failure(root, torn_tails, counts=counts) is None
    met = {site for kind, site in counts if kind == "sync"} | {"dropping the cache"}
    assert met == syncs.NEEDED.keys() | syncs.SPARE.keys()  # a new sync needs a schedule
    cuts = {phase for kind, phase in counts if kind == "cut"}
    assert cuts >= {"creation", "recovery", "a tell", "a commit", "closing", "repair"}
    assert counts["event", "restarts of the search"]


@pytest.mark.processes
def test_nor_does_one_in_single_precision():
    script = ROOT / "scripts/storage_campaign.py"
    out = subprocess.check_output([sys.executable, script, "power", "--single", "--count=12"])
    assert b"12  same bits, nothing lost" in out


@pytest.mark.parametrize(
    "site",
    [
        "state.h5 in StateFile.commit#1",
        "state.h5 in sync_directory_tree",
        "segment in DurableRun.commit",
        "segment in Journal.__init__",
        "journal/ in create_segment < Journal.reserve",
        "snapshots/ in write_snapshot",
        "dropping the cache",
    ],
)
def test_the_simulation_notices_a_missing_sync(root, site):
    assert syncs.first_failure(root, syncs.seeds_aimed_at(site, 20_000), site)
