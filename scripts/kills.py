"""Kill real daemons at random moments, and check that nothing is lost or left behind.

python scripts/kills.py [KILLS]              the paper's method, with each of its options
python scripts/kills.py --auto [KILLS]       auto, in each of its phases
python scripts/kills.py --measured [KILLS]   auto with constraints, metrics, totals and validation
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
from tests.daemon.killing import AUTO_VARIANTS, MEASURED_VARIANTS, VARIANTS, kill_repeatedly
from tests.project import Project

KILLS_PER_RUN = 25
FLAGS = {"--auto": AUTO_VARIANTS, "--measured": MEASURED_VARIANTS}


def main(kills: int, flag: str | None) -> None:
    total: Counter[str] = Counter()
    variants, pools = (FLAGS[flag], [0, 1, 2]) if flag else (VARIANTS, [0, 1, 0, 2])
    settings = zip(itertools.cycle(variants), itertools.cycle(pools))
    for seed, (variant, workers) in zip(range(-(-kills // KILLS_PER_RUN)), settings, strict=False):
        with tempfile.TemporaryDirectory() as folder:
            project, signals = Project(folder), (signal.SIGKILL, signal.SIGTERM)
            try:
                rng, count = random.Random(seed), min(KILLS_PER_RUN, kills - seed * KILLS_PER_RUN)
                total += kill_repeatedly(project, rng, count, workers, variant, signals)
            finally:
                project.clean_up()
        print(f"run {seed} ({variant}, {workers} workers): the same bits", flush=True)
    for name, count in sorted(total.items()):
        print(f"{count:>8}  {name}")
    if flag:
        sys.exit(phases.failure(total, wider=flag == "--auto", gradient=True))


if __name__ == "__main__":
    counts = [int(word) for word in sys.argv[1:] if word not in FLAGS]
    main(counts[0] if counts else 1000, next((f for f in FLAGS if f in sys.argv), None))
