"""Which objective it is, in a form that can travel to another process, and how to load it."""

from __future__ import annotations

import functools
import importlib
import inspect
import pickle
import sys
from collections.abc import Callable
from dataclasses import dataclass
from importlib.machinery import PathFinder
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from lmcma_daemon.errors import InputError, ResourceError
from lmcma_daemon.objectives.benchmarks import benchmark
from lmcma_daemon.objectives.command import missing_file
from lmcma_daemon.objectives.interrupt import Abandoned
from lmcma_daemon.objectives.outcomes import describe
from lmcma_daemon.os_errors import as_ours, is_host_fault

if TYPE_CHECKING:
    from lmcma_daemon.config.settings import Objective


@dataclass(frozen=True)
class ObjectiveSpec:
    """What a worker needs to load the objective, copied so that it need not import `config`."""

    dimension: int
    maximize: bool
    benchmark: str | None
    rotated: bool
    python: str | None
    args: dict[str, Any]
    batch: int | None
    command: tuple[str, ...] | None
    input_format: str
    folder: Path | None
    function: Callable[..., Any] | bytes | None  # a library caller's; pickled on its way to Dask
    source: bytes | None = None  # the Python file, for a host that does not have it

    @classmethod
    def of(
        cls,
        settings: Objective,
        dimension: int,
        maximize: bool,
        function: Callable[..., Any] | bytes | None,
    ) -> ObjectiveSpec:
        names = "benchmark rotated python args batch command input_format folder".split()  # noqa: SIM905
        copied = {name: getattr(settings, name) for name in names}
        return cls(dimension=dimension, maximize=maximize, function=function, **copied)

    def load(self, scratch: Path | None = None) -> Callable[..., Any]:
        """The objective as a function of x alone. Not for a command."""
        if isinstance(self.function, bytes):
            function = _unpickle(self.function)
        elif self.function is not None:
            function = self.function
        elif self.benchmark:
            return benchmark(self.benchmark, self.dimension, self.rotated)
        elif self.python:
            function = self._import(self.python, scratch)
        else:
            raise InputError("There is no objective. Set objective.python, command or benchmark.")
        return functools.partial(function, **self.args) if self.args else function

    def _import(self, reference: str, scratch: Path | None) -> Callable[..., Any]:
        place, _, name = reference.rpartition(":")
        if self.source is not None and scratch:
            place = _ensure_source(place, self.folder, self.source, scratch)
        require_file(place)
        for folder in (self.folder, Path(place).parent if place.endswith(".py") else None):
            if folder and str(folder) not in sys.path:
                sys.path.insert(0, str(folder))
        try:
            importlib.invalidate_caches()
            found: Any = (_run_file if place.endswith(".py") else importlib.import_module)(place)
        except Abandoned:
            raise
        except BaseException as error:
            if is_host_fault(error):
                raise ResourceError(f"Cannot import {place}. {as_ours(error)}") from None
            if isinstance(error, ModuleNotFoundError):
                raise InputError(
                    f"objective.python: importing {place} failed: {error}. Check the name, or "
                    f"install it for {sys.executable}."
                ) from None
            raise InputError(
                f"objective.python: importing {place} failed.\n{describe(error)}"
            ) from None
        try:
            function: Callable[..., Any] = functools.reduce(getattr, name.split("."), found)
        except AttributeError:
            names = [
                key
                for key, value in vars(found).items()
                if inspect.isfunction(value) and value.__module__ == found.__name__
            ]
            raise InputError(
                f"objective.python: {place} has no {name!r}. "
                f"Its functions are: {', '.join(names[:20]) or 'none'}."
            ) from None
        _check_call(function, name, self.args)
        return function


def _unpickle(pickled: bytes) -> Callable[..., Any]:
    """A library caller's function, on a Dask worker. One from a module travels as its name."""
    try:
        function: Callable[..., Any] = pickle.loads(pickled)
    except Exception as error:
        raise InputError(
            f"The objective cannot be loaded ({type(error).__name__}: {error}). Install the "
            "modules that it comes from and uses there, or put them on the worker's PYTHONPATH."
        ) from None
    return function


def require_file(place: str) -> None:
    if place.endswith(".py") and not Path(place).is_file():
        raise missing_file("python", place)


def _run_file(file: str) -> ModuleType:
    """Compiled afresh: cached bytecode would miss an edit made within the same second."""
    name = Path(file).stem
    if name in sys.modules and getattr(sys.modules[name], "__file__", None) != file:
        name = f"_objective_{name}"
    module = ModuleType(name)
    module.__file__ = file
    sys.modules[name] = module  # dataclasses and pickle look the module up by name
    exec(compile(Path(file).read_bytes(), file, "exec", dont_inherit=True), vars(module))
    return module


def _check_call(function: Any, name: str, args: dict[str, Any]) -> None:
    if not callable(function):
        raise InputError(
            f"objective.python: {name} is a {type(function).__name__}, not a function."
        )
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # compiled functions may not have one
        return
    try:
        signature.bind(None, **args)
    except TypeError as error:
        raise InputError(
            f"objective.python: {name} cannot be called as {name}(x, **args): {error}. "
            "Check objective.args."
        ) from None


def _ensure_source(place: str, folder: Path | None, source: bytes, scratch: Path) -> str:
    """The original where this host has it, so that it finds its neighbours; or else a copy."""
    original = python_file(place, folder)
    if original and original.is_file() and original.read_bytes() == source:
        return place
    copy = scratch / (Path(place).name if place.endswith(".py") else f"{place}.py")
    copy.write_bytes(source)
    return str(copy)


def python_file(place: str, folder: Path | None) -> Path | None:
    """Where a file or module is, found without running any of it."""
    if place.endswith(".py"):
        return Path(place)
    path = [str(folder), *sys.path] if folder else sys.path
    origin = None
    for part in place.split("."):
        spec = PathFinder.find_spec(part, path)
        if spec is None:
            return None
        origin, path = spec.origin, list(spec.submodule_search_locations or ())
    return Path(origin) if origin else None
