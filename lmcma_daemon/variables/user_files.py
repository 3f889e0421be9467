"""Opening a user's file, whichever program saved it."""

import io
import json
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lmcma_daemon.errors import InputError
from lmcma_daemon.os_errors import explain, is_bad_path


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
    """Any line ending reads as a newline. A byte of a legacy code page is U+FFFD."""
    return io.TextIOWrapper(file, json.detect_encoding(file.peek(4)), "replace")
