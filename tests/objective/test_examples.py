"""The objectives in configs/."""

from pathlib import Path

import numpy as np
import pytest

from tests.backends.support import FakeWork, evaluate

pytestmark = pytest.mark.processes

CONFIGS = Path(__file__).parents[2] / "configs"


def test_the_digits_network_equals_its_plain_definition():
    from scipy.special import log_softmax
    from sklearn.datasets import load_digits  # slow, and every worker collects this file

    hidden, (pixels, labels) = 70, load_digits(return_X_y=True)
    x = np.random.default_rng(0).uniform(-1, 1, 74 * hidden)
    inward, outward = np.split(x, [64 * hidden])
    scores = np.tanh(pixels / 16 @ inward.reshape(-1, 64).T) @ outward.reshape(-1, 10)
    for name, expected in {
        "cross_entropy": -log_softmax(scores, axis=1)[np.arange(len(labels)), labels].mean(),
        "misclassified": (scores.argmax(axis=1) != labels).mean(),
    }.items():
        settings = {"python": f"{CONFIGS}/digits.py:{name}", "args": {"hidden": hidden}}
        assert evaluate(FakeWork(points=x[None]), **settings) == [pytest.approx(expected)]


def test_the_chain_has_its_least_energy_where_its_config_says():
    beads = np.arange(1.0, 11)
    hanging = -beads * (11 - beads) / 2
    work = FakeWork(points=np.vstack([hanging, hanging + np.eye(10), hanging - np.eye(10)]))
    command = "./chain.sh", "{input}", "{output}"
    assert (
        evaluate(work, command=command, input_format="text", folder=CONFIGS) == [-55] + [-54] * 20
    )
