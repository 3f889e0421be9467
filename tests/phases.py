"""Where the small runs of `auto` are in each phase, so that a campaign can aim at all of them.

It is found by running them, so it follows any change of the rules.
"""

import functools
import itertools

from lmcma_daemon import LMCMA
from lmcma_daemon.search.answer import CONFIRMING
from lmcma_daemon.search.auto.schedule import phases as rule_phases
from tests.shapes import SHAPES

AUTO = {"dimension": 6, "x0": 3.0, "method": "auto", "seed": 1, "m": 4, "population": 8}
GENERATIONS = 300
IN_A_GRADIENT = "cut inside a gradient's batch"


class Course(list):
    """The phase of each generation. Generations vary in size, so it has their evaluations too."""

    def __init__(self):
        self.numbers, self.gradients = [], []

    def add(self, search):
        """The generation that a Search is about to begin."""
        s = search.state
        self.gradients += [len(self)] * takes_a_gradient(search)
        self.numbers.append(range(s.evaluations, s.evaluations + s.size))
        self.append(phase_of(s.answer))

    def cut_to(self, length):
        del self[length:], self.numbers[length:]
        self.gradients = [generation for generation in self.gradients if generation < length]
        return self

    def middle(self, generation):
        """The count of evaluations halfway through it."""
        numbers = self.numbers[generation]
        return numbers[len(numbers) // 2]


def phase_of(answer):
    return answer.shown_phase[0]


def takes_a_gradient(search):
    n, s = search.parameters.dimension, search.state
    return phase_of(s.answer) == "quasi_newton" and s.size in (n + 1, 2 * n + 1)


@functools.cache
def course(shape):
    """Until a while after the first wider search or the noise."""
    search, found, left = LMCMA(**AUTO, max_generations=GENERATIONS), Course(), 24
    while left > 0 and not search.stop_reason:
        found.add(search._search)
        if search.phase != CONFIRMING:
            left -= 3 if search.phase == "averaging" else bool(search.result.restarts)
        step(search, SHAPES[shape])
    return found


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


def aim(rng, course, phase):
    """A generation in this phase: as often as not its first or its last, or else a gradient."""
    if phase == "quasi_newton" and course.gradients and rng.random() < 0.5:
        return rng.choice(course.gradients)
    stretch = rng.choice(stretches(course)[phase])
    return rng.choice((stretch[0], stretch[-1], rng.choice(stretch), rng.choice(stretch)))


def labels(phase, restarts, in_a_gradient=False):
    """What a campaign counts a cut as."""
    more = ["cut in a wider search"] * bool(restarts) + [IN_A_GRADIENT] * in_a_gradient
    return [f"cut in the phase {phase}", *more]


def labels_of(search):
    """Of a cut that has left a Search like this."""
    is_inside = takes_a_gradient(search) and any(search.marks) and not all(search.marks)
    return labels(phase_of(search.state.answer), search.state.restarts, is_inside)


def failure(counts, wider=True, gradient=False):
    """What is wrong with a campaign that has these counts: each label must be among them."""
    phases = [*rule_phases(), *[CONFIRMING] * (wider and gradient)]  # only small runs get there
    wanted = {label for phase in phases for label in labels(phase, wider, gradient)}
    missed = sorted(label for label in wanted if not counts[label])
    return f"FAILED: nothing was {', or '.join(missed)}" if missed else None
