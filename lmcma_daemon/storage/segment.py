"""The journal's bytes, and how they are read."""

import contextlib
import itertools
import math
import re
import struct
from collections.abc import Callable, Iterable, Iterator
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple

from xxhash import xxh3_64_intdigest

from lmcma_daemon.errors import DamageError

from .disk import File
from .versions import FORMAT_VERSIONS, check_version

FIRST_BYTE = 512  # the header has a sector to itself
RECORD_BYTES = 32
BODY, CHECK = struct.Struct("<HHIIfd"), struct.Struct("<Q")
_MAGIC, _HEADER = b"LMCMAJNL", struct.Struct("<8sIIQQQQ")
_RECORD = struct.Struct("<HHIIfdQ")
KIND_BITS = 4  # of a record's first field; the others count the places of its data
PADDING = b"\xff"  # no UTF-8, and unlike the zeros of unused places

Position = tuple[int, int]  # segment, place


class Kind(IntEnum):
    """What a journal record says. A new kind may only go into a segment of a new version."""

    VALUE = 1
    FAILURE = 2
    TOLD = 3  # the generation has ended
    RETRY = 4  # its failures are pending again
    VALIDATED = 5
    NOT_VALIDATED = 6  # a validation has failed
    NEW_RULES = 7  # other rules begin here, and the generation before may lack results


# They are slow to look up on their class.
VALUE, FAILURE, TOLD, RETRY, VALIDATED, NOT_VALIDATED, NEW_RULES = Kind


class Record(NamedTuple):
    """One entry of the journal. It takes one place of RECORD_BYTES, and more for any data."""

    kind: Kind
    number: int  # of the evaluation, in 48 bits; of a tell, a `stamp`; 1 for x0's validation
    generation: int  # modulo 2**32
    seconds: float  # of running time
    value: float  # in the user's sign; for those two, the new σ
    data: bytes  # padded to whole places, and under the record's checksum: see payload.py
    address: int = 0  # of one that was read: its segment's number << 32 | its first byte


def stamp(evaluations: int, digest: int) -> int:
    """The end of a generation in 48 bits: the run's count, above 16 bits of the search's digest."""
    return evaluations % 2**32 << 16 | digest % 2**16


def count_in(stamp: int, least: int) -> int:
    """The evaluations of a stamp, which are known to be at least these."""
    return least + ((stamp >> 16) - least) % 2**32


def places_for(data_bytes: int) -> int:
    return 1 + -(-data_bytes // RECORD_BYTES)


_KINDS = {int(kind): kind for kind in Kind}


class Header(NamedTuple):
    """The start of a segment. It is rewritten in place."""

    version: int
    continued: int
    run_id: int
    number: int
    capacity: int
    synced: int

    def pack(self) -> bytes:
        body = _HEADER.pack(_MAGIC, *self)
        return body + CHECK.pack(xxh3_64_intdigest(body))


def byte_of(index: int) -> int:
    return FIRST_BYTE + index * RECORD_BYTES


def path_of(folder: Path, number: int) -> Path:
    return folder / f"{number:08d}.log"


def numbers_in(folder: Path) -> list[int]:
    return sorted(int(p.stem) for p in folder.glob("*.log") if re.fullmatch(r"[0-9]{8,}", p.stem))


def is_unbroken(folder: Path, first: int, last: int) -> bool:
    return all(path_of(folder, number).exists() for number in range(first, last + 1))


def bytes_before(folder: Path, number: int) -> int:
    """Of the earlier segments, though a live writer may be deleting the oldest."""
    total = 0
    for earlier in (one for one in numbers_in(folder) if one < number):
        with contextlib.suppress(FileNotFoundError):
            total += path_of(folder, earlier).stat().st_size
    return total


def intact_header(file: File) -> Header | None:
    for _ in range(3):  # a live writer may be rewriting it
        raw = file.read(0, _HEADER.size + CHECK.size)
        body = raw[: _HEADER.size]
        if raw[_HEADER.size :] == CHECK.pack(xxh3_64_intdigest(body)):
            header = Header(*_HEADER.unpack(body)[1:])
            check_version(file.path, header.version, FORMAT_VERSIONS["journal"])
            return header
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


def read_records(
    file: File, run_id: int, number: int, first: int, at_once: int = 1 << 16
) -> Iterator[Record | None]:
    """Every record from `first` to the end of the file, and None for each place that has none."""
    at = byte_of(first)
    while len(chunk := file.read(at, at_once)) >= RECORD_BYTES:
        start, last = at, at + len(chunk) - RECORD_BYTES
        while at <= last:
            head, high, low, generation, seconds, value, check = _RECORD.unpack_from(
                chunk, at - start
            )
            kind, size = _KINDS.get(head % (1 << KIND_BITS)), RECORD_BYTES * (head >> KIND_BITS)
            data = file.read(at + RECORD_BYTES, size) if size and kind else b""
            body, address = chunk[at - start : at - start + BODY.size], number << 32 | at
            if kind and check == xxh3_64_intdigest(body + data, run_id ^ address):
                yield Record(kind, high << 32 | low, generation, seconds, value, data, address)
                at += size
            else:
                yield None
            at += RECORD_BYTES


def records_at(
    path: Callable[[int], Path], run_id: int, addresses: Iterable[int]
) -> Iterator[Record]:
    """Read these records again. `path` gives the file of a segment's number."""
    for number, group in itertools.groupby(addresses, lambda address: address >> 32):
        with File(path(number)) as file:
            for address in group:
                index = (address % 2**32 - FIRST_BYTE) // RECORD_BYTES
                if not (
                    record := next(read_records(file, run_id, number, index, RECORD_BYTES), None)
                ):
                    raise DamageError(f"{file.path}: record {index} fails its checksum.")
                yield record


class Scan:
    """The records from a position up to the first hole. Afterwards, `end` is that hole.

    A hole that a crash cannot explain is damage. `until` is the end that an earlier Scan found.
    """

    def __init__(
        self, folder: Path, run_id: int, start: Position, until: Position | None = None
    ) -> None:
        self._folder, self._run_id, self.end, self._until = folder, run_id, start, until

    def __iter__(self) -> Iterator[Record]:
        while True:
            number, index = self.end
            stop = self._until[1] if self._until and self._until[0] == number else math.inf
            # A segment is synced whole before the next appears, so look for the next first.
            followed = path_of(self._folder, number + 1).exists()
            with File(path_of(self._folder, number)) as file:
                header = read_header(file, self._run_id, number)
                for record in read_records(file, self._run_id, number, index):
                    if record is None or index >= stop:
                        break
                    yield record
                    index += 1 + len(record.data) // RECORD_BYTES
            self.end = number, index
            if index >= stop:
                return
            if index < header.synced or stop < math.inf:
                raise DamageError(f"{file.path}: record {index} fails its checksum.")
            if not (followed or header.continued or self._until):
                return
            self.end = number + 1, 0
