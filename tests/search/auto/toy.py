"""A rule for the tests to add: it steps to the best neighbour along a few variables in turn."""

from dataclasses import dataclass

from lmcma_daemon.search.auto.rule import Need, Rule
from lmcma_daemon.search.precision import copy_into
from lmcma_daemon.search.recipes import write


def _nudged(out, mean, variable, step):
    copy_into(out, mean)[variable] += step


@dataclass
class CompassState:
    first: int = 0  # the variable that this generation begins with


class Compass(Rule[CompassState]):
    state_type = CompassState
    phase, text = "compass", "smooth: one variable at a time"
    version = 1

    @classmethod
    def suits(cls, p, bounded, start):
        return 3 * (start.need == Need.SMOOTH)

    @staticmethod
    def sizes(p):
        return {"steps": (p.dimension,)}

    def begin(self):
        self.arrays["steps"][:] = self.at.sigma

    @property
    def size(self):
        return 1 + 2 * (1 + self.age % 2)

    def _move(self, index):
        variable = (self.own.first + (index - 1) // 2) % self.n
        step = self.arrays["steps"].item(variable) * self.at.scales.item(variable)
        return variable, step if index % 2 else -step

    def form(self, index, out):
        write(out, _nudged, self.at.mean, *self._move(index))

    def tell(self, results):
        if best := int(results.costs.argmin()):
            variable, step = self._move(best)
            self.at.mean[variable] += step
        else:
            self.arrays["steps"][self.own.first] /= 2
        self.own.first = (self.own.first + 1) % self.n
        self.at.sigma = self.arrays["steps"].max().item()  # the search widens once that collapses
