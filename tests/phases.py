"""Where the small runs of `auto` are in each phase, so that a campaign can aim at all of them.

It is found by running them, so it follows any change of the rules.
"""

import functools
import itertools

from lmcma_daemon import LMCMA
from lmcma_daemon.search.auto.schedule import phases as rule_phases
from tests.shapes import SHAPES

AUTO = {"dimension": 6, "x0": 3.0, "method": "auto", "seed": 1, "m": 4, "population": 8}
GENERATIONS = 300


@functools.cache
def course(shape):
    """The phase of each generation, until a while after the first wider search or the noise."""
    search, phases, left = LMCMA(**AUTO, max_generations=GENERATIONS), [], 24
    while left > 0 and not search.stop_reason:
        phases.append(search.phase)
        left -= 3 if search.mean_error else bool(search.result.restarts)
        step(search, SHAPES[shape])
    return phases


def step(search, f):
    """One generation of an LMCMA."""
    points = search.ask()
    search.tell(points, [f(x, k) for k, x in enumerate(points, search.evaluations)])


def stretches(phases):
    """For each phase that occurs, the ranges of generations for which it lasts."""
    found = {}
    for phase, group in itertools.groupby(range(len(phases)), phases.__getitem__):
        first, *rest = group
        found.setdefault(phase, []).append(range(first, first + 1 + len(rest)))
    return found


def aim(rng, phases, phase):
    """A generation in this phase: as often as not its first or its last."""
    stretch = rng.choice(stretches(phases)[phase])
    return rng.choice((stretch[0], stretch[-1], rng.choice(stretch), rng.choice(stretch)))


def labels(phase, restarts):
    """What a campaign counts a cut as."""
    return [f"cut in the phase {phase}"] + ["cut in a wider search"] * bool(restarts)


def failure(counts, wider=True):
    """What is wrong with a campaign that has these counts: each label must be among them."""
    missed = {
        label for phase in rule_phases() for label in labels(phase, wider) if not counts[label]
    }
    return f"FAILED: nothing was {', or '.join(sorted(missed))}" if missed else None
