"""Opening a user's file, whichever program saved it."""

import codecs
import io
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lmcma_daemon.errors import InputError
from lmcma_daemon.os_errors import explain, is_bad_path

_MARKS = (  # UTF-32's little-endian mark begins with UTF-16's
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)


@contextmanager
def open_input(path: Path) -> Iterator[io.BufferedReader]:
    try:
        # Checked before opening, because opening a pipe waits for a writer.
        if not stat.S_ISREG(path.stat().st_mode):
            raise InputError(f"{path} is a folder, a pipe or a device. Name an ordinary file.")
        with path.open("rb") as file:
            yield file
    except OSError as error:
        if not is_bad_path(error):
            raise explain(error, path) from None
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None


def as_text(file: io.BufferedReader) -> io.TextIOWrapper:
    """Any line ending reads as a newline, and a byte of a legacy code page as U+FFFD."""
    start = file.peek(2)[:4]
    encoding = next((name for marks, name in _MARKS if start.startswith(marks)), None)
    if encoding is None and start[:2].count(0) == 1:
        encoding = "utf-16-le" if start[0] else "utf-16-be"
    return io.TextIOWrapper(file, encoding or "utf-8-sig", errors="replace")
