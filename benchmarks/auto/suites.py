"""Small, quick problems of each kind, on which a rule's constants are judged.

The generator gives a problem's data, its start and its noise. None has shared noise.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linprog
from scipy.spatial.distance import cdist

from benchmarks.paper.meter import Function, Vector

Rng = np.random.Generator


@dataclass(frozen=True)
class Case:
    """A search is judged on how far `true` is above `least`. It is told `noisy`, if given."""

    true: Function
    x0: Vector
    sigma0: float
    budget: int
    noisy: Function | None = None
    lower: float = -math.inf
    upper: float = math.inf
    least: float = 0.0  # the optimum, or a little under the best that any search has found
    constraints: Callable[[Vector], Vector] | None = None  # each must be at most 0


def _rotation(rng: Rng, n: int) -> Vector:
    return np.asarray(np.linalg.qr(rng.normal(size=(n, n)))[0])


def _square(x: Vector) -> float:
    return float(x @ x)


def _rosenbrock(x: Vector) -> float:
    return float(np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2))


def _plus_noise(case: Case, size: float, rng: Rng) -> Case:
    return replace(case, noisy=lambda x: case.true(x) + size * rng.normal())


# Kinks


def _minimax(rows: Vector, wanted: Vector, sigma0: float) -> Case:
    """The largest error of a linear fit, from 0. A linear program gives the optimum."""
    n, ones = rows.shape[1], np.ones((len(rows), 1))
    sides = np.block([[rows, -ones], [-rows, -ones]])
    least = linprog(np.eye(n + 1)[n], sides, np.r_[wanted, -wanted], bounds=(None, None)).fun
    return Case(
        lambda x: float(np.abs(rows @ x - wanted).max()), np.zeros(n), sigma0, 200 * n, least=least
    )


def polynomial(rng: Rng) -> Case:
    """The Chebyshev series that is nearest to a function with a corner."""
    t = np.cos(np.linspace(0, np.pi, 150))
    return _minimax(
        np.polynomial.chebyshev.chebvander(t, 23), np.abs(t - rng.uniform(-0.5, 0.5)), 0.3
    )


def band_pass(rng: Rng) -> Case:
    """A filter's ripple. All of the pass band ties for the largest error at the start."""
    low = rng.uniform(0.2, 0.5)
    t = np.linspace(0, 1, 200)
    t = t[(np.abs(t - low) > 0.03) & (np.abs(t - low - 0.3) > 0.03)]
    return _minimax(
        np.cos(np.pi * np.outer(t, np.arange(32))), 1.0 * (abs(t - low - 0.15) < 0.15), 0.1
    )


def deviations(rng: Rng) -> Case:
    """The sum of a linear fit's absolute errors, with columns of different sizes."""
    rows = rng.normal(size=(80, 40)) * np.logspace(-1, 0.5, 40)
    wanted = rows @ rng.normal(size=40)
    return Case(lambda x: float(np.abs(rows @ x - wanted).sum()), np.zeros(40), 1.0, 6000)


def kinked_units(rng: Rng) -> Case:
    """A sum of absolute values, in variables of sizes from 1/100 to 100."""
    sizes = np.logspace(-2, 2, 20)
    x0 = sizes * rng.uniform(-1, 3, 20)
    return Case(lambda x: float(np.abs(x / sizes - 1).sum()), x0, 1.0, 5000)


def near_start(rng: Rng) -> Case:
    """A good start, and a σ0 that is far too large, where the objective has levelled off."""
    turn = _rotation(rng, 100)
    return Case(
        lambda x: float(np.minimum(np.abs(turn @ x), 2.0).sum()),
        rng.normal(0, 0.1, 100),
        10.0,
        5000,
    )


def growth(rng: Rng) -> Case:
    """A fit of quantities that grow exponentially up to a limit, from a σ0 far too large."""
    rows = rng.normal(size=(100, 200)) / math.sqrt(200)
    seen = np.exp(rows @ rng.normal(0, 0.5, 200))

    def misfit(x: Vector) -> float:
        return float(np.abs(np.exp(np.clip(rows @ x, -12, 12)) - seen).sum())

    return Case(misfit, np.zeros(200), 30.0, 4000)


