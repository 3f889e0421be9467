"""Checks that the lists in a text file are one row or column. The reader ignores their brackets."""

import re
from collections.abc import Iterator
from typing import TextIO

from lmcma_daemon.errors import InputError

from .cells import PADDING, PIECE, SEPARATORS, pieces, to_number
from .layout import Layout

_TOKEN = re.compile(r""""[^"]*"|'[^']*'|[\[\]]|[^\s,;|\[\]"']+""")
_INTERVAL = r"\([^][()]*\]|\[[^][()]*\)"  # (0, 1] and [0, 1)
FLATTEN = "Save only the variables, as one flat list or one number per line."


def count_in_lists(stream: TextIO, layout: Layout) -> int:
    """How many numbers stand in brackets. It takes constant memory, which `json.load` does not.

    In one row or column, all numbers are equally deep, and as many lists end between any two.
    """
    stream.seek(0)
    if not any("[" in text or "]" in text for text in iter(lambda: stream.read(PIECE), "")):
        return 0
    count = depth = lowest = 0  # `lowest` is the least depth since the last number
    depths, between, previous = set[int](), set[int](), ""
    for line, token in _tokens(stream, layout):
        is_empty, previous = previous + token == "[]", token
        if token in ("[", "]"):
            depth += 1 if token == "[" else -1
            lowest = min(lowest, depth)
        elif to_number(token.strip(PADDING).replace(",", ".")) is not None:
            depths.add(depth)
            if count:
                between.add(lowest)
            count, lowest = count + 1, depth
        if line < layout.first_line and depth <= 0:  # a title's lists count only if they stay open
            count, depth, depths, between = 0, 0, set(), set()
        elif len(depths) > 1 or len(between) > 1 or depth < 0 or is_empty:
            raise InputError(
                f"line {line}: its lists are a matrix, ragged or empty, not one row or column. "
                f"{FLATTEN}"
            )
    if depth:
        raise InputError("a list is never closed. Is the file cut short? Save it again.")
    return count if any(depths) else 0


def _tokens(stream: TextIO, layout: Layout) -> Iterator[tuple[int, str]]:
    """The brackets and words of each line, without its name or index."""
    mark = re.escape(layout.cuts)
    name = rf"(?:[^\[\]{mark}]|\[[^\[\]{mark}]*\])*+(?=[{mark}])"  # x[0], but not half a list
    label = re.compile(rf'^[\s{mark}]*+(?:"[^"]*"|\[ *\d+,?\]|{_INTERVAL}|{name})')  # R has [1,]
    previous = 0
    for line, text in pieces(stream, SEPARATORS, brackets=True):
        if line < layout.first_line:
            text = re.sub(_INTERVAL, "", text)
        elif layout.labelled and line != previous:
            text = label.sub("", text)
        yield from ((line, token) for token in _TOKEN.findall(text))
        previous = line
