"""Where a text file's numbers are, judged from its first lines."""

import re
from itertools import groupby, islice
from typing import NamedTuple, TextIO

from lmcma_daemon.errors import InputError

from .cells import SEPARATORS, pieces, split, to_number, words

_HEAD_LINES = 100
_INDEX_NAMES = ("", "index", "idx", "id", "unnamed: 0")
# A line that begins like this is a bad value, and must not be skipped as a title.
_VALUE_LIKE = re.compile(r"(?i)\W*(\d|$)|#|(n/?a|nan|null|none|true|false|missing|inf)$")

Line = tuple[int, str]


class Layout(NamedTuple):
    """Where the numbers of a text file begin, and what stands between and before them."""

    first_line: int
    separator: str
    is_row: bool
    margin: int  # empty cells to the left
    labelled: bool  # a name or an index stands before the numbers
    first_index: int | None  # where the labels count from, if they are an index
    has_header: bool

    @property
    def cuts(self) -> str:
        """The characters that end a cell."""
        return " \t" if self.separator == " " else self.separator


def find_layout(stream: TextIO, dimension: int | None) -> Layout:
    lines = groupby(pieces(stream, SEPARATORS), key=lambda piece: piece[0])
    head = [next(group) for _, group in islice(lines, _HEAD_LINES)]
    body, named = _body(head)
    titles = [line for line in head if line[0] < body[0][0]]
    separator = _separator(body, named, titles[-1][1] if titles else "", dimension)
    rows = [_trimmed(split(text, separator)) for _, text in body]
    _check_titles(titles, separator, len(rows[0]))
    header = split(titles[-1][1], separator) if titles else []

    cells = split(body[0][1], separator)
    unfilled = len(cells) == len(header) > 1 and header[-1] and not cells[-1]
    if unfilled and (len(rows) == 1 or header[0].lower() in _INDEX_NAMES):
        raise InputError(f"line {body[0][0]}: the value under {header[-1][:40]!r} is missing.")
    if len(rows) == 2 and not titles and _counts(rows[0]) and len(rows[0]) == len(rows[1]) > 2:
        header, body, rows = rows[0], body[1:], rows[1:]  # pandas numbers its columns
    margin = next((i for i, cell in enumerate(rows[0]) if cell), 0)
    first = rows[0][margin:]
    if len(rows) == 1:
        corner = header[margin].lower() if len(header) > margin + 1 else None
        if margin and (corner or named):
            margin = 0  # under a name, an empty cell is a missing value
        elif margin and not header:
            raise InputError(f"line {body[0][0]} begins with an empty cell. Fill or remove it.")
        labelled = corner in _INDEX_NAMES or (named and not _is_bad_value(cells[margin]))
        return Layout(body[0][0], separator, True, margin, labelled, None, bool(header))
    index = int(first[0]) if len(first) == 2 and first[0] in ("0", "1") else None
    labelled = named or index is not None
    return Layout(body[0][0], separator, False, margin, labelled, index, bool(header))


def _body(head: list[Line]) -> tuple[list[Line], bool]:
    """The lines that hold numbers, and whether each begins with a name."""
    plain, named = [], []
    for place, line in enumerate(head):
        following = head[place + 1][1] if place + 1 < len(head) else ","
        if _is_pandas_header(line[1]) and following[0] not in ",;\t":
            continue
        numeric = [to_number(word) is not None for word in words(line[1])]
        if numeric and all(numeric):
            plain.append(line)
        elif numeric and numeric[-1]:
            named.append(line)
    if plain:
        return plain, False
    if named:
        # A title may end in a number too, but is not cut into cells like the lines below it.
        mark = next((mark for mark in ";\t|," if mark in named[-1][1]), "")
        return [line for line in named if mark in line[1]], True
    found = f" (line {head[-1][0]} is {head[-1][1][:40]!r})" if head else ""
    raise InputError(
        f"no row or column of numbers begins in its first {_HEAD_LINES} lines{found}. "
        "Save plain numbers, one per line, with nothing to their right."
    )


def _is_pandas_header(text: str) -> bool:
    return re.match(r'("")?[,;\t]', text) is not None and _counts(words(text))


def _counts(cells: list[str], start: int = 0) -> bool:
    return bool(cells) and all(cell == str(i) for i, cell in enumerate(cells, start))


def _trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _separator(body: list[Line], named: bool, header: str, dimension: int | None) -> str:
    texts = [re.sub(r'"[^"]*"', "q", text).strip(" ") for _, text in body]
    sample = "\n".join(texts)
    for mark in ";|":
        if mark in sample:
            return mark
    if "\t" in sample and not re.search(r",\s", sample):
        return "\t"
    if "," not in sample:
        return " "
    # A decimal comma stands between digits, once, in a number that has no point.
    if named or re.search(r"(?<!\d),|,(?!\d)|,\d*[,.]|\.\d*,|[eE][-+]?\d+,", sample):
        return ","
    if not all(re.fullmatch(r"[^ ,]+,[^ ,]+", text) for text in texts):
        return " "
    if len(split(header, ",")) == 2 and ", " not in header:
        return ","
    left = [text.partition(",")[0] for text in texts]
    if len(texts) == 1 and dimension in (1, 2):
        return " " if dimension == 1 else ","
    if len(texts) == 1 or _counts(left) or _counts(left, 1):
        raise InputError(
            f"line {body[0][0]}: {texts[0][:40]!r} could be two cells, or one number with a "
            "decimal comma. Write the numbers with decimal points."
        )
    return " "


def _is_bad_value(text: str) -> bool:
    """Whether text in the place of a title or a label is more likely a spoilt number."""
    parts = words(text) or [""]
    has_fraction = re.search(r"[\s~<>=]-?\d*[.,]\d+$", text)
    return bool(_VALUE_LIKE.match(parts[0]) or has_fraction)


def _check_titles(titles: list[Line], separator: str, width: int) -> None:
    """Refuse a first row with a bad value, which would else be skipped and shift every variable."""
    headed = False
    for number, text in titles:
        if re.fullmatch(r"\s*[-=*_]{3,}[-=*_\s]*", text):  # a rule under a title
            continue
        if text == '""' and number != titles[-1][0]:  # an empty row above the header
            continue
        cells = split(text, separator)
        doubtful = not _is_pandas_header(text) and _is_bad_value(text)
        if len(cells) >= width > 1 and not _is_pandas_header(text):
            last = cells[width - 1]
            # A title has an empty cell here too, but is not the line just above the numbers.
            missing = not last and number == titles[-1][0] and (headed or width == 2)
            value = last not in ("", "0") and (to_number(last) is not None or _is_bad_value(last))
            doubtful = doubtful or missing or (value and len(_trimmed(cells[:])) == width)
        if doubtful:
            raise InputError(
                f"line {number}: {text[:40]!r} could be a title or a bad value. "
                "Correct it, or begin the line with '# '."
            )
        headed = headed or len(_trimmed(cells)) == width