# Steps and ripples


def lamps(rng: Rng) -> Case:
    """The share of 200 places along three streets that 14 lamps leave dark."""
    ends, along = rng.uniform(0, 10, (2, 3, 1, 2)), rng.uniform(0, 1, (3, 67, 1))
    places = (ends[0] + along * (ends[1] - ends[0])).reshape(-1, 2) + rng.normal(0, 0.4, (201, 2))

    def dark(x: Vector) -> float:
        return float(np.mean(cdist(x.reshape(-1, 2), places, "sqeuclidean").min(axis=0) > 0.7))

    return Case(dark, rng.uniform(0, 10, 28), 3.0, 6000, lower=0.0, upper=10.0, least=-0.02)


def shifts(rng: Rng) -> Case:
    """The calls that come while none of 30 short shifts is on duty."""
    calls = np.sort(rng.normal(rng.uniform(3, 21, 8), 0.7, (50, 8)).ravel())

    def missed(x: Vector) -> float:
        first, last = np.searchsorted(calls, np.sort(x) + np.array([[-0.15], [0.15]]))
        return float(1 - np.sum(last - np.maximum(first, np.r_[0, last[:-1]])) / len(calls))

    return Case(missed, rng.uniform(0, 24, 30), 6.0, 6000, lower=0.0, upper=24.0)


def mistakes(rng: Rng) -> Case:
    """The share of examples that a linear classifier gets wrong."""
    examples = rng.normal(size=(300, 40))
    examples *= np.sign(examples @ rng.normal(size=40))[:, None]
    return Case(
        lambda x: float(np.mean(examples @ x <= 0)), rng.normal(size=40), 1.0, 4000, least=-0.003
    )


def stairs(rng: Rng) -> Case:
    turn, weights = _rotation(rng, 60), np.logspace(0, 1.5, 60)
    x0 = rng.uniform(-9, 9, 60)
    return Case(lambda x: float(weights @ np.round(turn @ x) ** 2), x0, 3.0, 6000, least=-1.0)


def ripples(rng: Rng) -> Case:
    """Rastrigin's function, with the budget for a few wider searches."""
    x0 = rng.uniform(-5, 5, 30)
    return Case(lambda x: float(x @ x + 20 * _square(np.sin(np.pi * x))), x0, 3.0, 10_000)


# Noise


def staffing(rng: Rng) -> Case:
    """Staff for 40 desks of very different sizes, from none. A value is one week's cost."""
    usual, fines = np.exp(rng.uniform(0, 4, 40)), rng.uniform(2, 10, 40)

    def cost(x: Vector, work: Vector) -> float:
        return float(x.sum() + fines @ np.maximum(work - x, 0).mean(axis=0))

    weeks = usual * rng.gamma(5, 0.2, (1000, 40))
    best = np.array([np.quantile(w, 1 - 1 / fine) for w, fine in zip(weeks.T, fines, strict=True)])
    case = Case(lambda x: cost(x, weeks), np.zeros(40), 5.0, 6000, least=cost(best, weeks))
    return replace(case, noisy=lambda x: cost(x, weeks[rng.integers(0, 1000, 7)]), lower=0.0)


def advertising(rng: Rng) -> Case:
    """Spending with falling returns in 30 channels, a third of which are worth nothing."""
    knees = np.exp(rng.uniform(0, 2, 30))
    returns = knees * np.exp(rng.uniform(-1, 2, 30))

    def loss(x: Vector) -> float:
        return float(x.sum() - returns @ np.log1p(x / knees))

    least = loss(np.maximum(returns - knees, 0))
    return _plus_noise(Case(loss, np.full(30, 20.0), 10.0, 5000, None, 0.0, 100.0, least), 5, rng)


def lopsided(rng: Rng) -> Case:
    case = Case(lambda x: float(np.sum(np.expm1(x) - x)), rng.uniform(-3, 3, 20), 1.0, 5000)
    return _plus_noise(case, 1.0, rng)


