from collections import Counter

import pytest

from tests.durable.runs import scratch
from tests.migrations.power_cuts import Migration


@pytest.fixture
def root():
    with scratch() as folder:
        yield f"{folder}/disk"


def test_whatever_ends_a_migration_leaves_one_whole_run(root):
    counts = Counter()
    for seed in range(10):
        Migration(root, seed, counts).play()
    assert counts["migration: cut with the old state"] and counts["migration: cut in a repair"]
    assert counts["migration: cut with the new state"]
