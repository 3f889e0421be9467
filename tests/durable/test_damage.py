import os
import shutil
from pathlib import Path

import pytest

from lmcma_daemon.durable.writer import DurableRun
from tests.durable import damage
from tests.durable.commands import isolated, lmcma, succeed
from tests.durable.runs import saved_bits, scratch


@pytest.fixture(scope="module")
def originals():
    with scratch() as root:
        yield damage.originals(Path(root))


@pytest.fixture
def crashed(originals, tmp_path):
    shutil.copytree(originals[2].path, tmp_path / "run")
    return originals[2], tmp_path / "run"


@pytest.mark.processes
def test_damage_ends_on_the_same_bits_or_in_a_remedy_that_works(originals):
    with scratch() as root:
        outcomes = {damage.play(originals, Path(root) / "run", seed) for seed in range(24)}
    assert outcomes >= {"went on", "repaired: nothing lost", "repaired: the exact loss"}


@pytest.mark.processes
def test_a_deleted_state_is_restored_exactly(crashed):
    original, path = crashed
    (path / "state.h5").unlink()
    refusal = isolated(lmcma, "run", original.config, "--dir", path)
    assert refusal.status == 4 and f"lmcma repair {path}" in refusal.err
    assert "No evaluation was lost." in isolated(succeed, "repair", path).out
    assert saved_bits(path) == original.bits


@pytest.mark.processes
def test_snapshots_alone_are_a_run_to_repair_and_never_cleared_away(crashed):
    original, path = crashed
    (path / "state.h5").unlink()
    shutil.rmtree(path / "journal")
    assert isolated(lmcma, "run", original.config, "--dir", path).status == 4
    assert "hides how far" in isolated(succeed, "repair", path).out
    assert saved_bits(path) == saved_bits(path / "snapshots/monday.h5")
    isolated(succeed, "run", original.config, "--dir", path)
    assert saved_bits(path) == original.final_bits


@pytest.mark.processes
def test_with_nothing_to_rebuild_from_repair_says_so_and_keeps_the_journal(crashed):
    _, path = crashed
    (path / "state.h5").unlink()
    (path / "config.toml").unlink()
    shutil.rmtree(path / "snapshots")
    journal = {file: file.read_bytes() for file in path.glob("journal/*")}
    refusal = isolated(lmcma, "repair", path)
    assert refusal.status == 4 and "Copy a snapshot of this run" in refusal.err
    assert {file: file.read_bytes() for file in path.glob("journal/*")} == journal


@pytest.mark.processes
def test_a_flipped_bit_in_the_result_is_found_and_mended(originals, tmp_path):
    best = shutil.copytree(originals[0].path, tmp_path / "run") / "best.npy"
    whole = best.read_bytes()
    best.write_bytes(whole[:-1] + bytes([whole[-1] ^ 1]))
    assert "best.npy is not the run's best point" in isolated(lmcma, "verify", best.parent).out
    isolated(succeed, "repair", best.parent)
    assert best.read_bytes() == whole
    assert isolated(succeed, "status", best.parent, "--json").json["state"] == "finished"


@pytest.mark.processes
def test_a_repair_that_is_cut_short_leaves_the_journal_that_the_snapshots_need(crashed):
    original, path = crashed
    with min(path.glob("journal/*")).open("r+b") as file:
        file.write(b"damage")

    def interrupted():
        DurableRun.automatic_snapshot = lambda run: os._exit(0)
        lmcma("repair", path)

    isolated(interrupted)
    (path / "state.h5").unlink()
    isolated(succeed, "repair", path)
    assert saved_bits(path) == original.bits


@pytest.mark.processes
def test_a_snapshot_of_another_run_is_not_rebuilt_from(originals, crashed):
    original, path = crashed
    shutil.copy(max(originals[4].path.glob("snapshots/*")), path / "snapshots/other.h5")
    (path / "state.h5").unlink()
    isolated(succeed, "repair", path)
    assert saved_bits(path) == original.bits
