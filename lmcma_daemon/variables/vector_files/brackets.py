"""Checks that the lists in a text file are one row or column. The reader ignores their brackets."""

import re
from collections.abc import Iterator
from typing import TextIO

from lmcma_daemon.config.limits import MAX_DEPTH
from lmcma_daemon.errors import InputError

from .cells import PADDING, PIECE, SEPARATORS, pieces, to_number
from .layout import Layout

_TOKEN = re.compile(r""""[^"]*"|'[^']*'|[\[\]]|[^\s,;|\[\]"']+""")
_LITERAL = re.compile(r"\s*(?:[\w.]+\s*[=:]\s*)?(?:\[|[\w.]*\(|{)")
# Quoted text, R's [1,], and the intervals (0, 1] and [0, 1).
_ODD_LABEL = r'"[^"]*"|\[ *\d+,?\]|\([^][()]*\]|\[[^][()]*\)'
_AS_SQUARE = str.maketrans("(){}", "[][]")
_REMEDY = "Save only the variables, as one flat list or one number per line."


class _Lists:
    """The shape of nested lists, followed in constant memory. Text in them does not count."""

    def __init__(self) -> None:
        self.numbers = 0
        self.depth: int | None = None  # of every number
        self.entries = [0]  # the numbers, or lists of them, in the file and in each open list
        self._axis: int | None = None  # the only depth at which there are several entries
        self._empty = False  # the last token opened a list

    def feed(self, line: int, text: str) -> None:
        for token in _TOKEN.findall(text):
            if fault := self._take(token):
                raise InputError(
                    f"line {line}: {fault}, so its lists are not one row or column. {_REMEDY}"
                )
            self._empty = token == "["

    def _take(self, token: str) -> str | None:
        if token == "[":
            self.entries.append(0)
            return f"it is nested over {MAX_DEPTH} deep" if self._level > MAX_DEPTH else None
        if token == "]":
            if not self._level:
                return "a bracket closes that was never opened"
            if self._empty:
                return "a list is empty"
            return self._add_entry() if self.entries.pop() else None
        if to_number(token.strip(PADDING).replace(",", ".")) is None:
            return None
        if self.depth not in (None, self._level):
            return "a number is nested more or less deeply than those before it"
        self.numbers, self.depth = self.numbers + 1, self._level
        return self._add_entry()

    def _add_entry(self) -> str | None:
        self.entries[-1] += 1
        if self.entries[-1] == 2:
            if self._axis not in (None, self._level):
                return "it is a matrix or ragged, with several lists and several numbers in one"
            self._axis = self._level
        return None

    @property
    def _level(self) -> int:
        return len(self.entries) - 1


def check_lists(stream: TextIO, layout: Layout, counts: tuple[int, int]) -> bool:
    """Whether a file's values stand in brackets, which must then hold just those values.

    `counts` is how many were read, and how many that is if each decimal comma parts two.
    """
    stream.seek(0)
    if not any("[" in text or "]" in text for text in iter(lambda: stream.read(PIECE), "")):
        return False
    lists, from_title = _Lists(), False
    for line, text in _without_labels(stream, layout):
        if line < layout.first_line and len(lists.entries) == 1:
            is_title, text = bool(text.strip(PADDING)), _unclosed(text)
            from_title = is_title and bool(text)
        lists.feed(line, text)
    if len(lists.entries) > 1:
        if from_title:  # such as "in [0, 1)"
            return False
        raise InputError("a list is never closed. Is the file cut short? Save it again.")
    if lists.depth and not counts[0] <= lists.numbers <= counts[1]:
        raise InputError(
            f"line {layout.first_line}: some numbers in its lists could be taken for a name, "
            f"a header or an index. {_REMEDY}"
        )
    return bool(lists.depth)


def explain_lists(stream: TextIO) -> None:
    """Raise a more exact error for an unreadable file, if it holds JSON or a Python value."""
    lists = _Lists()
    for count, (line, text) in enumerate(pieces(stream, SEPARATORS, brackets=True)):
        if not count and not _LITERAL.match(text):
            return
        if "{" in text and not re.search(r"{\s*[-+{\d]", text):  # C writes its arrays in braces
            raise InputError(
                f"line {line}: it holds a JSON object or a dict, not one row or column. {_REMEDY}"
            )
        lists.feed(line, text.translate(_AS_SQUARE))


def _without_labels(stream: TextIO, layout: Layout) -> Iterator[tuple[int, str]]:
    """The file's pieces without the name or index that begins a line."""
    mark = re.escape(layout.cuts)
    name = rf"(?:[^\[\]{mark}]|\[[^\[\]{mark}]*\])*+(?=[{mark}])"  # x[0], but not half a list
    label = re.compile(rf"[\s{mark}]*+(?:{_ODD_LABEL}|{name})")
    previous = 0
    for line, text in pieces(stream, SEPARATORS, brackets=True):
        has_label = layout.labelled and line >= layout.first_line and line != previous
        found = label.match(text) if has_label else None
        yield line, text[found.end() :] if found else text
        previous = line


def _unclosed(title: str) -> str:
    """A title from its first bracket that stays open, which may begin the list of values."""
    opened = []
    for bracket in re.finditer(r"[\[\]]", title):
        if bracket[0] == "[":
            opened.append(bracket.start())
        elif opened:
            opened.pop()
    return title[opened[0] :] if opened else ""
