"""A few real kills of each kind. scripts/kills.py does a thousand."""

import random
import signal

import pytest

from tests.daemon.killing import kill_repeatedly


def test_kills_change_no_bit_and_repeat_only_what_was_in_flight(project):
    counts = kill_repeatedly(project, random.Random(1), 12, workers=0)
    assert counts["before the first evaluation of a start"] > 0


def test_workers_end_with_the_daemon_and_leave_no_false_failure(project):
    signals = signal.SIGKILL, signal.SIGTERM
    assert kill_repeatedly(project, random.Random(2), 4, 2, signals=signals)["evaluations"] > 50


@pytest.mark.parametrize("variant", ["bounds", "noisy", "learn_scales", "restarts"])
def test_each_option_survives_kills(project, variant):
    counts = kill_repeatedly(project, random.Random(3), 3, 0, variant)
    assert (counts["restarts"] > 0) == (variant == "restarts")