def quantile(rng: Rng) -> Case:
    """A regression for the 90% quantile. A value has 32 new examples."""
    best = rng.normal(size=30)
    best[0] += 1.2816  # that quantile of the normal errors

    def noisy(x: Vector) -> float:
        errors = (
            (best - x)[0] - 1.2816 + math.sqrt(1 + _square((x - best)[1:])) * rng.normal(size=32)
        )
        return float(np.maximum(0.9 * errors, -0.1 * errors).mean())

    def true(x: Vector) -> float:
        mean, size = (best - x)[0] - 1.2816, math.sqrt(1 + _square((x - best)[1:]))
        z = mean / size
        return mean * (0.4 + math.erf(z / 2**0.5) / 2) + size * math.exp(-z * z / 2) / math.tau**0.5

    return Case(true, np.zeros(30), 1.0, 5000, noisy, least=true(best))


def near_bounds(rng: Rng) -> Case:
    """A bowl whose bottom is just inside the box in some variables, and outside in others."""
    centre = rng.uniform(-1, 2, 30)
    least = _square(np.minimum(centre, 0))
    case = Case(
        lambda x: _square(x - centre), rng.uniform(0, 10, 30), 3.0, 5000, None, 0, 10, least
    )
    return _plus_noise(case, 1.0, rng)


def bowl(rng: Rng) -> Case:
    """From a σ0 that is far too small."""
    return _plus_noise(Case(_square, rng.uniform(-5, 5, 100), 0.03, 6000), 5.0, rng)


def relative(rng: Rng) -> Case:
    """Badly scaled, with noise in proportion to the value, and outliers."""
    weights = np.logspace(0, 2, 50)

    def true(x: Vector) -> float:
        return float(weights @ (x * x))

    x0 = rng.uniform(-5, 5, 50)
    return Case(true, x0, 3.0, 6000, lambda x: true(x) * (1 + 0.05 * rng.standard_t(2)))


def valley(rng: Rng) -> Case:
    return _plus_noise(Case(_rosenbrock, rng.uniform(-2, 2, 8), 1.0, 5000), 3.0, rng)


def walled(rng: Rng) -> Case:
    """Infinite from a little way past the optimum."""

    def true(x: Vector) -> float:
        return _square(x) if x.min() > -1 else math.inf

    return _plus_noise(Case(true, rng.uniform(1, 5, 20), 1.0, 5000), 1.0, rng)


def flaky(rng: Rng) -> Case:
    """A fifth of the evaluations fail, wherever they are."""

    def noisy(x: Vector) -> float:
        return _square(x) + rng.normal() if rng.random() > 0.2 else math.inf

    return Case(_square, rng.uniform(-5, 5, 20), 1.0, 4000, noisy)


def trials(rng: Rng) -> Case:
    """The share of 20 trials that fail, which levels off far from the optimum."""

    def chance(x: Vector) -> float:
        return 1 - 0.9 * math.exp(-_square(x) / 20)

    x0 = rng.normal(size=20)
    return Case(chance, x0, 1.0, 5000, lambda x: rng.binomial(20, chance(x)) / 20, least=0.1)


def network(rng: Rng) -> Case:
    """A network learns another's outputs from batches of 16."""
    inputs = rng.normal(size=(400, 10))

    def outputs(x: Vector, rows: Vector) -> Vector:
        return np.asarray(np.tanh(rows @ x[:80].reshape(10, 8)) @ x[80:])

    wanted = outputs(rng.normal(0, 0.5, 88), inputs)

    def batch(x: Vector) -> float:
        rows = rng.integers(0, 400, 16)
        return _square(outputs(x, inputs[rows]) - wanted[rows]) / 16

    x0 = rng.normal(0, 0.2, 88)
    return Case(lambda x: _square(outputs(x, inputs) - wanted) / 400, x0, 0.1, 6000, batch)


# Smooth


def ellipsoid(rng: Rng) -> Case:
    turn, weights = _rotation(rng, 40), np.logspace(0, 4, 40)
    return Case(lambda x: float(weights @ (turn @ x) ** 2), rng.uniform(-5, 5, 40), 3.0, 6000)


