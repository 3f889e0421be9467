"""Tells a persistent command's result from whatever else it prints."""

import re
from enum import IntEnum
from typing import Any

from lmcma_daemon.objectives.printed import LONGEST_JSON, LONGEST_NUMBER, parse_result, read_number
from lmcma_daemon.objectives.values import BadValue

_COLOUR = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]|\ufeff")
_PROMISING = re.compile(rb'"value"|^[\s\xef\xbb\xbf]*(?:\x1b|[-+.\d]\S*\s*$|inf|nan|\{\s*\')', re.I)
_OBJECT = re.compile(r'\{\s*"')
_INDEX = re.compile(r'"index"\s*:\s*(\d{1,20})\b')


class Form(IntEnum):
    """How sure it is that a line is the result."""

    NONE = 0
    LOOSE = 1  # a bare number, or JSON after other text on its line
    JSON = 2  # an object with a "value", on a line of its own
    INDEXED = 3  # one that repeats the "index" of the request


class Answer:
    """What a command prints for one request. Its result is the last line of the surest form.

    Once the command has repeated an index, it is `indexed`, and no other form counts.
    """

    def __init__(self, number: int, indexed: bool) -> None:
        self._number, self._indexed = number, indexed
        self._passed_over = False  # a line that is a result but for its index
        self._in_object = False  # JSON over several lines, whose items would pass for numbers
        self.form = Form.NONE
        self._result: Any = None  # as parsed, or the BadValue that says why it cannot be
        self.count = 0  # of the lines of that form
        self._partial = self._last = b""  # the line that is not complete yet, and the one before
        self.other_index: str | None = None  # of a result that is another request's

    def take(self, chunk: bytes) -> bytes:
        """Read more output. Return the lines that it completes, less those that may be results."""
        if not chunk:
            return b""
        *lines, partial = (self._partial + chunk).split(b"\n")
        # What a carriage return leads back over, such as a progress bar, is no result.
        self._partial = partial[partial.rfind(b"\r", 0, -2) + 1 :][: LONGEST_JSON + 1]
        self._last = next((line for line in reversed(lines) if line.strip()), self._last)
        stray = []
        for line in lines:
            shown = line.rstrip().rpartition(b"\r")[2]
            if shown == b"{" or shown.startswith(b"}"):
                self._in_object = shown == b"{"
            if not (_PROMISING.search(shown) and self._consider(shown)):
                stray.append(line + b"\n")
        return b"".join(stray)

    def result(self) -> Any:
        """What its result line says, without the index. Raises BadValue if that is broken."""
        if isinstance(self._result, BadValue):
            raise self._result
        return self._result

    def why_none(self) -> str:
        """What is wrong with the output, if it has no result."""
        if self.other_index:
            return (
                f'It printed a result with the "index" {self.other_index}, and the request had '
                f"{self._number}. Repeat the request's, or leave it out."
            )
        if self._passed_over:
            return 'It printed no result with the "index", as it has before. Always repeat that.'
        last = _text(self._partial) or _text(self._last)
        if not last:
            return "It printed nothing. Print a number or a line of JSON for each line of input."
        if last == "}":
            return "It printed JSON over several lines. Print the result on one, with no indent."
        if self._partial.strip():
            return f"Its last output, {last[:200]!r}, does not end with a newline. Add one."
        return (
            f'Its last line, {last[:200]!r}, is neither a number nor JSON with a "value". '
            "Print one of those on a line of its own."
        )

    def _consider(self, raw: bytes) -> bool:
        result, form = self._classify(_text(raw))
        if self._indexed and Form.NONE < form < Form.INDEXED:
            self._passed_over = True
            return False
        if form and form >= self.form:
            self.count = self.count + 1 if form == self.form else 1
            self._result, self.form = result, form
        return bool(form)

    def _classify(self, line: str) -> tuple[Any, Form]:
        start = _OBJECT.search(line)
        if start:
            line, form = line[start.start() :], Form.LOOSE if start.start() else Form.JSON
        elif len(line) <= LONGEST_NUMBER and (number := read_number(line)) is not None:
            return number, Form.NONE if self._in_object else Form.LOOSE
        elif line.startswith("{") and "'value'" in line:  # a dict as Python shows it
            form = Form.LOOSE
        else:
            return None, Form.NONE
        result: Any
        try:
            result = parse_result(line)
            if "value" not in result:
                return None, Form.NONE
            index = result.pop("index", None)
        except BadValue as error:  # a broken result is a failure, unless it is a line of the log
            if start and start.start():
                return None, Form.NONE
            result, index = error, float(found[1]) if (found := _INDEX.search(line)) else None
        if index is None:
            return result, form
        if index == self._number:
            return result, Form.INDEXED
        self.other_index = f"{index:.0f}" if isinstance(index, float) else f"{index!r:.40}"
        self._indexed = True
        if self.form < Form.INDEXED:
            self.form = Form.NONE
        return None, Form.NONE


def _text(line: bytes) -> str:
    return _COLOUR.sub("", line.decode(errors="replace")).strip()
