"""Loads a problem of the package sif2jax as plain functions of a NumPy vector.

An *entry* is a problem's name, with any sizes after it: "EXPLIN,N=120,M=10".
"""

import functools
import importlib
import importlib.util
import os
import re
import sys
import types
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.paper.meter import Function, Vector

FREE, BOUNDED, CONSTRAINED = KINDS = "free", "bounded", "constrained"


@dataclass(frozen=True)
class Problem:
    f: Function
    x0: Vector
    lower: Vector
    upper: Vector
    equalities: Callable[[Vector], Vector] | None  # each is 0 at a feasible point
    inequalities: Callable[[Vector], Vector] | None  # each is at least 0

    @property
    def kind(self) -> str:
        if self.constraints:
            return CONSTRAINED
        return BOUNDED if np.isfinite([self.lower, self.upper]).any() else FREE

    @property
    def constraints(self) -> list[dict[str, Any]]:
        """As SciPy takes them."""
        both = {"eq": self.equalities, "ineq": self.inequalities}
        return [{"type": kind, "fun": function} for kind, function in both.items() if function]

    def violation(self, x: Vector) -> float:
        misses = np.abs(self.equalities(x)) if self.equalities else []
        shortfalls = -self.inequalities(x) if self.inequalities else []
        return float(np.max([0.0, *misses, *shortfalls]))


@functools.cache
def source_folder() -> Path:
    """Of the problems. Their packages are left empty, since importing all takes two minutes."""
    if not (spec := importlib.util.find_spec("sif2jax")):
        sys.exit("The problems are in the package sif2jax. Install the bench extra.")
    root = Path(spec.origin).parent
    for folder in (root, root / "cutest", *root.glob("cutest/_[a-z]*/")):
        package = types.ModuleType(".".join(folder.relative_to(root.parent).parts))
        package.__path__ = [str(folder)]
        sys.modules[package.__name__] = package
    _jax()  # first, since a module may make its arrays as it is imported
    bases = vars(importlib.import_module("sif2jax._problem"))  # some take these from the root
    vars(sys.modules["sif2jax"]).update({k: v for k, v in bases.items() if "Abstract" in k})
    return root / "cutest"


@functools.cache
def _jax() -> types.ModuleType:
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_multi_thread_eigen=false")
    jax = importlib.import_module("jax")
    jax.config.update("jax_enable_x64", True)
    return jax


def class_of(name: str) -> Any:
    files = sorted(source_folder().glob("_*/*.py"), key=lambda f: (f.stem != name.lower(), f))
    file = next(file for file in files if re.search(rf"^class {name}\(", file.read_text(), re.M))
    return getattr(importlib.import_module(f"sif2jax.cutest.{file.parent.name}.{file.stem}"), name)


def instance(entry: str) -> Any:
    name, *sizes = entry.split(",")
    return class_of(name)(**{key: int(size) for key, size in (one.split("=") for one in sizes)})


@functools.lru_cache(1)
def load(entry: str) -> Problem:
    jax, source = _jax(), instance(entry)
    x0, args = np.array(source.y0, float), source.args

    def compiled(function: Callable[[Any], Any], convert: Callable[[Any], Any]) -> Any:
        if jax.eval_shape(function, x0) is None:
            return None
        fast = jax.jit(function)
        return lambda x: convert(fast(np.asarray(x, float)))

    bounds = getattr(source, "bounds", None) or (-np.inf, np.inf)
    lower, upper = (np.full(x0.shape, side, float) for side in bounds)
    constraints = getattr(source, "constraint", lambda _: (None, None))
    return Problem(
        compiled(lambda x: source.objective(x, args), float),
        *(np.clip(x0, lower, upper), lower, upper),
        compiled(lambda x: constraints(x)[0], np.ravel),
        compiled(lambda x: constraints(x)[1], np.ravel),
    )
