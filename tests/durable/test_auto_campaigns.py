"""Small samples of the campaigns in scripts/, with `auto`."""

import random
import re
import signal
from collections import Counter
from functools import partial
from pathlib import Path

import pytest
import tomli_w

from lmcma_daemon.config import from_keywords, to_table
from tests import phases, shapes
from tests.daemon.killing import kill_repeatedly
from tests.durable import damage, measured
from tests.durable.auto_cuts import AutoSchedule, MeasuredSchedule
from tests.durable.commands import interrupt, isolated, lmcma, succeed
from tests.durable.runs import saved_bits, scratch


def test_power_cuts_in_every_phase_change_no_bit():
    counts = Counter()
    with scratch() as folder:
        for seed in range(60):  # a cut may miss the phase that its schedule aims at
            if seed < 20 or phases.failure(counts, gradient=True):
                AutoSchedule(f"{folder}/disk", seed, counts).play()
    assert not phases.failure(counts, gradient=True)


@pytest.mark.parametrize("shape", ["noisy", "shared"])
def test_power_cuts_change_no_total_validation_or_row(monkeypatch, shape):
    monkeypatch.setattr(MeasuredSchedule, "cases", [(shape, True)])
    counts = Counter()
    with scratch() as folder:
        for seed in range(5 if shape == "noisy" else 2):
            MeasuredSchedule(f"{folder}/disk", seed, counts).play()
    assert counts["rows of the table compared"]


@pytest.mark.processes
def test_damage_to_a_run_of_auto_is_found_and_mended():
    with scratch() as folder:
        made = damage.originals(Path(folder), lambda root: damage.auto_configs(root, ["gradient"]))
        for seed in range(4):
            damage.play(made, Path(folder) / "run", seed)


@pytest.mark.processes
def test_a_lost_commit_record_costs_nothing_though_the_journal_was_trimmed():
    with scratch() as folder:
        root = Path(folder)
        objective = {"python": f"{shapes.__file__}:rough", "workers": 0}
        config = from_keywords(**phases.AUTO, **objective, max_generations=99, journal_limit=8192)
        (root / "job.toml").write_text(tomli_w.dumps(to_table(config)))
        interrupt(root / "job.toml", run := root / "run", 400, signal.SIGKILL)
        before, data = saved_bits(run), bytearray((run / "state.h5").read_bytes())
        newest = max(re.finditer(rb'"sequence":(\d+)', data), key=lambda found: int(found[1]))
        data[newest.start()] ^= 1
        (run / "state.h5").write_bytes(data)
        assert "recoverable" in isolated(lmcma, "verify", run).out
        isolated(succeed, "repair", run)
        assert saved_bits(run) == before


def test_a_noisy_run_survives_real_kills(project):
    counts = kill_repeatedly(project, random.Random(1), 2, 1, "auto: noisy")
    assert counts["cut in the phase averaging"]


@pytest.mark.parametrize("shape, phase", [("smooth", None), ("shared", "shared_noise")])
def test_real_kills_change_no_total_validation_or_row(project, monkeypatch, shape, phase):
    monkeypatch.setattr(measured, "course", partial(measured.course, generations=16))
    counts = kill_repeatedly(project, random.Random(1), 2, 0, f"measured: {shape}")
    assert counts["rows of the table compared"] > 50
    assert not phase or counts[f"cut in the phase {phase}"]
