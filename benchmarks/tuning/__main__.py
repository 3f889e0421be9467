"""Tune one matrix with `auto` and with two-point SGD. Finished runs are kept, not repeated.

The task "reviews" downloads MiniLM.
"""

import argparse
from functools import partial
from statistics import median

from benchmarks.paper.cache import AUTO, cached, code_key
from benchmarks.tuning.contests import CONTESTS, SGD

parser = argparse.ArgumentParser(prog="python -m benchmarks.tuning", description=__doc__)
parser.add_argument("--only", choices=CONTESTS, nargs="+", default=list(CONTESTS))
parser.add_argument("--baselines", action="store_true", help="leave auto out")
arguments = parser.parse_args()

rows = ["| task | test loss of x0 | method | median | each seed | most growth |", "|---" * 6 + "|"]
for name in arguments.only:
    contest = CONTESTS[name]
    for method in [SGD] if arguments.baselines else [AUTO, SGD]:
        key = (*code_key(method), name, contest.budget, contest.rate)
        runs = [cached("tuning", (*key, s), partial(contest.run, method, s)) for s in (1, 2, 3)]
        losses, growth = [run["best"] for run in runs], max(run["growth"] for run in runs)
        each = ", ".join(f"{loss:.3f}" for loss in losses)
        cells = name, f"{runs[0]['start']:.3f}", method, f"{median(losses):.3f}", each
        rows.append(f"| {' | '.join(cells)} | {growth:.2f} |")
print(*rows, sep="\n")
