import numpy as np

from lmcma_daemon.core import Parameters, Space
from lmcma_daemon.core.versions import SEARCHES, version_for


def new_search(n, seed=1, x0=(-5.0, 5.0), sigma0=3.0, space=None, version=None, **chosen):
    p = Parameters.of(n, seed, **chosen)
    return SEARCHES[version or version_for(p)](p, Space.of(x0, sigma0, **(space or {})))


def step(search, f):
    """One generation. Returns its points."""
    points = list(search.stream(search.pending))
    for index, x in enumerate(points):
        search.record(index, float(f(x)))
    search.tell()
    return np.array(points)


def solve(search, f, target=1e-10, budget=10**6):
    state = search.state
    while state.best_cost > target and state.evaluations < budget and not state.ended:
        step(search, f)
    return state


def bits(search):
    state = search.state
    arrays = {name: array.tobytes() for name, array in state.arrays().items()}
    return state.scalars(), arrays, search.rows.P.tobytes(), search.rows.V.tobytes()
