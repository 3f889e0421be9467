"""A problem with its files read and its vectors checked against each other."""

import json
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lmcma_daemon.config.model_files import open_model
from lmcma_daemon.config.model_files.model import Model
from lmcma_daemon.config.model_files.selection import read_tensors, select
from lmcma_daemon.config.settings import VECTORS, Problem, Uniform
from lmcma_daemon.config.vector_files import read_vector
from lmcma_daemon.errors import InputError
from lmcma_daemon.tensors import TensorLayout

Vector = float | NDArray[np.float64]
Checks = dict[str, Callable[..., None]]  # `_require`, for each of the vectors

_HINT = 0.3
_BLOCK = 2**16  # checks and checksums go block by block, to need no second vector


class LengthError(InputError):
    """A vector that is not as long as the others, or as the dimension says."""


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
    layout: TensorLayout | None = None  # if the variables are named tensors

    def fingerprints(self) -> dict[str, str]:
        """A short text for each vector, which depends on its numbers and not on their source."""
        found = {key: _fingerprint(getattr(self, key)) for key in VECTORS}
        return found | ({"tensors": _names_and_shapes(self.layout)} if self.layout else {})


def _names_and_shapes(layout: TensorLayout) -> str:
    import xxhash

    text = json.dumps([(tensor.name, tensor.shape) for tensor in layout.tensors]).encode()
    return f"{len(layout.tensors)} names and shapes, checksum {xxhash.xxh3_64_hexdigest(text)}"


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


def resolve(
    problem: Problem, check_start: bool = True, layout: TensorLayout | None = None
) -> Inputs:
    """Read the problem's vector files, and check the vectors against each other.

    `layout` is that of a stored run. It names the variables unless x0 does.
    """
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
    for key in sorted(VECTORS, key=lambda key: isinstance(sources[key], Path | Model)):
        value = sources[key]
        if isinstance(value, Path | Model):
            try:
                value, layout = _read(key, value, problem, dimension, layout)
            except InputError as error:
                raise InputError(f"problem.{key}: {error}") from None
        if isinstance(value, np.ndarray):
            value = np.ascontiguousarray(value, dtype=np.float64)
            if dimension is None:
                dimension, witness = value.size, f"{names[key]} has length {value.size}"
            elif value.size != dimension:
                raise LengthError(
                    f"{names[key]} has length {value.size}, but {witness}. Make them agree."
                )
        values[key] = value if isinstance(value, np.ndarray | Uniform) else float(value)
    if dimension is None:
        raise InputError("problem.dimension is missing. Give it, or give x0 as a list or a file.")
    if problem.tensors and not layout:
        raise InputError(
            "problem.tensors chooses among named tensors, and problem.x0 has none. Give a "
            ".safetensors or .npz file as x0, or remove tensors."
        )
    if layout and layout.size != dimension:  # of a stored run, which will refuse this dimension
        layout = None
    checks: Checks = {key: partial(_require, name, layout) for key, name in names.items()}
    _check_space(checks, values["scales"], values["lower"], values["upper"])
    if check_start:
        _check_start(checks, values["x0"], values["lower"], values["upper"])
    sigma0 = problem.sigma0 or _step_hint(values["x0"], values["lower"], values["upper"])
    return Inputs(dimension, sigma0=sigma0, maximize=problem.maximize, layout=layout, **values)


def _read(
    key: str,
    source: Path | Model,
    problem: Problem,
    dimension: int | None,
    layout: TensorLayout | None,
) -> tuple[Vector, TensorLayout | None]:
    """A vector, and the layout from here on: x0 sets it, and the other vectors follow it."""
    with open_model(source) if isinstance(source, Path) else nullcontext(source) as model:
        if model and key == "x0":
            layout = select(model, problem.tensors)
        if model and layout:
            return read_tensors(model, layout), layout
        if model:
            raise InputError("it holds named tensors, and x0 does not. Give both in one form.")
    assert isinstance(source, Path)
    return read_vector(source, dimension), layout


def _step_hint(x0: Vector | Uniform, lower: Vector, upper: Vector) -> float:
    """In place of sigma0: a share of the start's range, or else of the widest bounds, or else 1."""
    for low, high in (x0 if isinstance(x0, Uniform) else (0.0, 0.0), (lower, upper)):
        hint = float(np.max(_HINT * high - _HINT * low))  # high - low may overflow
        if 0 < hint < np.inf:
            return hint
    return 1.0


def _require(
    name: str,
    layout: TensorLayout | None,
    holds: Callable[..., Any],
    complaint: str,
    *vectors: Vector,
) -> None:
    """Refuse the first variable for which `holds` is false, with its values in the complaint."""
    arrays = np.broadcast_arrays(*map(np.atleast_1d, vectors))
    for start in range(0, arrays[0].size, _BLOCK):
        good = holds(*(array[start : start + _BLOCK] for array in arrays))
        if not good.all():
            index = start + int(good.argmin())
            details = complaint.format(*(float(array[index]) for array in arrays))
            place = layout.element(index) if layout else f"variable {index} (counting from 0)"
            raise InputError(f"{name}, {place}: {details}")


def _check_space(require: Checks, scales: Vector, lower: Vector, upper: Vector) -> None:
    require["scales"](
        lambda s: (s > 0) & (s < np.inf),
        "{} is not a finite number above 0. To fix a variable, set lower = upper.",
        scales,
    )
    require["lower"](lambda a: a < np.inf, "{} is no lower bound. For none, use -inf.", lower)
    require["upper"](lambda b: b > -np.inf, "{} is no upper bound. For none, use inf.", upper)
    require["lower"](np.less_equal, "{} is above the upper bound {}. Swap them?", lower, upper)


@np.errstate(over="ignore")
def is_inside(x: Any, lower: Any, upper: Any) -> Any:
    """A box that holds no float32, as a fixed variable's may, also takes the float32 nearest to it.

    That is what the answer of a run in single precision has there, and it may start the next run.
    """
    low, high = (np.asarray(end, np.float32).astype(float) for end in (lower, upper))
    is_empty = ((low < lower) | (low > upper)) & ((high < lower) | (high > upper))
    return ((lower <= x) & (x <= upper)) | (is_empty & ((x == low) | (x == high)))


def _check_start(require: Checks, x0: Vector | Uniform, lower: Vector, upper: Vector) -> None:
    if isinstance(x0, Uniform):
        require["x0"](
            lambda a, b, low, high: (a == b) | ((a <= high) & (low <= b)),
            "the range [{2}, {3}] lies outside the bounds [{0}, {1}]. Make them overlap.",
            lower,
            upper,
            *x0,
        )
        return
    require["x0"](np.isfinite, "{} is no place to start. Give a finite number.", x0)
    require["x0"](
        is_inside,
        "{} is outside the bounds [{}, {}]. Move it inside, or widen them.",
        x0,
        lower,
        upper,
    )
