"""The stored directions: the paper's UpdateSet and UpdateInverses."""

import math
from itertools import pairwise

import numpy as np

from lmcma_daemon.aliases import Floats
from lmcma_daemon.search.kernels import kernels

from .parameters import Parameters
from .precision import converted
from .rows import Rows
from .state import State

# V = LP loses about this factor times the rounding error. Past it, Ainvz is applied as it stands.
CANCELLATION_LIMIT = 1e10
# A⁻¹ grows by 1/a with each row. With a large c_1 and many rows, a v past this is left out.
LONGEST_SQUARED = {"double": 1e280, "single": 1e70}


def least_useful(born: list[int], n_steps: int) -> int:
    """The later of the two closest neighbours, or the oldest once all are far enough apart."""
    gaps = [later - earlier for earlier, later in pairwise(born)]
    smallest = min(gaps)
    return gaps.index(smallest) + 1 if smallest < n_steps else 0


class Directions:
    """Adds and replaces the rows of P, and derives V from them.

    Each row of V is a function of the rows of P up to it, to the bit.
    """

    def __init__(self, parameters: Parameters, state: State, rows: Rows) -> None:
        self._p, self._state, self._rows = parameters, state, rows
        self.a = math.sqrt(1 - parameters.c_1)
        self._q = parameters.c_1 / (1 - parameters.c_1)
        self._L = np.zeros((parameters.m, parameters.m))
        self.refresh()

    def refresh(self) -> None:
        """Derive the slots in use and the paper's b from the state."""
        count = self._state.directions
        self.slots = self._state.slots[:count]
        self.b = self.a * self._q / (self._roots(count) + 1)

    def _roots(self, count: int) -> Floats:
        # With these, b and d are free of the paper's division by ‖v‖², which may be 0.
        return np.sqrt(1 + self._q * self._state.norms[:count])

    def update(self, p: Floats, generation: int, threads: int) -> None:
        s = self._state
        changed = s.directions
        if changed == self._p.m:
            changed = least_useful(s.born.tolist(), self._p.n_steps)
            self.remove(changed)
        self.append(p, generation, threads)
        self.compute_v(changed, threads)

    def remove(self, age: int) -> None:
        """Take a row out of P. V is stale from that row on, until compute_v."""
        s = self._state
        for table in (s.slots, s.born, s.gram, s.gram.T):
            table[age:-1] = table[age + 1 :]
        s.directions -= 1

    def clear(self) -> None:
        self._state.directions = 0
        self.refresh()

    def append(self, p: Floats, generation: int, threads: int) -> None:
        """Add a row to P. V is stale from that row on, until compute_v."""
        s = self._state
        last = s.directions
        s.slots[last] = self._rows.put_p(converted(p, self._p.dtype), s.slots[:last])
        s.born[last], s.directions = generation, last + 1
        self.measure(last, threads)

    def measure(self, age: int, threads: int) -> None:
        """Put a row's products with itself and the older rows in the Gram matrix."""
        s, P = self._state, self._rows.P
        kernels.dots(P, s.slots[: age + 1], P[s.slots[age]], s.gram[age, : age + 1], threads)
        s.gram[:age, age] = s.gram[age, :age]

    @np.errstate(over="ignore", invalid="ignore")
    def compute_v(self, first: int, threads: int) -> None:
        """Compute V from row `first` on: in one pass over P, as far as that is accurate."""
        s, rows, m, n = self._state, self._rows, self._p.m, self._p.dimension
        trusted = kernels.factor(
            s.gram, s.directions, self._p.c_1, CANCELLATION_LIMIT, self._L, s.norms
        )
        longest = LONGEST_SQUARED[self._p.precision]
        while trusted and not max(s.norms[:trusted].tolist()) <= longest:
            trusted -= 1
        if first < trusted:
            kernels.mix(self._L, m, rows.P, n, s.slots[:trusted], first, rows.V, threads)
        for k in range(max(first, trusted), s.directions):
            roots, v = self._roots(k), rows.V[k]
            v[:] = rows.P[s.slots[k]]
            kernels.ainvz(v, rows.V, self._q / (self.a * roots * (roots + 1)), 1 / self.a)
            s.norms[k] = kernels.dot(v, v)
            if not s.norms[k] <= longest:
                v[:] = s.norms[k] = 0
        self.refresh()
