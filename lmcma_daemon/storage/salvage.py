"""Reads what is left of a damaged journal, and measures what is not."""

import math
from collections.abc import Iterator
from pathlib import Path

from .disk import File
from .segment import (
    RECORD_BYTES,
    Position,
    Record,
    byte_of,
    intact_header,
    numbers_in,
    path_of,
    places_for,
    read_records,
)

UNKNOWN = math.inf  # the length of a gap that nothing shows


def salvage(folder: Path, run_id: int, start: Position) -> Iterator[tuple[float, Record | None]]:
    """Every intact record from a position on, each after the number of places lost before it.

    The last item has no record, and tells what is lost at the end.
    """
    gap, expected, goes_on = 0.0, start[0], True
    for number in (number for number in numbers_in(folder) if number >= start[0]):
        gap += 0 if number == expected else UNKNOWN
        end = index = start[1] if number == start[0] else 0
        with File(path_of(folder, number)) as file:
            for record in read_records(file, run_id, number, index):
                if record:
                    yield gap + index - end, record
                    gap, end = 0, index + places_for(len(record.data))
                index = max(index + 1, end)
            header = intact_header(file)
            if header and (header.run_id, header.number) == (run_id, number):
                gap, end = gap + max(header.synced - end, 0), max(header.synced, end)
                goes_on = bool(header.continued)
                sure = goes_on or end == header.capacity or _ends_at(file, end)
            else:
                goes_on, sure = False, end > 0 and _ends_at(file, end)
        gap, expected = gap + (0 if sure else UNKNOWN), number + 1
    yield gap + (UNKNOWN if goes_on else 0), None


def _ends_at(file: File, end: int) -> bool:
    """Whether the unused space is seen to begin here. Zeros before it may hide later records."""
    unused = bytes(RECORD_BYTES)
    before, after = (file.read(byte_of(index), RECORD_BYTES) for index in (end - 1, end))
    return after == unused and (before != unused or not end)
