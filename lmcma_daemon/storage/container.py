"""An HDF5 file that is read and written by offset, through the header in its user block."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import Any, Self

import numpy as np
import xxhash
from numpy.typing import NDArray

from lmcma_daemon.aliases import Json, Shapes
from lmcma_daemon.errors import DamageError

from .disk import File, as_bytes
from .layout import HEADER_BYTES, lay_out
from .sealed import checksum, seal, unseal
from .versions import FORMAT_VERSIONS, FileKind, check_version

_CHUNK = 1 << 20


def text_array(text: str) -> NDArray[Any]:
    return np.array([text.encode()])


def _newest_version(is_snapshot: bool) -> int:
    return FORMAT_VERSIONS["snapshot" if is_snapshot else "state"]


class Container:
    """A state file or a snapshot, as datasets at known offsets, each read under a checksum."""

    def __init__(self, file: File, header: Json) -> None:
        self.file, self.header = file, header
        self.datasets: Json = header["datasets"]
        self.version: int = header["format_version"]
        self.is_snapshot: bool = header["kind"] == "snapshot"

    @classmethod
    def create(cls, file: File, kind: FileKind, shapes: Shapes, attributes: Json) -> Self:
        """Allocate the whole file, so that a small disk fails now. `write_header` completes it."""
        stamp = {"format_version": FORMAT_VERSIONS[kind]}
        datasets, pieces, size = lay_out(shapes, stamp | attributes)
        file.allocate(size)
        for offset, piece in pieces:
            file.write(offset, piece)
        return cls(file, stamp | {"kind": kind, "size": size, "datasets": datasets})

    def write_header(self, constants: Mapping[str, Any]) -> None:
        """Also writes the datasets that never change. A callable makes its array when needed."""
        for name, source in constants.items():
            data = as_bytes(source() if callable(source) else source)
            self.write(name, 0, data)
            self.datasets[name]["checksum"] = checksum(data)
            del data  # the plan has room for one such array
        self.header["structure"] = self._structure()
        self.file.write(0, seal(self.header, HEADER_BYTES))

    @classmethod
    def open(cls, file: File) -> Self:
        raw = file.read(0, HEADER_BYTES)
        header = unseal(raw)
        if header is None:
            claim = re.search(rb'"format_version": ?(\d{1,9})', raw)
            newer = claim and int(claim[1]) > _newest_version(b'"kind":"snapshot"' in raw)
            doubt = f", or has the newer format_version {int(claim[1])}" if claim and newer else ""
            raise DamageError(f"{file.path} has a damaged header{doubt}.")
        check_version(
            file.path, header["format_version"], _newest_version(header.get("kind") == "snapshot")
        )
        if file.size < header["size"]:
            raise DamageError(f"{file.path} is cut short: {file.size} of {header['size']} bytes.")
        return cls(file, header)

    def check_structure(self) -> None:
        if self._structure() != self.header["structure"]:
            raise DamageError(
                f"{self.file.path} has damaged HDF5 metadata, or another program has changed it "
                f"(this release reads format_version {_newest_version(self.is_snapshot)})."
            )

    def _structure(self) -> str:
        """The checksum of every byte outside the header and the datasets."""
        spans = sorted(
            (entry["offset"], self.nbytes(name)) for name, entry in self.datasets.items()
        )
        total, at = xxhash.xxh3_64(), HEADER_BYTES
        for offset, size in [*spans, (self.header["size"], 0)]:
            if offset > at:
                total.update(self.file.read(at, offset - at))
            at = offset + size
        return total.hexdigest()

    def nbytes(self, name: str) -> int:
        entry = self.datasets[name]
        return int(math.prod(entry["shape"])) * int(np.dtype(entry["dtype"]).itemsize)

    def row_bytes(self, name: str) -> int:
        entry = self.datasets[name]
        return int(entry["shape"][1]) * int(np.dtype(entry["dtype"]).itemsize)

    def write(self, name: str, at: int, data: Any) -> None:
        """`at` counts bytes within the dataset, here and below."""
        self.file.write(self.datasets[name]["offset"] + at, as_bytes(data))

    def read(self, name: str, at: int, out: NDArray[Any], expected: str) -> None:
        self.file.read_into(self.datasets[name]["offset"] + at, out)
        self._compare(name, checksum(out), expected)

    def constant(self, name: str) -> NDArray[Any]:
        entry = self.datasets[name]
        out = np.empty(entry["shape"], entry["dtype"])
        if out.size:
            self.read(name, 0, out, entry["checksum"])
        return out

    def chunks(self, name: str, at: int, size: int, expected: str) -> Iterator[bytes]:
        """Streams a part of a dataset, and raises at its end if it was not as expected."""
        start, total = self.datasets[name]["offset"] + at, xxhash.xxh3_64()
        for offset in range(0, size, _CHUNK):
            chunk = self.file.read(start + offset, min(_CHUNK, size - offset))
            total.update(chunk)
            yield chunk
        self._compare(name, total.hexdigest(), expected)

    def _compare(self, name: str, found: str, expected: str) -> None:
        if found != expected:
            raise DamageError(f"{self.file.path}: /{name} fails its checksum.")
