"""The core against the paper's formulas, written out with dense matrices and the math module."""

import math

import numpy as np
import pytest

from lmcma_daemon.objective.benchmarks import benchmark
from lmcma_daemon.search import directions, portable
from lmcma_daemon.search.kernels.reference import signs
from lmcma_daemon.search.randomness import SignBits, depth_limits
from tests.search.driving import bits, new_search, solve, step


class DensePaper:
    def __init__(self, mean, sigma, size, m, n_steps):
        self.n = n = len(mean)
        self.mean, self.sigma, self.size, self.m, self.n_steps = mean, sigma, size, m, n_steps
        mu = size // 2
        logs = np.log(np.arange(1, mu + 1))
        self.w = (math.log(mu + 1) - logs) / (mu * math.log(mu + 1) - logs.sum())
        self.c_c, self.c_1 = 0.5 / math.sqrt(n), 1 / (10 * math.log(n + 1))
        self.path, self.s, self.t, self.last = np.zeros(n), 0, 0, None
        self.P, self.born, self.V, self.b = [], [], [], []

    def factor(self, first):
        A = np.eye(self.n)
        for p, v, b in list(zip(self.P, self.V, self.b, strict=False))[first:]:
            A = math.sqrt(1 - self.c_1) * A + b * np.outer(p, v)
        return A

    def ask(self, words):
        points = []
        for k, pair in enumerate(words):
            spread, u = (4 if k else 40), (int(pair[-1]) >> 11) / 2**53
            depth = sum(math.erf(j / spread / 2**0.5) <= u for j in range(1, len(self.P) + 1))
            y = self.factor(len(self.P) - depth) @ signs(pair, slice(0, self.n))
            points += [self.mean + self.sigma * y, self.mean - self.sigma * y]
        return np.array(points[: self.size])

    def tell(self, points, values):
        mean = self.w @ points[np.argsort(values)[: len(self.w)]]
        gain = math.sqrt(self.c_c * (2 - self.c_c) / (self.w @ self.w))
        self.path = (1 - self.c_c) * self.path + gain * (mean - self.mean) / self.sigma
        self.mean = mean
        if self.t % int(math.log(self.n)) == 0:
            self.store()
        if self.last is not None:
            both = np.array([*self.last, *values])
            ranks = np.array([(both < v).sum() + ((both == v).sum() + 1) / 2 for v in both])
            z = (ranks[: self.size].sum() - ranks[self.size :].sum()) / self.size**2 - 0.25
            self.s = 0.7 * self.s + 0.3 * z
            self.sigma *= math.exp(self.s)
        self.last, self.t = values, self.t + 1

    def store(self):
        if len(self.P) == self.m:
            gaps = np.diff(self.born)
            drop = gaps.argmin() + 1 if gaps.min() < self.n_steps else 0
            del self.P[drop], self.born[drop]
        self.P.append(self.path)
        self.born.append(self.t)
        self.V, self.b = [], []
        for p in self.P:
            v = np.linalg.solve(self.factor(0), p)
            root = math.sqrt(1 + self.c_1 / (1 - self.c_1) * (v @ v))
            self.V.append(v)
            self.b.append(math.sqrt(1 - self.c_1) / (v @ v) * (root - 1))


