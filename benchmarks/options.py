"""What bounds, `noisy`, `learn_scales` and restarts achieve: the figures of docs/algorithm.md.

    python benchmarks/options.py [bounds] [noisy] [populations] [scales] [restarts] [--seeds 11]

Prints medians over the seeds, and exits 1 if a target is missed. Nothing is timed.
"""

import argparse
import math
import runpy
import sys
from pathlib import Path
from statistics import median

import numpy as np

from lmcma_daemon.objective.benchmarks import benchmark
from lmcma_daemon.objective.rotation import rotation
from lmcma_daemon.search import Parameters, Space, new_search

WIDE = (-5.0, 5.0)


def run(f, n, seed, space, budget, target=-math.inf, **options):
    """`f` takes a generation's points as rows."""
    p = Parameters.of(n, seed, **options)
    search = new_search(p, space)
    state = search.state
    while state.answer.best_cost > target and not state.answer.ended:
        if state.evaluations + search.population > budget:
            break
        points = np.array(list(search.stream(search.pending)))
        if space.bounded and not np.all((space.lower <= points) & (points <= space.upper)):
            sys.exit("A point lay outside the bounds.")
        for index, value in enumerate(f(points).tolist()):
            search.record(index, value)
        search.tell()
    return search


def needed(f, n, seeds, space, budget, target=1e-10, **options):
    """The evaluations to the target for each seed; infinite where it was not reached."""
    states = (run(f, n, seed, space, budget, target, **options).state for seed in seeds)
    return [state.evaluations if state.answer.best_cost <= target else math.inf for state in states]


