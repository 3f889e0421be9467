"""Kill real daemons at random moments, and check that nothing is lost or left behind.

python scripts/kills.py [KILLS]          the paper's method, with each of its options
python scripts/kills.py --auto [KILLS]   auto, in each of its phases
"""

import itertools
import random
import signal
import sys
import tempfile
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from tests import phases
from tests.daemon.killing import AUTO_VARIANTS, VARIANTS, kill_repeatedly
from tests.project import Project

KILLS_PER_RUN = 25


def main(kills: int, auto: bool) -> None:
    total: Counter[str] = Counter()
    variants, pools = (AUTO_VARIANTS, [0, 1, 2]) if auto else (VARIANTS, [0, 1, 0, 2])
    settings = zip(itertools.cycle(variants), itertools.cycle(pools))
    for seed, (variant, workers) in zip(range(-(-kills // KILLS_PER_RUN)), settings, strict=False):
        with tempfile.TemporaryDirectory() as folder:
            project, signals = Project(folder), (signal.SIGKILL, signal.SIGTERM)
            try:
                rng = random.Random(seed)
                total += kill_repeatedly(project, rng, KILLS_PER_RUN, workers, variant, signals)
            finally:
                project.clean_up()
        print(f"run {seed} ({variant}, {workers} workers): the same bits", flush=True)
    for name, count in sorted(total.items()):
        print(f"{count:>8}  {name}")
    if auto:
        sys.exit(phases.failure(total))


if __name__ == "__main__":
    counts = [int(word) for word in sys.argv[1:] if word != "--auto"]
    main(counts[0] if counts else 1000, "--auto" in sys.argv)