@pytest.mark.parametrize("limit", [directions.CANCELLATION_LIMIT, 3, 0])
@pytest.mark.parametrize(("n", "size", "m", "n_steps"), [(30, 14, 6, 30), (45, 9, 4, 7)])
def test_every_point_is_the_papers(n, size, m, n_steps, limit, monkeypatch):
    monkeypatch.setattr(directions, "CANCELLATION_LIMIT", limit)
    f = benchmark("rosenbrock", n)
    search = new_search(n, population=size, m=m, n_steps=n_steps)
    paper = DensePaper(search.mean, 3.0, size, m, n_steps)
    draw = SignBits(1, 0, n, (size + 1) // 2)
    for generation in range(120):
        expected = paper.ask(draw(generation))
        paper.tell(expected, [f(x) for x in expected])
        np.testing.assert_allclose(step(search, f), expected, rtol=0, atol=1e-9)
    assert search.state.born.tolist() == paper.born
    np.testing.assert_allclose(search.rows.V, paper.V, atol=1e-8)


def test_defaults_are_the_papers():
    p = new_search(1024).parameters
    assert (p.m, p.population, p.period, p.n_steps, p.c_c) == (24, 24, 6, 1024, 1 / 64)
    assert p.c_1 == pytest.approx(1 / (10 * math.log(1025)), rel=1e-15)


def test_a_monotone_change_of_the_objective_changes_no_point():
    f = benchmark("ellipsoid", 20)
    plain, bent, negated = new_search(20), new_search(20), new_search(20, space={"maximize": True})
    for _ in range(150):
        points = step(plain, f)
        assert np.array_equal(points, step(bent, lambda x: math.log(f(x)) ** 3 - 7))
        assert np.array_equal(points, step(negated, lambda x: -f(x)))
    assert negated.answer.best_cost == plain.answer.best_cost


@pytest.mark.parametrize(("name", "published"), [("sphere", 12_027), ("cigar", 31_629)])
def test_it_needs_no_more_evaluations_than_the_authors_program(name, published):
    runs = [solve(new_search(128, seed), benchmark(name, 128)) for seed in range(5)]
    assert all(run.answer.best_cost <= 1e-10 for run in runs)
    assert np.median([run.evaluations for run in runs]) <= 1.15 * published


def test_one_pass_over_p_is_as_good_as_the_recurrence_on_a_long_cigar(monkeypatch):
    def median():
        def cigar(x):
            return x[0] ** 2 + 1e12 * (x[1:] @ x[1:])

        runs = [solve(new_search(32, seed), cigar) for seed in range(5)]
        assert all(run.answer.best_cost <= 1e-10 for run in runs)
        return np.median([run.evaluations for run in runs])

    fast = median()
    monkeypatch.setattr(directions, "CANCELLATION_LIMIT", 0)
    assert fast <= 1.15 * median()


@pytest.mark.parametrize("n", [1, 2, 3])
def test_the_smallest_problems_are_solved(n):
    for seed in range(5):
        assert (
            solve(new_search(n, seed), benchmark("sphere", n), budget=10**4).answer.best_cost
            <= 1e-10
        )


@pytest.mark.parametrize("name", ["sphere", "cigar"])
def test_v_is_a_function_of_p_to_the_bit(name):
    search = new_search(12, m=20)
    for _ in range(40):
        solve(search, benchmark(name, 12), 0, search.state.evaluations + 150)
        before = bits(search)
        search.rows.V[: search.state.directions] = search.state.norms[
            : search.state.directions, None
        ]
        search.directions.compute_v(0, 1)
        assert bits(search) == before


def test_a_candidate_is_the_same_however_it_is_asked_for():
    search = new_search(5000, population=9)
    solve(search, benchmark("sphere", 5000), budget=300)
    alone = [search.point(i) for i in range(9)]
    assert np.array_equal(list(search.stream(range(9))), alone)
    assert np.array_equal(list(search.stream([1, 4])), [alone[1], alone[4]])


def test_a_generations_bits_do_not_depend_on_what_was_drawn_before():
    in_order = SignBits(7, 1, 600, 3)
    words = [in_order(generation) for generation in range(4)]
    assert np.array_equal(SignBits(7, 1, 600, 3)(3), words[3])
    assert not np.array_equal(SignBits(7, 2, 600, 3)(3), words[3])


def test_portable_functions_agree_with_the_systems():
    for x in np.random.default_rng(0).uniform(-1, 1, 2000):
        assert portable.exp(50 * x) == pytest.approx(math.exp(50 * x), rel=1e-15, abs=0)
        assert portable.log(10 ** (9 * x)) == pytest.approx(math.log(10 ** (9 * x)), rel=1e-15)
        assert portable.erf(7 * abs(x)) == pytest.approx(math.erf(7 * abs(x)), rel=1e-14)
    assert depth_limits(4, 4.0)[1, 3] / 2**53 == pytest.approx(0.6826894921)


def test_a_start_at_a_centre_of_symmetry_gets_away():
    def two_wells(x):
        return min(np.sum((x - 2) ** 2), np.sum((x + 2) ** 2))

    assert solve(new_search(10, x0=0.0, sigma0=0.1), two_wells).answer.best_cost <= 1e-10
