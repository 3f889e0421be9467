"""The race's problems: smooth, rough, noisy, and started with a wrong σ0."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.fft import dct
from sklearn.datasets import load_digits

from benchmarks.paper.meter import Function, Vector

N = 500
IMAGES, PIXELS, HIDDEN, CLASSES = 600, 64, 16, 10
SIDE = 22  # of the picture to denoise

GROUPS = {
    "smooth": (
        *("sphere", "ellipsoid", "rot_ellipsoid", "rot_mild", "rot_cigar", "rot_discus"),
        *("stiff_five", "rosenbrock", "rot_powers", "control", "digits"),
    ),
    "rough": ("rot_l1", "rot_max", "rastrigin", "steps", "denoise", "digits_errors"),
    "noisy": ("noise_times", "noise_plus", "noise_faint", "noise_cauchy", "digits_batches"),
    # The number multiplies σ0.
    "wrong_sigma": ("noise_times*0.01", "digits*0.01", "digits_errors*0.1", "digits_batches*10"),
}
NAMES = tuple(name for group in GROUPS.values() for name in group)

Rows = slice | NDArray[np.int64]
ALL_ROWS = slice(None)


@dataclass(frozen=True)
class Problem:
    """A search is judged on `true`. If there is a `noisy`, it is told only that."""

    true: Function
    x0: Vector
    sigma0: float
    budget: int
    noisy: Function | None = None


_SIGNS = np.random.default_rng(0).choice([-1.0, 1.0], N)


def _rotate(x: Vector) -> Vector:
    return np.asarray(dct(_SIGNS * x, norm="ortho"))


def _sphere(x: Vector) -> float:
    return float(x @ x)


def _rotated_ellipsoid(decades: int) -> Function:
    weights = np.logspace(0, decades, N)
    return lambda x: float(weights @ _rotate(x) ** 2)


def _rosenbrock(x: Vector) -> float:
    return float(np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2))


def _control(force: Vector) -> float:
    """Steer a double integrator. Where it must be, half-way and at the end, is a stiff penalty."""
    speed = np.cumsum(force) / N
    place = np.cumsum(speed) / N
    miss = (place[-1] - 1) ** 2 + speed[-1] ** 2 + (place[N // 2] + 0.2) ** 2
    return float(force @ force / N + 1e3 * miss)


def _denoising() -> Function:
    """Total variation, which has kinks at its optimum."""
    shape = np.add.outer(np.arange(SIDE) > 9, np.arange(SIDE) > 14)
    picture = shape + 0.3 * np.random.default_rng(0).normal(size=shape.shape)

    def function(x: Vector) -> float:
        u = x.reshape(SIDE, SIDE)
        variation = np.abs(u[1:] - u[:-1]).sum() + np.abs(u[:, 1:] - u[:, :-1]).sum()
        return float(((u - picture) ** 2).sum() + 0.5 * variation)

    return function


@cache
def _digits() -> tuple[NDArray[np.float32], NDArray[np.int64]]:
    images, labels = load_digits(return_X_y=True)
    return (images[:IMAGES] / 16).astype(np.float32), labels[:IMAGES]


def _logits(x: Vector, rows: Rows = ALL_ROWS) -> NDArray[np.float32]:
    """Of a network with one hidden layer, in single precision."""
    weights, split = x.astype(np.float32), PIXELS * HIDDEN
    hidden = np.tanh(_digits()[0][rows] @ weights[:split].reshape(PIXELS, HIDDEN))
    return np.asarray(hidden @ weights[split:].reshape(HIDDEN, CLASSES))


def _cross_entropy(x: Vector, rows: Rows = ALL_ROWS) -> float:
    z = _logits(x, rows).astype(float)
    z -= z.max(1, keepdims=True)
    losses = np.log(np.exp(z).sum(1)) - z[np.arange(len(z)), _digits()[1][rows]]
    return float(np.mean(losses) + 1e-4 * (x @ x))


def _misclassified(x: Vector) -> float:
    return float(np.mean(_logits(x).argmax(1) != _digits()[1]))


def make(name: str, seed: int) -> Problem:
    """The seed gives x0 and the noise."""
    kind, _, factor = name.partition("*")
    rng = np.random.default_rng([seed, 77])
    x0 = rng.uniform(-5, 5, N)
    weights0 = rng.uniform(-0.17, 0.17, (PIXELS + CLASSES) * HIDDEN) if "digits" in kind else x0
    axes, stiff, powers = np.logspace(0, 6, N), np.logspace(3, 5, 5), np.linspace(2, 6, N)
    gentle = _rotated_ellipsoid(2)

    def plain(true: Function, per_variable: int = 100, noisy: Function | None = None) -> Problem:
        return Problem(true, x0, 3.0, per_variable * N, noisy)

    def network(true: Function, noisy: Function | None = None) -> Problem:
        return Problem(true, weights0, 0.1, 15_000, noisy)

    problem = {
        "sphere": plain(_sphere, 40),
        "ellipsoid": plain(lambda x: float(axes @ (x * x)), 200),
        "rot_ellipsoid": plain(_rotated_ellipsoid(6), 200),
        "rot_mild": plain(_rotated_ellipsoid(3), 200),
        "rot_cigar": plain(lambda x: float(1e6 * (x @ x) - (1e6 - 1) * _rotate(x)[0] ** 2), 200),
        "rot_discus": plain(lambda x: float(x @ x + 1e6 * _rotate(x)[0] ** 2), 200),
        "stiff_five": plain(lambda x: float(x @ x + stiff @ _rotate(x)[:5] ** 2), 200),
        "rosenbrock": plain(_rosenbrock, 200),
        "rot_powers": plain(lambda x: float(np.sum(np.abs(_rotate(x)) ** powers))),
        "control": Problem(_control, np.zeros(N), 5.0, 100 * N),
        "digits": network(_cross_entropy),
        "rot_l1": plain(lambda x: float(np.abs(_rotate(x)).sum())),
        "rot_max": plain(lambda x: float(np.abs(_rotate(x)).max())),
        "rastrigin": plain(lambda x: float(x @ x + 10 * np.sum(1 - np.cos(2 * np.pi * x)))),
        "steps": plain(lambda x: float(np.sum(np.round(_rotate(x)) ** 2))),
        "denoise": Problem(_denoising(), np.zeros(SIDE**2), 0.5, 100 * SIDE**2),
        "digits_errors": network(_misclassified),
        "noise_times": plain(_sphere, noisy=lambda x: _sphere(x) * np.exp(0.1 * rng.normal())),
        "noise_plus": plain(_sphere, noisy=lambda x: _sphere(x) + 10 * rng.normal()),
        "noise_faint": plain(gentle, noisy=lambda x: gentle(x) * (1 + 0.01 * rng.normal())),
        "noise_cauchy": plain(
            _sphere, noisy=lambda x: _sphere(x) * (1 + 0.02 * rng.standard_cauchy())
        ),
        "digits_batches": network(
            _cross_entropy, lambda x: _cross_entropy(x, rng.integers(0, IMAGES, 64))
        ),
    }[kind]
    return replace(problem, sigma0=problem.sigma0 * float(factor or 1))
