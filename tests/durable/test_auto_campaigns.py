"""Small samples of the campaigns in scripts/, with `auto`."""

import random
from collections import Counter
from pathlib import Path

from tests import phases
from tests.daemon.killing import kill_repeatedly
from tests.durable import damage
from tests.durable.auto_cuts import AutoSchedule
from tests.durable.runs import scratch


def test_power_cuts_in_every_phase_change_no_bit():
    counts = Counter()
    with scratch() as folder:
        for seed in range(20):
            AutoSchedule(f"{folder}/disk", seed, counts).play()
    assert not phases.failure(counts)


def test_damage_to_a_run_of_auto_is_found_and_mended():
    with scratch() as folder:
        made = damage.originals(Path(folder), lambda root: damage.auto_configs(root, ["one_sided"]))
        for seed in range(4):
            damage.play(made, Path(folder) / "run", seed)


def test_a_noisy_run_survives_real_kills(project):
    counts = kill_repeatedly(project, random.Random(1), 2, 1, "auto: noisy")
    assert counts["cut in the phase averaging"]
