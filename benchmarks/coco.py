"""COCO's bbob-largescale suite: our two methods beside pypop7's LMCMA and pycma's diagonal mode.

Run as `python -m benchmarks.coco [quick|full] [--only METHOD...]`. Finished runs are kept, and not
repeated.
"""

import argparse
from functools import partial
from pathlib import Path

import cocoex
import numpy as np
from matplotlib.figure import Figure

from benchmarks.paper.cache import AUTO, RESULTS, Result, cached, code_key
from benchmarks.paper.meter import Meter, starts
from benchmarks.paper.methods import METHODS
from benchmarks.paper.report import table

ENTRANTS = (AUTO, "ours", "pypop7 LMCMA", "sep-CMA-ES")
TARGETS = np.logspace(2, -8, 51)  # COCO's own, as distances from the optimal value
GROUPS = {"f1–5": (0, 5), "f6–9": (5, 9), "f10–14": (9, 14), "f15–19": (14, 19), "f20–24": (19, 24)}
# n, evaluations per variable, instances
SIZES = {"quick": [(80, 50, 1)], "full": [(80, 500, 3), (320, 200, 1)]}


def run(method: str, function: int, n: int, instance: int, budget: int) -> Result:
    options = f"dimensions:{n} function_indices:{function}"
    suite = cocoex.Suite("bbob-largescale", f"instances:{instance}", options)
    # The suite hides its optimal values. They are those of bbob, whatever the dimension.
    optimum = cocoex.BareProblem("bbob", function, 2, instance).best_value()
    with suite.get_problem(0) as problem:
        meter = Meter(lambda x: problem(x) - optimum, budget, TARGETS[-1], patience=50 * n)
        meter.run(METHODS[method], starts(n, 4.0, 2.0, 100 * instance + function), restart=True)
        if meter.best < -1e-9 or problem.final_target_hit != (meter.best <= TARGETS[-1]):
            raise RuntimeError(f"COCO disagrees with the optimal value taken for {problem.id}.")
    return {
        "evaluations": meter.evaluations,
        "best": meter.best,
        "starts": meter.starts,
        "trace": meter.trace,
    }


def reached(result: Result, evaluations: float) -> int:
    best = min(value for count, value in result["trace"] if count <= evaluations)
    return int((best <= TARGETS).sum())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("size", choices=SIZES, nargs="?", default="quick")
    parser.add_argument("--only", choices=ENTRANTS, nargs="+", default=ENTRANTS)
    parser.add_argument("--figures", type=Path, default=RESULTS / "figures", help="a folder")
    arguments = parser.parse_args()
    sizes = SIZES[arguments.size]

    figure = Figure((4.5 * len(sizes), 3.2), layout="constrained")
    rows = []
    for column, (n, per_variable, instances) in enumerate(sizes, 1):
        budget = per_variable * n
        axes = figure.add_subplot(1, len(sizes), column)
        for method in arguments.only:
            cases = [(f, n, i + 1, budget) for f in range(1, 25) for i in range(instances)]
            results = [
                cached("coco", (*code_key(method), *case), partial(run, method, *case))
                for case in cases
            ]
            hits = np.reshape([reached(result, budget) for result in results], (24, instances))
            total = hits.size * len(TARGETS)
            groups = [hits[first:last].sum() for first, last in GROUPS.values()]
            restarts = sum(result["starts"] - 1 for result in results)
            rows.append((n, method, hits.sum(), total, *groups, restarts))
            spent = np.geomspace(n, budget, 60)
            shares = [sum(reached(result, count) for result in results) / total for count in spent]
            axes.semilogx(spent / n, shares, label=method)
        axes.set(title=f"bbob-largescale, n = {n}", xlabel="evaluations / n")
        axes.set(ylabel="share of targets reached")
        axes.legend()
    table("Targets reached", ("n", "method", "all", "of", *GROUPS, "restarts"), rows)
    arguments.figures.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.figures / "coco.png", dpi=80)


if __name__ == "__main__":
    main()
