"""Run the examples in the daemon against their baselines. Finished runs are kept, not repeated."""

import argparse
import math
import statistics
from functools import partial

from benchmarks.examples.contests import CONTESTS
from benchmarks.paper.cache import AUTO, cached, code_key

parser = argparse.ArgumentParser(prog="python -m benchmarks.examples", description=__doc__)
parser.add_argument("--only", choices=CONTESTS, nargs="+", default=list(CONTESTS))
parser.add_argument("--baselines", action="store_true", help="leave auto out")
arguments = parser.parse_args()

rows = ["| example | figure | method | mean | median | each seed |", "|---|---|---|---|---|---|"]
for name in arguments.only:
    contest = CONTESTS[name]()
    sides = {} if arguments.baselines else {AUTO: contest.of_auto}
    results = {
        side: [
            cached("examples", (*code_key(side), name, contest.budget, seed), partial(run, seed))
            for seed in range(1, contest.seeds + 1)
        ]
        for side, run in (sides | {contest.rival: contest.of_rival}).items()
    }
    for key, title in contest.figures.items():
        for side, runs in results.items():
            values = [run[key] for run in runs]
            each = ", ".join(f"{value:.4g}" for value in values)
            error = statistics.stdev(values) / math.sqrt(len(values))
            middles = (
                f"{statistics.mean(values):.4g} ± {error:.3g} | {statistics.median(values):.4g}"
            )
            rows.append(f"| {name} | {title} | {side} | {middles} | {each} |")
print(*rows, sep="\n")
