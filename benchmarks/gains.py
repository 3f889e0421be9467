"""How often `auto` finds that its mean has beaten x0, in simulated series of differences."""

import numpy as np

from lmcma_daemon.search import Answer, Parameters
from lmcma_daemon.search.auto.comparison import Comparison
from lmcma_daemon.search.buffers import allocate

SERIES = 500
# The gain in the first and the last generation, over the noise; the generations; and the noise.
CASES = {
    "none": [(0, 0, count, "standard_normal") for count in (10, 48, 1000)],
    "none, under Cauchy noise": [(0, 0, 48, "standard_cauchy")],
    "grows from 0 to the noise of one difference": [(0, 1, 48, "standard_normal")],
    "grows to half of that": [(0, 0.5, 48, "standard_normal")],
    "a fifth of that": [(0.2, 0.2, 1000, "standard_normal")],
}


def is_shown(differences: np.ndarray) -> bool:
    """x0 has these costs, and the mean has 0."""
    p, mean = Parameters.of(1, 0, method="auto"), Answer(is_mean=True, mean_cost=0.0)
    comparison = Comparison(p, allocate(Comparison.shapes(p)), None, Answer())
    comparison.begin()
    for age, cost in enumerate(differences.tolist()):
        comparison.take_pair(cost, 0.0, age, 1.0)
    comparison.note_estimate(0.0, 0.0, len(differences))
    return not comparison.judge(mean).is_x0


if __name__ == "__main__":
    rng = np.random.default_rng(1)
    print("| the true gain | generations | shown |\n|---|---|---|")
    for name, cases in CASES.items():
        for first, last, count, noise in cases:
            series = np.linspace(first, last, count) + getattr(rng, noise)((SERIES, count))
            print(f"| {name} | {count:,} | {np.mean([is_shown(one) for one in series]):.1%} |")