def stiff(rng: Rng) -> Case:
    """Three stiff directions make up the Hessian's diagonal, and it is no parabola."""
    across = rng.normal(size=(3, 200))

    def f(x: Vector) -> float:
        squares = (across @ x) ** 2
        return float(x @ x + np.sum(x**4) + squares @ (100 + squares))

    return Case(f, rng.normal(size=200), 1.0, 8000)


def chain(rng: Rng) -> Case:
    return Case(_rosenbrock, rng.uniform(0, 2, 20), 0.5, 3000)


def units(rng: Rng) -> Case:
    """Variables of sizes from 1/100 to 100."""
    sizes = np.logspace(-2, 2, 30)
    x0 = sizes * rng.uniform(-1, 3, 30)
    return Case(lambda x: float(np.sum(np.hypot(1, x / sizes - 1) - 1)), x0, 1.0, 2000)


def in_a_box(rng: Rng) -> Case:
    """A coupled quadratic with half of its variables on a bound."""
    rows, best = rng.normal(size=(60, 50)), np.maximum(rng.uniform(-1, 1, 50), 0)
    push = (best == 0) * rng.uniform(0, 10, 50)
    x0 = rng.uniform(0, 2, 50)
    return Case(lambda x: _square(rows @ (x - best)) + float(push @ x), x0, 0.5, 3000, None, 0, 2)


def wide(rng: Rng) -> Case:
    """So many variables that the budget is a few gradients."""
    weights = np.logspace(0, 2, 1000)
    return Case(lambda x: float(weights @ (x * x)), rng.uniform(-5, 5, 1000), 3.0, 6000)


def rounded(rng: Rng) -> Case:
    """A valley in variables of very different sizes, whose values are printed to six decimals."""
    sizes = np.logspace(-2, 2, 10)
    x0 = sizes * rng.uniform(0, 2, 10)
    return Case(lambda x: round(_rosenbrock(x / sizes), 6), x0, 1.0, 4000)


def single(rng: Rng) -> Case:
    """Computed in single precision."""
    rows = rng.normal(size=(60, 40)).astype(np.float32)
    x0 = rng.normal(size=40)
    return Case(lambda x: float(np.sum((rows @ (x.astype(np.float32) - 1)) ** 2)), x0, 1.0, 3000)


# Constraints


def ball(rng: Rng) -> Case:
    """The lowest point of a plane within a ball."""
    slope = rng.normal(size=30)
    case = Case(lambda x: float(slope @ x), np.zeros(30), 0.3, 2000, least=-math.hypot(*slope))
    return replace(case, constraints=lambda x: np.array([x @ x - 1]))


def corner(rng: Rng) -> Case:
    """A bowl outside 15 planes, of which 8 meet at the optimum. The start is infeasible."""
    normals, room = rng.normal(size=(15, 30)), np.r_[np.zeros(8), np.ones(7)]
    centre = rng.uniform(0.1, 0.5, 8) @ normals[:8]
    case = Case(lambda x: _square(x - centre), centre + rng.normal(size=30), 1.0, 2000)
    return replace(case, least=_square(centre), constraints=lambda x: normals @ x - room)


def rough_corner(rng: Rng) -> Case:
    case = corner(rng)
    return replace(case, true=lambda x: case.true(x) + float(np.abs(x).sum()), budget=5000)


def noisy_corner(rng: Rng) -> Case:
    return _plus_noise(replace(corner(rng), budget=5000), 1.0, rng)


SUITES: dict[str, tuple[Callable[[Rng], Case], ...]] = {
    "smooth": (ellipsoid, stiff, chain, units, in_a_box, wide, rounded, single),
    "rough": (
        *(polynomial, band_pass, deviations, kinked_units, near_start, growth),
        *(lamps, shifts, mistakes, stairs, ripples),
    ),
    "noisy": (
        *(staffing, advertising, lopsided, quantile, near_bounds),
        *(bowl, relative, valley, walled, flaky, trials, network),
    ),
    "constrained": (ball, corner, rough_corner, noisy_corner),
}
