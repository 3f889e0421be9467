import contextlib
import json
import sys

import numpy as np
import pytest
from lmcma_daemon.search.versions import SEARCHES, version_for

from lmcma_daemon.search import Parameters, Space, State
from lmcma_daemon.search.kernels import _c, reference
from lmcma_daemon.search.rows import MemoryRows


def new_search(n, seed=1, x0=(-5.0, 5.0), sigma0=3.0, space=None, version=None, **chosen):
    p = Parameters.of(n, seed, **chosen)
    return SEARCHES[version or version_for(p)](p, Space.of(x0, sigma0, **(space or {})))


def step(search, f):
    """One generation. Returns its points."""
    points = list(search.stream(search.pending))
    for index, x in enumerate(points):
        record(search, index, f(x))
    search.tell()
    return np.array(points)


def record(search, index, result):
    """A value, or under constraints a pair of the value and those."""
    if search.parameters.constraints:
        result, constraints = result
        search.record_constraints(index, constraints)
    search.record(index, float(result))


def solve(search, f, target=1e-10, budget=10**6):
    state = search.state
    while state.best_cost > target and state.evaluations < budget and not state.ended:
        step(search, f)
    return state


def bits(search):
    state = search.state
    arrays = {name: array.tobytes() for name, array in state.arrays().items()}
    return state.scalars(), arrays, search.rows.P.tobytes(), search.rows.V.tobytes()


def restored(search):
    """A search made anew from what a commit saves."""
    p, s, rows = (
        search.parameters,
        search.state,
        MemoryRows(*search.rows.P.shape, search.parameters.dtype),
    )
    text = json.dumps(s.scalars() | s.observations())
    assert "NaN" not in text and len(text) < 3500
    state = State.blank(p, **json.loads(text))
    for name, array in state.arrays().items():
        array[:] = getattr(s, name)
    rows.P[:], rows.V[:] = search.rows.P, search.rows.V
    return SEARCHES[3](p, search.space, rows, state)


@contextlib.contextmanager
def using(kernels):
    """Give the whole core these kernels."""
    with pytest.MonkeyPatch.context() as patch:
        for name, module in list(sys.modules.items()):
            user = name.startswith("lmcma_daemon.search.") and ".kernels" not in name
            if user and getattr(module, "kernels", None) in (_c, reference):
                patch.setattr(module, "kernels", kernels)
        yield patch
