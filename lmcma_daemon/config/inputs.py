"""A problem with its files read and its vectors checked against each other."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lmcma_daemon.config.settings import VECTORS, Problem, Uniform
from lmcma_daemon.config.vector_files import read_vector
from lmcma_daemon.errors import InputError

Vector = float | NDArray[np.float64]

_HINT = 0.3
_BLOCK = 2**16  # checks and checksums go block by block, to need no second vector


@dataclass(frozen=True, eq=False)
class Inputs:
    """The numbers of [problem], read from wherever they were given.

    The arrays may be read-only views of a caller's own: copy one to keep or change it.
    """

    dimension: int
    x0: Vector | Uniform
    scales: Vector
    lower: Vector
    upper: Vector
    sigma0: float
    maximize: bool

    def fingerprints(self) -> dict[str, str]:
        """A short text for each vector, which depends on its numbers and not on their source."""
        return {key: _fingerprint(getattr(self, key)) for key in VECTORS}


def _fingerprint(value: Vector | Uniform) -> str:
    import xxhash

    # Adding zero turns -0.0 into 0.0.
    if isinstance(value, Uniform):
        return f"uniform({value.low + 0.0!r}, {value.high + 0.0!r})"
    array = np.atleast_1d(value)
    if array.min() == array.max():
        return repr(float(array[0]) + 0.0)
    checksum = xxhash.xxh3_64()
    for start in range(0, array.size, _BLOCK):
        checksum.update((array[start : start + _BLOCK] + 0.0).astype("<f8").tobytes())
    return f"{array.size} numbers, checksum {checksum.hexdigest()}"


def resolve(problem: Problem, check_start: bool = True) -> Inputs:
    """Read the problem's vector files, and check the vectors against each other."""
    if problem.x0 is None:
        raise InputError("problem.x0 is missing. A search needs a start.")
    sources = {key: getattr(problem, key) for key in VECTORS}
    names = {
        key: f"problem.{key}" + (f" ({source})" if isinstance(source, Path) else "")
        for key, source in sources.items()
    }
    dimension, witness = problem.dimension, f"problem.dimension is {problem.dimension}"
    values: dict[str, Any] = {}
    # Lists first: a known length settles some doubts about a file.
    for key in sorted(VECTORS, key=lambda key: isinstance(sources[key], Path)):
        value = sources[key]
        if isinstance(value, Path):
            try:
                value = read_vector(value, dimension)
            except InputError as error:
                raise InputError(f"problem.{key}: {error}") from None
        if isinstance(value, np.ndarray):
            value = np.ascontiguousarray(value, dtype=np.float64)
            if dimension is None:
                dimension, witness = value.size, f"{names[key]} has length {value.size}"
            elif value.size != dimension:
                raise InputError(
                    f"{names[key]} has length {value.size}, but {witness}. Make them agree."
                )
        values[key] = value if isinstance(value, np.ndarray | Uniform) else float(value)
    if dimension is None:
        raise InputError("problem.dimension is missing. Give it, or give x0 as a list or a file.")
    _check_space(names, values["scales"], values["lower"], values["upper"])
    if check_start:
        _check_start(names, values["x0"], values["lower"], values["upper"])
    sigma0 = problem.sigma0 or _step_hint(values["x0"], values["lower"], values["upper"])
    return Inputs(dimension, sigma0=sigma0, maximize=problem.maximize, **values)


def _step_hint(x0: Vector | Uniform, lower: Vector, upper: Vector) -> float:
    """In place of sigma0: a share of the start's range, or else of the widest bounds, or else 1."""
    for low, high in (x0 if isinstance(x0, Uniform) else (0.0, 0.0), (lower, upper)):
        hint = float(np.max(_HINT * high - _HINT * low))  # high - low may overflow
        if 0 < hint < np.inf:
            return hint
    return 1.0


def _require(holds: Callable[..., Any], name: str, complaint: str, *vectors: Vector) -> None:
    """Refuse the first variable for which `holds` is false, with its values in the complaint."""
    arrays = np.broadcast_arrays(*map(np.atleast_1d, vectors))
    for start in range(0, arrays[0].size, _BLOCK):
        good = holds(*(array[start : start + _BLOCK] for array in arrays))
        if not good.all():
            index = start + int(good.argmin())
            details = complaint.format(*(float(array[index]) for array in arrays))
            raise InputError(f"{name}, variable {index} (counting from 0): {details}")


def _check_space(names: dict[str, str], scales: Vector, lower: Vector, upper: Vector) -> None:
    _require(
        lambda s: (s > 0) & (s < np.inf),
        names["scales"],
        "{} is not a finite number above 0. To fix a variable, set lower = upper.",
        scales,
    )
    _require(
        lambda a: a < np.inf, names["lower"], "{} is no lower bound. For none, use -inf.", lower
    )
    _require(
        lambda b: b > -np.inf, names["upper"], "{} is no upper bound. For none, use inf.", upper
    )
    _require(
        np.less_equal, names["lower"], "{} is above the upper bound {}. Swap them?", lower, upper
    )


def _check_start(names: dict[str, str], x0: Vector | Uniform, lower: Vector, upper: Vector) -> None:
    if isinstance(x0, Uniform):
        _require(
            lambda a, b, low, high: (a == b) | ((a <= high) & (low <= b)),
            names["x0"],
            "the range [{2}, {3}] lies outside the bounds [{0}, {1}]. Make them overlap.",
            lower,
            upper,
            *x0,
        )
        return
    _require(np.isfinite, names["x0"], "{} is no place to start. Give a finite number.", x0)
    _require(
        lambda x, a, b: (a <= x) & (x <= b),
        names["x0"],
        "{} is outside the bounds [{}, {}]. Move it inside, or widen them.",
        x0,
        lower,
        upper,
    )
