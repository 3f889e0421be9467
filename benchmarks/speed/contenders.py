"""Runs one optimizer on the meter, which ends the process.

contenders.py NAME N M POPULATION THREADS
"""

import sys

import numpy as np
from meter import measure

SIGMA0 = 3.0


def start(n):
    return np.random.default_rng(1).uniform(-5, 5, n)


def core(n, m, size, threads, **chosen):
    from lmcma_daemon.search import Parameters, Space, new_search

    p = Parameters.of(n, 1, m=m, population=size, **chosen)
    search = new_search(p, Space.of((-5.0, 5.0), SIGMA0))
    search.threads = threads
    while True:
        for index, value in enumerate(map(measure, search.stream(search.pending))):
            search.record(index, value)
        search.tell()


def core32(n, m, size, threads):
    core(n, m, size, threads, precision="single")


def auto(n, m, size, threads):
    core(n, m, size, threads, method="auto")


def pypop7(optimizer, n, size, **options):
    problem = {"fitness_function": measure, "ndim_problem": n}
    options |= {"mean": start(n), "sigma": SIGMA0, "n_individuals": size, "seed_rng": 1}
    optimizer(problem, options | {"verbose": 0, "is_restart": False}).optimize()


def pypop7_lmcma(n, m, size, threads):
    from pypop7.optimizers.es.lmcma import LMCMA

    pypop7(LMCMA, n, size, m=m)


def pypop7_lmmaes(n, m, size, threads):
    from pypop7.optimizers.es.lmmaes import LMMAES

    pypop7(LMMAES, n, size, n_evolution_paths=m)


def pycma_diagonal(n, m, size, threads):
    import cma

    options = {"CMA_diagonal": True, "popsize": size, "seed": 1, "verbose": -9}
    search = cma.CMAEvolutionStrategy(start(n), SIGMA0, options)
    while True:
        points = search.ask()
        search.tell(points, [measure(x) for x in points])


def cmaes_sep(n, m, size, threads):
    from cmaes import SepCMA

    search = SepCMA(start(n), SIGMA0, seed=1, population_size=size)
    while True:
        search.tell([(x := search.ask(), measure(x)) for _ in range(size)])


if __name__ == "__main__":
    globals()[sys.argv[1]](*map(int, sys.argv[2:]))
