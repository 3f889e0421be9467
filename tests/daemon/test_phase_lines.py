"""The log's lines about phases."""

import logging

import numpy as np

from lmcma_daemon import LMCMA
from lmcma_daemon.daemon.logs import PhaseLines


def test_a_phase_line_counts_the_evaluations_of_the_generation_in_progress(caplog):
    search = LMCMA(np.ones(2), seed=1)._search
    search.record(0, 1.0)
    with caplog.at_level(logging.INFO, "lmcma_daemon"):
        PhaseLines().offer(search)
    assert caplog.messages[0].startswith("evaluation 1: phase opening")
