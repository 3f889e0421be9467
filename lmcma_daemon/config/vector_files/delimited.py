"""The numbers of a text file, streamed into one array."""

import re
from array import array
from typing import TextIO

import numpy as np
from numpy.typing import NDArray

from lmcma_daemon.config.parsers import MAX_DIMENSION
from lmcma_daemon.config.vector_files.cells import pieces, split, to_number
from lmcma_daemon.config.vector_files.layout import Layout, find_layout
from lmcma_daemon.errors import InputError

_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


class _Numbers:
    """The values so far, and what their spelling says about the file."""

    def __init__(self) -> None:
        self.values = array("d")
        self.point_line = self.comma_line = 0  # where each decimal mark was last seen
        self.maybe_thousands = True
        self.whole = 0  # cells that are written as integers
        self.first = ""

    def add(self, cell: str, line: int) -> None:
        if "." in cell:
            self.point_line = line
        elif cell.lstrip("-").isdigit():
            self.whole += 1
        if "," in cell:
            self.comma_line = line
            self.maybe_thousands = self.maybe_thousands and bool(_GROUPED.fullmatch(cell))
        value = to_number(cell.replace(",", "."))
        if value is None:
            what = f"{cell[:40]!r} is not a plain number" if cell else "a value is missing"
            raise InputError(
                f"line {line}: {what}. Write numbers like -1234.5, without units or "
                "thousands separators, and begin a note with '# '."
            )
        if self.point_line and self.comma_line:
            raise InputError(
                f"line {self.point_line} has a decimal point and line {self.comma_line} a comma. "
                "Use one decimal mark, and no thousands separators."
            )
        if len(self.values) == MAX_DIMENSION:
            raise InputError(f"it has more than {MAX_DIMENSION:,} numbers, which is the limit.")
        self.first = self.first or cell
        self.values.append(value)


def read_delimited(stream: TextIO, dimension: int | None) -> NDArray[np.float64]:
    layout = find_layout(stream, dimension)
    numbers = _Numbers()
    (_read_row if layout.is_row else _read_column)(stream, layout, numbers)
    if not numbers.values:
        raise InputError(f"line {layout.first_line} has a label but no number. Add the numbers.")
    # Semicolons are what spreadsheets use where the comma is the decimal mark.
    if numbers.comma_line and numbers.maybe_thousands and layout.separator != ";":
        raise InputError(
            f"line {numbers.comma_line}: the comma could mark decimals or thousands. "
            "Write the numbers with decimal points and no thousands separators."
        )
    result = np.frombuffer(numbers.values, np.float64)
    # pandas heads an unnamed column with 0, and writes no float as an integer.
    lone_zero = numbers.first == "0" and numbers.whole == 1 and result.size > 1
    if lone_zero and not (layout.has_header or layout.is_row or layout.first_index is not None):
        if dimension is None:
            raise InputError(
                f"line {layout.first_line}: '0' could be a value or pandas' header. "
                "Set problem.dimension, or write 0.0, or remove the line."
            )
        if dimension == result.size - 1:
            return result[1:]
    return result


def _cuts(layout: Layout) -> str:
    return " \t" if layout.separator == " " else layout.separator


def _read_row(stream: TextIO, layout: Layout, numbers: _Numbers) -> None:
    skip, gap = layout.margin + layout.labelled, False
    for line, text in pieces(stream, _cuts(layout)):
        if line > layout.first_line:
            raise InputError(
                f"line {line}: {text[:40]!r} follows the numbers. Correct it, or begin a note "
                "with '# '."
            )
        if line == layout.first_line:
            for cell in split(text, layout.separator)[skip:]:
                if cell:
                    numbers.add("" if gap else cell, line)
                gap = not cell  # empty cells may only trail
            skip = 0


def _read_column(stream: TextIO, layout: Layout, numbers: _Numbers) -> None:
    place = layout.margin + layout.labelled
    for line, text in pieces(stream, _cuts(layout)):
        if line < layout.first_line:
            continue
        cells = split(text, layout.separator)
        if any(cells[place + 1 :]) or any(cells[: layout.margin]):
            raise InputError(
                f"line {line}: {text[:40]!r} has several cells, but a vector is one row, or "
                "one column with at most an index. Keep only that, or begin a note with '# '."
            )
        if layout.first_index is not None and len(cells) > place:
            expected = layout.first_index + len(numbers.values)
            if cells[layout.margin] != str(expected):
                raise InputError(
                    f"line {line}: expected the index {expected} before the value, not "
                    f"{cells[layout.margin][:40]!r}. Sort the rows, or keep only one column."
                )
        if layout.labelled and cells[layout.margin].lower() in ("total", "sum"):
            raise InputError(f"line {line} looks like a sum, not a variable. Remove or rename it.")
        numbers.add(cells[place] if len(cells) > place else "", line)
