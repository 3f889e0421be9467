import random
from pathlib import Path

import pytest

from tests.durable.faults import Faults
from tests.durable.runs import scratch


@pytest.mark.processes
def test_a_failed_call_gives_exit_6_or_fails_alone_and_then_the_same_bits():
    with scratch() as root:
        scenes = Faults(Path(root))
        outcomes = set(map(scenes.outcome, random.Random(0).sample(scenes.cases(), 25)))
    assert outcomes >= {"exit 6", "completed", "a snapshot failed alone"}