def pycma_mean(f, n, seed, start, sigma0, budget):
    import cma

    x0 = np.random.default_rng(seed).uniform(*start, n)
    peer = cma.CMAEvolutionStrategy(x0, sigma0, {"CMA_diagonal": True, "seed": seed, "verbose": -9})
    for _ in range(budget // peer.popsize):
        points = peer.ask()
        peer.tell(points, f(np.array(points)).tolist())
    return peer.mean


def by_rows(f):
    return lambda points: np.array([f(x) for x in points])


def report(label, figures, met=None):
    verdict = {None: "", True: "  [target met]", False: "  [TARGET MISSED]"}[met]
    print(f"  {label:<44}{figures}{verdict}", flush=True)
    return met is not False


def bounds(seeds):
    print("Sphere, n = 1,000, in [0, 10]: evaluations to within 1e-8 (target: twice the free ones)")

    def evaluations(centre, x0=(0.0, 10.0), sigma0=3.0, lower=0.0, upper=10.0):
        optimum = np.tile([centre, 5.0], 500)
        least = np.sum((optimum - np.clip(optimum, lower, upper)) ** 2)
        space = Space.of(x0, sigma0, lower=lower, upper=upper)

        def f(points):
            return np.sum((points - optimum) ** 2, axis=1) - least

        return median(needed(f, 1000, seeds, space, 400_000, 1e-8))

    free = evaluations(0.0, lower=-math.inf, upper=math.inf)
    report("no bounds", f"{free:,.0f}")
    cases = {
        "half the free optimum exactly on a bound": {"centre": 0.0},
        "0.01 inside it": {"centre": 0.01},
        "0.1 beyond it": {"centre": -0.1},
        "1 beyond it": {"centre": -1.0},
        "10 beyond it": {"centre": -10.0},
        "1 beyond it, no upper bound": {"centre": -1.0, "upper": math.inf},
        "1 beyond it, x0 = 10 and sigma0 = 100": {"centre": -1.0, "x0": 10.0, "sigma0": 100.0},
    }
    for label, case in cases.items():
        count = evaluations(**case)
        yield report(label, f"{count:,.0f} ({count / free:.2f} times)", count <= 2 * free)


def noisy(seeds):
    def compare(true, noise, n, start, sigma0, budget, target):
        def objective(seed):
            normal = np.random.default_rng([seed, 1]).normal
            return lambda points: by_rows(true)(points) * np.exp(normal(0, noise, len(points)))

        def ours(sigma, **options):
            space = Space.of(start, sigma)
            return median(
                true(run(objective(s), n, s, space, budget, **options).mean) for s in seeds
            )

        report(f"sigma0 = {sigma0:g}, without noisy", f"{ours(sigma0):.3g}")
        for sigma in (sigma0, sigma0 / 10, sigma0 * 10):
            value = ours(sigma, noisy=True)
            peer = median(true(pycma_mean(objective(s), n, s, start, sigma, budget)) for s in seeds)
            met = bool(value < target) if sigma == sigma0 else None
            yield report(f"sigma0 = {sigma:g}", f"{value:.3g}; pycma diagonal {peer:.3g}", met)

    print("Sphere × exp(0.1 N(0, 1)), n = 256: true value at the mean after 60,000 (target: 0.01)")
    yield from compare(benchmark("sphere", 256), 0.1, 256, WIDE, 3.0, 60_000, 1e-2)
    print("Digits, n = 2,368: share misclassified at the mean after 10,000 (target: 0.15)")
    network = runpy.run_path(str(Path(__file__).parents[1] / "configs" / "digits.py"))
    yield from compare(network["misclassified"], 0.0, 2368, (-0.17, 0.17), 0.1, 10_000, 0.15)


def populations(seeds):
    print("noisy, n = 20: true value at the mean after 400 generations")
    n, space, weights = 20, Space.of(WIDE, 3.0), np.geomspace(1, 1e3, 20)

    def sphere(x):
        return np.sum(x * x, axis=1)

    def rosenbrock(x):
        return np.sum(100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (1 - x[:, :-1]) ** 2, axis=1)

    def at_the_mean(true, noise, population, seed):
        normal = np.random.default_rng([seed, 1]).normal

        def f(points):
            return true(points) + normal(0, noise, len(points))

        options = {"noisy": True, "population": population}
        return true(run(f, n, seed, space, 400 * population, **options).mean[None])[0]

    cases = {
        "sphere + N(0, 1)": (sphere, 1.0),
        "ellipsoid, condition 1,000": (lambda x: (x * x) @ weights, 0.0),
        "Rosenbrock": (rosenbrock, 0.0),
    }
    for label, case in cases.items():
        for size in (24, 60, 200, 2000):
            value = median(at_the_mean(*case, size, seed) for seed in seeds)
            start = case[0](np.full((1, n), WIDE[1] / 2))[0]
            yield report(f"{label}, λ = {size}", f"{value:.2g}", bool(value < start / 10))


def scales(seeds):
    print("n = 128: evaluations to 1e-10, without and with learn_scales")
    n, space = 128, Space.of(WIDE, 3.0)
    turn = np.array(list(map(rotation(n), np.eye(n))))
    ellipsoid, cigar = np.geomspace(1, 1e6, n), np.r_[1, np.full(n - 1, 1e6)]
    cases = {  # the built-in benchmarks, a generation at a time, and the largest ratio allowed
        "ellipsoid": (lambda x: (x * x) @ ellipsoid, 0.2),
        "rotated ellipsoid": (lambda x: (x @ turn) ** 2 @ ellipsoid, 1.3),
        "rotated cigar": (lambda x: (x @ turn) ** 2 @ cigar, None),
        "sphere": (lambda x: np.sum(x * x, axis=1), None),
    }
    for label, (f, most) in cases.items():
        off, on = (median(needed(f, n, seeds, space, 4e6, learn_scales=o)) for o in (False, True))
        figures = f"{off:,.0f} and {on:,.0f} ({on / off:.3f} times)"
        yield report(label, figures, most and on / off <= most)


def restarts(seeds):
    print("At most 1,000,000 evaluations, without and with max_restarts = 100")
    space, f = Space.of(WIDE, 3.0), by_rows(benchmark("rosenbrock", 32))
    once, again = (
        np.isfinite(needed(f, 32, seeds, space, 10**6, max_restarts=most)).sum().item()
        for most in (0, 100)
    )
    figures = f"{once} and {again} of {len(seeds)}"
    yield report("Rosenbrock, n = 32: runs that reach 1e-10", figures, again == len(seeds))
    f = by_rows(benchmark("rastrigin", 20))
    once, again = (
        median(run(f, 20, s, space, 10**6, 1e-10, max_restarts=most).best_value for s in seeds)
        for most in (0, 100)
    )
    yield report("Rastrigin, n = 20: best value", f"{once:.3g} and {again:.3g}", 3 * again <= once)


def main():
    parts = {part.__name__: part for part in (bounds, noisy, populations, scales, restarts)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--seeds", type=int, default=11)
    arguments = parser.parse_args()
    if arguments.seeds < 1 or not set(arguments.parts) <= set(parts):
        parser.error(f"give one seed or more, and parts from: {', '.join(parts)}")
    seeds = range(1, arguments.seeds + 1)
    met = [each for name in arguments.parts or parts for each in parts[name](seeds)]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
