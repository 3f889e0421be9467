"""Tells a persistent command's result from whatever else it prints."""

import re
from enum import IntEnum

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
        self.passed_over = False  # a line that is a result but for its index
        self.line, self.form = "", Form.NONE
        self.count = 0  # of the lines of that form
        self._partial = self._last = b""  # the line that is not complete yet, and the one before
        self._other_index: object = None

    def take(self, chunk: bytes) -> bytes:
        """Read more output. Return the lines that it completes, less those that may be results."""
        *lines, partial = (self._partial + chunk).split(b"\n")
        # What a carriage return leads back over, such as a progress bar, is no result.
        self._partial = partial[partial.rfind(b"\r", 0, -2) + 1 :][: LONGEST_JSON + 1]
        self._last = next((line for line in reversed(lines) if line.strip()), self._last)
        stray = []
        for line in lines:
            shown = line.rstrip().rpartition(b"\r")[2]
            if not (_PROMISING.search(shown) and self._consider(shown)):
                stray.append(line + b"\n")
        return b"".join(stray)

    def why_none(self) -> str:
        """What is wrong with the output, if it has no result."""
        if self._other_index is not None:
            return (
                f'It printed a result with the "index" {self._other_index}, and the request had '
                f"{self._number}. Repeat the request's, or leave it out."
            )
        if self.passed_over:
            return 'It printed no result with the "index", as it has before. Always repeat that.'
        last = _text(self._partial) or _text(self._last)
        if not last:
            return "It printed nothing. Print a number or a line of JSON for each line of input."
        if self._partial.strip():
            return f"Its last output, {last[:200]!r}, does not end with a newline. Add one."
        return (
            f'Its last line, {last[:200]!r}, is neither a number nor JSON with a "value". '
            "Print one of those on a line of its own."
        )

    def _consider(self, raw: bytes) -> bool:
        line, form = self._classify(_text(raw))
        if self._indexed and Form.NONE < form < Form.INDEXED:
            self.passed_over = True
            return False
        if form and form >= self.form:
            self.count = self.count + 1 if form == self.form else 1
            self.line, self.form = line, form
        return bool(form)

    def _classify(self, line: str) -> tuple[str, Form]:
        if len(line) <= LONGEST_NUMBER and read_number(line) is not None:
            return line, Form.LOOSE
        if not (start := _OBJECT.search(line)):
            # A dict as Python shows it is a result, to be refused with that reason.
            return line, Form.LOOSE if line.startswith("{") and "'value'" in line else Form.NONE
        line, form = line[start.start() :], Form.LOOSE if start.start() else Form.JSON
        index: object
        try:
            fields = parse_result(line)
            if not isinstance(fields, dict) or "value" not in fields:
                return line, Form.NONE
            index = fields.get("index")
        except BadValue:
            if form == Form.LOOSE:
                return line, Form.NONE
            index = float(found[1]) if (found := _INDEX.search(line)) else None  # a broken result
        if index is None:
            return line, form
        if index == self._number:
            return line, Form.INDEXED
        self._other_index = f"{index:.0f}" if isinstance(index, float) else f"{index!r:.40}"
        self._indexed = self.passed_over = True
        if self.form < Form.INDEXED:
            self.form = Form.NONE
        return line, Form.NONE


def _text(line: bytes) -> str:
    return _COLOUR.sub("", line.decode(errors="replace")).strip()
