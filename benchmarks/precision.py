"""The evaluations that single precision needs, beside double: the paper's six functions to 1e-6.

    python benchmarks/precision.py [--seeds 5] [--methods lmcma,auto] [--shift 0] [--rotated]

`--shift` moves the optimum to this value in each variable. At 0, a float32 resolves any distance.
Prints medians over the seeds, and exits 1 if single needs over 1.15 times as many.
"""

import argparse
import math
import sys
from statistics import median

from lmcma_daemon import minimize
from lmcma_daemon.objective.benchmarks import benchmark

FUNCTIONS = ("sphere", "cigar", "different_powers", "rosenbrock", "discus", "ellipsoid")
N, TARGET, BUDGET, LIMIT = 128, 1e-6, 25_000 * 128, 1.15


def needed(f, shift, **settings):
    """The evaluations to the target, or infinity, and the best value."""
    result = minimize(
        lambda x: f(x.astype(float) - shift),
        {"uniform": [shift - 5, shift + 5]},
        3.0,
        dimension=N,
        target=TARGET,
        max_evaluations=BUDGET,
        **settings,
    )
    return result.nfev if result.fun <= TARGET else math.inf, result.fun


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--methods", default="lmcma,auto")
    parser.add_argument("--functions", default=",".join(FUNCTIONS))
    parser.add_argument("--shift", type=float, default=0.0)
    parser.add_argument("--rotated", action="store_true")
    options, missed = parser.parse_args(), False
    print(f"{'':24}{'double':>11}{'single':>11}{'ratio':>7}  seeds that did, and single's best")
    for method in options.methods.split(","):
        for name in options.functions.split(","):
            f = benchmark(name, N, options.rotated)
            runs = [
                [
                    needed(f, options.shift, method=method, precision=precision, seed=seed)
                    for seed in range(1, options.seeds + 1)
                ]
                for precision in ("double", "single")
            ]
            double, single = (median(count for count, _ in some) for some in runs)
            missed |= not single <= LIMIT * double
            print(
                f"{method:7}{name:17}{double:11,.0f}{single:11,.0f}{single / double:7.2f} ",
                *(sum(count < math.inf for count, _ in some) for some in runs),
                f"{median(value for _, value in runs[1]):.2g}",
                flush=True,
            )
    return missed


sys.exit(main())
