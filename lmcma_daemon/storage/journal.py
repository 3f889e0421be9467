"""Writes the journal: the write-ahead log of objective values."""

import struct
import threading
from mmap import PAGESIZE, mmap
from pathlib import Path
from time import time

from xxhash import xxh3_64_intdigest

from . import disk
from .directory import RunDirectory
from .segment import (
    BODY,
    CHECK,
    FIRST_BYTE,
    KIND_BITS,
    PADDING,
    RECORD_BYTES,
    Header,
    Kind,
    Position,
    Record,
    byte_of,
    bytes_before,
    numbers_in,
    path_of,
    read_header,
)
from .versions import FORMAT_VERSIONS

_SMALLEST, _LARGEST, _LARGEST_FOR_ROOM = 1 << 16, 1 << 22, 1 << 28
# While a page fills within this time, a system call would be most of an evaluation's cost. The next
# page then gets only its first record by one, which finds a full disk or a lost lease, and the rest
# through a mapping.
FAST_PAGE_SECONDS = 0.05
_WINDOW = 1 << 18  # bytes that are mapped at a time
_pack_body = BODY.pack  # looked up once, for the hot path
_store_record = struct.Struct(f"<{BODY.size}sQ").pack_into


def segment_bytes(limit: int | None, places: int, number: int = 64) -> int:
    """The size of a new segment. It grows with the number, so that a short run stays small.

    Up to `places` at its end stay unused, so one that is kept for good has room for eight times
    as many.
    """
    size = min(_LARGEST, _SMALLEST << min(number, 6))
    if limit:
        return max(byte_of(places), min(limit // 4, size))
    roomy = min(byte_of(places * min(number + 1, 8)), _LARGEST_FOR_ROOM)
    return max(byte_of(places), roomy, size)


def create_segment(folder: Path, run_id: int, number: int, size: int) -> None:
    capacity = (size - FIRST_BYTE) // RECORD_BYTES
    with disk.creating(path_of(folder, number)) as file:
        file.allocate(byte_of(capacity))
        file.write(0, Header(FORMAT_VERSIONS["journal"], 0, run_id, number, capacity, 0).pack())


class Journal:
    """Appends records to the newest segment, from one thread at a time. Any thread may `sync`."""

    def __init__(self, directory: RunDirectory, run_id: int, end: Position) -> None:
        """Go on at `end`, which a Scan has found."""
        self._directory, self._run_id = directory, run_id
        self._syncing = threading.Lock()
        self._page_began = 0.0  # the time of the first record in this page
        self._bytes_before = bytes_before(directory.journal, end[0])
        self._open(*end)
        try:
            erased, end_of_file = False, byte_of(self._header.capacity)
            for at in range(self._at, end_of_file, _WINDOW):
                tail = self._file.read(at, min(_WINDOW, end_of_file - at))
                if stale := len(tail.rstrip(b"\0")):
                    # Records past the hole would come back to life once the hole is filled.
                    self._file.write(at, bytes(stale))
                    erased = True
            if erased:
                self._file.sync()
        except BaseException:
            self._file.close()
            raise

    def _open(self, number: int, index: int) -> None:
        file = self._directory.open_for_writing(path_of(self._directory.journal, number))
        try:
            self._header = read_header(file, self._run_id, number)
        except BaseException:
            file.close()
            raise
        self._file, self._at, self._key = file, byte_of(index), self._run_id ^ number << 32
        self._window: mmap | None = None
        self._window_at, self._mapped_until, self._page = -1, 0, self._at // PAGESIZE

    @property
    def free_places(self) -> int:
        return self._header.capacity - (self._at - FIRST_BYTE) // RECORD_BYTES

    @property
    def size(self) -> int:
        """The bytes of all segments, up to the last record."""
        return self._bytes_before + self._at

    @property
    def position(self) -> Position:
        return self._header.number, (self._at - FIRST_BYTE) // RECORD_BYTES

    def append(
        self, kind: Kind, number: int, generation: int, seconds: float, value: float
    ) -> None:
        """Write a record. It then survives a kill of the process, but not yet a power cut."""
        at = self._at
        if number < 1 << 29 > generation:  # cutting them to size is 1% of a cheap evaluation
            body = _pack_body(kind, 0, number, generation, seconds, value)
        else:
            body = _pack_body(kind, *divmod(number, 2**32), generation % 2**32, seconds, value)
        check = xxh3_64_intdigest(body, self._key ^ at)
        if at < self._mapped_until and 0 <= time() - self._page_began < FAST_PAGE_SECONDS:
            _store_record(self._window, at % _WINDOW, body, check)  # type: ignore[arg-type]
        else:
            self._file.write(at, body + CHECK.pack(check))
            if at // PAGESIZE != self._page:
                self._begin_page(at - at % PAGESIZE)
        self._at = at + RECORD_BYTES

    def _begin_page(self, at: int) -> None:
        before, self._page_began, self._page = self._page_began, time(), at // PAGESIZE
        if self._page_began - before < FAST_PAGE_SECONDS:
            if self._window_at != (start := at - at % _WINDOW):
                self._window_at, self._window = start, self._file.map(start, _WINDOW)
            self._mapped_until = 0 if self._window is None else at + PAGESIZE

    def append_with(self, record: Record) -> None:
        """`append` for a record with data, which counts whole or not at all."""
        kind, number, generation, seconds, value, data, _ = record
        at, data = self._at, data + PADDING * (-len(data) % RECORD_BYTES)
        head = kind | len(data) // RECORD_BYTES << KIND_BITS
        body = BODY.pack(head, *divmod(number, 2**32), generation % 2**32, seconds, value)
        check = CHECK.pack(xxh3_64_intdigest(body + data, self._key ^ at))
        self._file.write(at, body + check + data)
        self._at = at + RECORD_BYTES + len(data)

    def sync(self) -> None:
        """Make every record so far safe from a power cut."""
        with self._syncing:
            self._sync()

    def _sync(self) -> None:
        written = self.position[1]
        if written > self._header.synced:
            self._file.sync()
            # Only now may the header claim them. The claim itself goes out with a later sync.
            self._header = self._header._replace(synced=written)
            self._file.write(0, self._header.pack())

    def reserve(self, places: int, limit: int | None) -> None:
        """Make sure that this many places are free, in a new segment if need be."""
        if places <= self.free_places:
            return
        with self._syncing:
            self._sync()
            old, header, number = self._file, self._header, self._header.number + 1
            old.sync()  # the header's last claim, so that any hole in a full segment is damage
            size = segment_bytes(limit, places, number)
            create_segment(self._directory.journal, self._run_id, number, size)
            self._open(number, 0)
            self._bytes_before += old.size
        with old:
            old.write(0, header._replace(continued=1).pack())  # so that a deleted one is missed

    def excess(self, limit: int) -> list[int]:
        """The oldest segments, as many as must go for the rest to fit in the limit."""
        numbers, total = numbers_in(self._directory.journal), 0
        while numbers:
            total += path_of(self._directory.journal, numbers[-1]).stat().st_size
            if total > limit and numbers[-1] < self._header.number:
                break
            numbers.pop()
        return numbers

    def remove(self, number: int) -> None:
        disk.remove(path_of(self._directory.journal, number))
        self._bytes_before = bytes_before(self._directory.journal, self._header.number)

    def close(self) -> None:
        with self._syncing:
            self._window, self._mapped_until = None, 0
            self._file.close()
