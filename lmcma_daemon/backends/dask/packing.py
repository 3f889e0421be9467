"""Pickles for Dask that name their vectors by checksum, so that each travels only once."""

import dataclasses
import io
import pickle
from collections.abc import Callable, Hashable, Iterable, Mapping
from types import FunctionType
from typing import Any, NamedTuple

import cloudpickle  # type: ignore[import-untyped]
import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_128_digest

from lmcma_daemon.aliases import Floats
from lmcma_daemon.errors import InputError
from lmcma_daemon.objective.context import Context
from lmcma_daemon.objective.spec import ObjectiveSpec, python_file, require_file
from lmcma_daemon.search.recipes import Derived

Name = bytes  # the checksum of a vector
Vector = NDArray[np.uint8]


class Packed(NamedTuple):
    pickled: bytes
    names: tuple[Name, ...] = ()  # of the vectors that were left out


def name_of(vector: Vector) -> Name:
    return xxh3_128_digest(vector.data)


class Catalog:
    """The daemon's vectors, by name. It copies none: they hold still from `begin` to `end`.

    The spec, and the totals of a generation, are pickled and count as vectors too.
    """

    def __init__(self, spec: ObjectiveSpec) -> None:
        self._spec = _as_vector(_with_code(spec))
        self.spec_name, self.spec_bytes = name_of(self._spec), self._spec.nbytes
        self._rows: dict[Hashable, Name | None] = {}  # by place: as it was when it was last used
        self._generation = -1
        self._used: set[Name] = set()
        self._used_before: set[Name] = set()
        self.end()

    def begin(self, generation: int, rows: Iterable[Floats]) -> None:
        self._rows = {place: self._rows.get(place) for place in map(_place, rows)}
        if generation != self._generation:
            self._generation, self._used_before, self._used = generation, self._used, set()

    def end(self) -> None:
        self.vectors = {self.spec_name: self._spec}
        # By place or id. The object is held, so that no other can come to have its key.
        self._known: dict[Hashable, tuple[object, Packed]] = {}

    def bytes_beside_rows(self) -> int:
        """Of the vectors that this generation's calls have needed so far, such as the bounds."""
        rows = set(self._rows.values())
        return sum(vector.nbytes for name, vector in self.vectors.items() if name not in rows)

    def piece(self, name: Name, part: slice) -> bytes:
        """It is empty if no call needs the vector any more. For any thread."""
        vector = self.vectors.get(name)
        return b"" if vector is None else vector[part].tobytes()

    def worth_keeping(self) -> set[Name]:
        """The rows in use, and what this generation and the last have needed. For any thread."""
        rows = filter(None, list(self._rows.values()))
        return {self.spec_name, *rows} | self._used | self._used_before

    def pack(self, thing: object) -> Packed:
        names: list[Name] = []

        def refer(part: object) -> tuple[str, bytes] | None:
            if isinstance(part, np.ndarray) and part.size > 1:
                kind, key = part.dtype.str, _place(part)
            elif isinstance(part, Derived):
                kind, key = "derived", id(part)
            elif isinstance(part, Context) and part.totals:
                kind, key = "pickled", id(part)
            else:
                return None
            if key not in self._known:
                self._known[key] = part, self._enter(part, key)
            reference, needed = self._known[key][1]
            names.extend(needed)
            return kind, reference

        pickler = _Pickler(file := io.BytesIO(), refer)
        pickler.dump(thing)
        return Packed(file.getvalue(), tuple(dict.fromkeys(names)))

    def _enter(self, part: object, key: Hashable) -> Packed:
        """What stands for this part in a pickle, and the vectors that it needs."""
        if isinstance(part, Derived):
            return self.pack(tuple(part))
        vector = part.view(np.uint8) if isinstance(part, np.ndarray) else _as_vector(part)
        name = name_of(vector)
        self.vectors[name] = vector
        self._used.add(name)
        if key in self._rows:
            self._rows[key] = name
        return Packed(name, (name,))


class _Pickler(pickle.Pickler):
    def __init__(self, file: io.BytesIO, refer: Callable[[object], object]) -> None:
        self._refer = refer
        super().__init__(file, 5)

    def persistent_id(self, part: object) -> object:
        return self._refer(part)


class Unpacker(pickle.Unpickler):
    """Loads a `Packed` pickle. `derive` gives the vector for the pickle of a `Derived`."""

    def __init__(
        self, pickled: bytes, vectors: Mapping[Name, Vector], derive: Callable[[bytes], Floats]
    ) -> None:
        super().__init__(io.BytesIO(pickled))
        self._vectors, self._derive = vectors, derive

    def persistent_load(self, reference: tuple[str, bytes]) -> Any:
        kind, data = reference
        if kind == "derived":
            return self._derive(data)
        vector = self._vectors[data]
        return pickle.loads(vector.data) if kind == "pickled" else vector.view(kind)


def _place(vector: Floats) -> Hashable:
    return vector.__array_interface__["data"][0], vector.nbytes


def _as_vector(thing: object) -> Vector:
    return np.frombuffer(pickle.dumps(thing, 5), np.uint8)


def _with_code(spec: ObjectiveSpec) -> ObjectiveSpec:
    """The spec with its functions pickled or its files read, for hosts that have neither."""
    code, validation = _code(spec), spec.validation
    if validation:  # what they share stays one object, which then travels once
        same = validation.origin == spec.origin
        validation = dataclasses.replace(validation, **(code if same else _code(validation)))
    return dataclasses.replace(spec, validation=validation, **code)


class _CodePickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Leaves out a function's annotations, which Python 3.14 evaluates only when they are read."""

    def reducer_override(self, thing: Any) -> Any:
        try:
            return super().reducer_override(thing)
        except NameError:  # one names what only a type checker imports
            parts = thing.__globals__, thing.__name__, thing.__defaults__, thing.__closure__
            bare = FunctionType(thing.__code__, *parts)
            bare.__kwdefaults__, bare.__dict__ = thing.__kwdefaults__, thing.__dict__
            return super().reducer_override(bare)


def _by_value(function: object) -> bytes:
    _CodePickler(file := io.BytesIO()).dump(function)
    return file.getvalue()


def _code(spec: ObjectiveSpec) -> dict[str, Any]:
    if spec.function is not None:
        try:
            return {"function": _by_value(spec.function)}
        except Exception as error:
            raise InputError(f"The {spec.section} cannot be sent to Dask: {error}") from None
    if spec.python:
        place = spec.python.rpartition(":")[0]
        require_file(place, spec.section)
        file = python_file(place, spec.folder)
        if file and file.suffix == ".py" and (place.endswith(".py") or file.parent == spec.folder):
            try:
                return {"source": file.read_bytes()}
            except OSError as error:
                raise InputError(
                    f"{spec.section}.python: cannot read {file}: {error.strerror}."
                ) from None
    return {}
