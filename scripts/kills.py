"""Kill real daemons at random moments, and check that nothing is lost or left behind.

python scripts/kills.py [KILLS]
"""

import itertools
import random
import signal
import sys
import tempfile
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from tests.daemon.killing import VARIANTS, kill_repeatedly
from tests.project import Project

KILLS_PER_RUN = 25


def main(kills: int) -> None:
    total: Counter[str] = Counter()
    settings = zip(itertools.cycle(VARIANTS), itertools.cycle([0, 1, 0, 2]))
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


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1000)
