"""The journal's bytes, and how they are read."""

import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from xxhash import xxh3_64_intdigest

from lmcma_daemon.errors import DamageError

from .disk import File
from .sealed import FORMAT_VERSION, check_version

VALUE, FAILURE, TOLD, RETRY = 1, 2, 3, 4
FIRST_BYTE = 512  # the header has a sector to itself
RECORD_BYTES = 32
BODY, CHECK = struct.Struct("<HHIIfd"), struct.Struct("<Q")
_MAGIC, _HEADER = b"LMCMAJNL", struct.Struct("<8sIIQQQQ")
_RECORD = struct.Struct("<24sQ")

Position = tuple[int, int]  # segment, record
Record = tuple[
    int, int, int, int, float, float
]  # kind, restarts, index, generation, seconds, value


class Header(NamedTuple):
    continued: int
    run_id: int
    number: int
    capacity: int
    synced: int

    def pack(self) -> bytes:
        body = _HEADER.pack(_MAGIC, FORMAT_VERSION, *self)
        return body + CHECK.pack(xxh3_64_intdigest(body))


def byte_of(index: int) -> int:
    return FIRST_BYTE + index * RECORD_BYTES


def path_of(folder: Path, number: int) -> Path:
    return folder / f"{number:08d}.log"


def numbers_in(folder: Path) -> list[int]:
    return sorted(int(p.stem) for p in folder.glob("*.log") if re.fullmatch(r"[0-9]{8,}", p.stem))


def intact_header(file: File) -> Header | None:
    for _ in range(3):  # a live writer may be rewriting it
        raw = file.read(0, _HEADER.size + CHECK.size)
        body = raw[: _HEADER.size]
        if raw[_HEADER.size :] == CHECK.pack(xxh3_64_intdigest(body)):
            _, version, *fields = _HEADER.unpack(body)
            check_version(file.path, version)
            return Header(*fields)
    return None


def read_header(file: File, run_id: int, number: int) -> Header:
    header = intact_header(file)
    if not header:
        raise DamageError(f"{file.path} has a damaged header.")
    if (header.run_id, header.number) != (run_id, number):
        raise DamageError(f"{file.path} belongs to another run, or has been renamed.")
    if file.size < byte_of(header.capacity):
        raise DamageError(f"{file.path} is cut short.")
    return header


def read_records(file: File, run_id: int, number: int, first: int) -> Iterator[Record | None]:
    """Every place from `first` to the end of the file. None where there is no intact record."""
    at = byte_of(first)
    while len(chunk := file.read(at, 1 << 16)) >= RECORD_BYTES:
        for body, check in _RECORD.iter_unpack(chunk[: len(chunk) - len(chunk) % RECORD_BYTES]):
            intact = check == xxh3_64_intdigest(body, run_id ^ (number << 32 | at))
            yield BODY.unpack(body) if intact else None
            at += RECORD_BYTES


class Scan:
    """The records from a position up to the first hole. Afterwards, `end` is that hole.

    A hole that a crash cannot explain is damage.
    """

    def __init__(self, folder: Path, run_id: int, start: Position) -> None:
        self._folder, self._run_id, self.end = folder, run_id, start

    def __iter__(self) -> Iterator[Record]:
        while True:
            number, index = self.end
            # A segment is synced whole before the next appears, so look for the next first.
            followed = path_of(self._folder, number + 1).exists()
            with File(path_of(self._folder, number)) as file:
                header = read_header(file, self._run_id, number)
                for record in read_records(file, self._run_id, number, index):
                    if record is None:
                        break
                    yield record
                    index += 1
            self.end = number, index
            if index < header.synced:
                raise DamageError(f"{file.path}: record {index} fails its checksum.")
            if not (followed or header.continued):
                return
            self.end = number + 1, 0
